"""Whether a connected car will miss its need, and why."""

from typing import Literal, NamedTuple

from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.plans import REASONS
from wattherd.domain.time import HOUR

NOTICEABLE_KWH = 0.25
CAUSES = REASONS | {
    "late": "its time has passed",
    "charger": "the charger is faulted, removed or out of reach",
    "stopped": "charging has been stopped",
    "not-drawing": "the car takes nothing, though power is on offer",
    "fallback": "its commands have run out, so the charger keeps to its fallback",
}
_FULL_SOC = 0.99

Status = Literal["ready", "on-track", "unstated", "unsteered", "at-risk", "stopped", "not-drawing"]
"""Only `on-track` says that a car will be ready in time. `unstated` has a guess for a need."""


class Risk(NamedTuple):
    kwh: float
    """What it will lack at its deadline; where nothing can be foreseen, all that it still needs."""
    cause: str
    """A key of `CAUSES`."""


class Held(NamedTuple):
    """All that a car is allowed, where no plan says for how long."""

    kw: float
    cause: str


def is_stated(need: Need) -> bool:
    """The driver chose both the energy and the time."""
    return need.energy_is_stated and need.source in ("driver", "product")


def risk_of(
    session: LiveSession,
    need: Need,
    max_kw: float,
    planned: Risk | None,
    now: float,
    *,
    reachable: bool = True,
    idle: bool = False,
    held: Held | None = None,
) -> Risk | None:
    """`planned` is what the plan leaves short. Without a plan, the car's own power still tells.

    An `idle` car takes nothing, though it may.
    """
    remaining_kwh = need.energy_kwh - session.delivered_kwh
    if _has_enough(session, need):
        return None
    if session.request.stopped:
        return Risk(remaining_kwh, "stopped")
    if not reachable and (need.energy_is_stated or not session.full):
        return Risk(remaining_kwh, "charger")
    if session.full or idle:
        cause = "asleep" if session.asleep else "not-drawing"
        return Risk(remaining_kwh, cause) if need.energy_is_stated else None
    if held and held.kw < max_kw:
        lacking_kwh = remaining_kwh - max(held.kw, 0.0) * max(need.deadline - now, 0.0) / HOUR
        if lacking_kwh >= NOTICEABLE_KWH:
            return Risk(lacking_kwh, held.cause)
    if planned and planned.kwh >= NOTICEABLE_KWH and (is_stated(need) or planned.cause == "limit"):
        return Risk(min(planned.kwh, remaining_kwh), planned.cause or "limit")
    if not is_stated(need):
        return None
    if need.deadline <= now:
        return Risk(remaining_kwh, "late")
    # A car that is drawing has gone on since its last reading.
    since = min(session.measured_at, now) if session.power_kw else now
    lacking_kwh = remaining_kwh - max_kw * (need.deadline - since) / HOUR
    return Risk(lacking_kwh, "stay") if lacking_kwh >= NOTICEABLE_KWH else None


def status_of(
    session: LiveSession, need: Need, risk: Risk | None, *, idle: bool, steered: bool = True
) -> Status:
    if _is_full(session) or (need.energy_is_stated and _has_enough(session, need)):
        return "ready"
    if session.request.stopped:
        return "stopped"
    if risk and risk.cause not in ("asleep", "not-drawing"):
        return "at-risk"
    if idle:
        return "not-drawing"
    if not is_stated(need):
        return "unstated"
    return "on-track" if steered else "unsteered"


def _has_enough(session: LiveSession, need: Need) -> bool:
    return need.energy_kwh - session.delivered_kwh < NOTICEABLE_KWH or _is_full(session)


def _is_full(session: LiveSession) -> bool:
    """It takes no more, and its state of charge shows why."""
    wanted_soc = min(session.request.target_soc or 1.0, _FULL_SOC)
    return session.full and (session.soc or 0.0) >= wanted_soc
