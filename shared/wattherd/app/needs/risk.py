"""Whether a connected car will miss its need, and why."""

from typing import NamedTuple

from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.plans import REASONS
from wattherd.domain.time import HOUR

NOTICEABLE_KWH = 0.25
CAUSES = REASONS | {
    "late": "its time has passed",
    "charger": "the charger is faulted or out of reach",
}


class Risk(NamedTuple):
    kwh: float
    """What it will lack at its deadline; with a charger out of reach, all that it still needs."""
    cause: str
    """A key of `CAUSES`."""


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
) -> Risk | None:
    """`planned` is what the plan leaves short. Without a plan, the car's own power still tells."""
    remaining_kwh = need.energy_kwh - session.delivered_kwh
    if session.request.stopped or remaining_kwh < NOTICEABLE_KWH:
        return None
    if session.full:
        return Risk(remaining_kwh, "asleep") if session.asleep and need.energy_is_stated else None
    if not reachable:
        return Risk(remaining_kwh, "charger")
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
