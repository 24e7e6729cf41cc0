"""What each connected car should draw now, before the limits are applied."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from wattherd.control.connector_state import ConnectorState
from wattherd.control.observations import SETTLE_S
from wattherd.control.sharing import Priority
from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.settings.control import ControlSettings
from wattherd.domain.time import HOUR, QUARTER_HOUR

Reason = Literal[
    "boost",
    "plan",
    "discharge",
    "no-plan",
    "probe",
    "top-up",
    "waiting",
    "never-pause",
    "done",
    "full",
    "asleep",
    "stopped",
    "limit",
    "out-of-reach",
]

_DONE_KWH = 0.005
_EXTRA_KWH = 0.05
_CATCH_UP_S = QUARTER_HOUR
_PROBE_S, _PROBE_BY_S = 2 * SETTLE_S, 5 * HOUR
_SHORTEST_RUN_S = 90.0
"""A new plan does not stop a car sooner: some give up for good after an aborted start."""
_EVERY_CAR_TAKES_A = 16.0
_RETRY_EVERY_S, _RETRY_FOR_S = HOUR, 3 * SETTLE_S


@dataclass(frozen=True)
class PlannedPower:
    """What a plan says about one car."""

    kw: float
    behind_kwh: float
    """Planned so far, less delivered."""
    to_come_kwh: float
    """Planned in all, less delivered."""
    scarce: bool = False
    """The limits leave some car short in the plan, so any headroom that turns up must be used."""

    @property
    def corrected_kw(self) -> float:
        """For what has been missed or overshot."""
        return self.kw + self.behind_kwh / _CATCH_UP_S * HOUR


@dataclass(frozen=True)
class SteeredCar:
    session: LiveSession
    need: Need
    planned: PlannedPower | None = None
    awaits_plan: bool = False
    """A plan that knows it is about to come, and may well reverse any change made now."""


class RequestedPower(NamedTuple):
    firm_kw: float
    """Negative to discharge."""
    most_kw: float
    priority: Priority
    reason: Reason
    laxity_s: float
    """How long it could wait and still be done in time."""
    offer_kw: float = 0.0
    """Beyond what the car takes: offered if nobody else wants it, to see if it takes more again."""


def requested_powers(
    cars: Mapping[str, SteeredCar],
    states: Mapping[str, ConnectorState],
    now: float,
    settings: ControlSettings,
) -> dict[str, RequestedPower]:
    """By connector. Planned power that is under a car's minimum goes to cars that are running.

    So the area keeps to its planned total, and the next plan evens out who is ahead.
    """
    found = {id: _request(car, states[id], now, settings) for id, car in cars.items()}
    following = {
        id: planned
        for id, car in cars.items()
        if (planned := car.planned) and planned.kw > 0 and found[id].reason in ("plan", "waiting")
    }
    unused_kw = sum(p.corrected_kw for id, p in following.items() if not found[id].firm_kw)
    for id in sorted(following, key=lambda id: found[id].laxity_s):
        if unused_kw > settings.deadband_kw and (before_kw := found[id].firm_kw):
            more = replace(following[id], kw=following[id].kw + unused_kw)
            found[id] = _request(replace(cars[id], planned=more), states[id], now, settings)
            unused_kw -= found[id].firm_kw - before_kw
    return found


def _request(
    car: SteeredCar, state: ConnectorState, now: float, settings: ControlSettings
) -> RequestedPower:
    charger, session = state.charger, car.session
    least_kw = state.least_kw
    offered_kw = charger.most_kw(state.car_phases)
    takes_kw = charger.most_kw(state.car_phases, session.request.max_kw, state.car_kw)
    remaining_kwh = car.need.energy_kwh - session.delivered_kwh
    laxity_s = car.need.deadline - now - max(remaining_kwh, 0.0) / takes_kw * HOUR
    look_s = settings.renew_before_s - settings.guard_s
    kw, priority, reason = _asked(
        car, now, least_kw, offered_kw, may_discharge=charger.max_discharge_kw > 0
    )
    if charger.removal:
        return RequestedPower(0.0, 0.0, Priority.SPARE, "stopped", laxity_s)
    if car.awaits_plan and reason == "no-plan" and laxity_s > 0:
        kw = max(0.0, state.level_kw(now))
        priority, reason = Priority.PLANNED, "plan" if kw else "waiting"
    scarce = car.planned and car.planned.scarce and reason in ("plan", "waiting")
    hungry = scarce and remaining_kwh > least_kw * look_s / HOUR and now >= car.need.earliest
    if hungry and not kw and (probe_kw := _probe_kw(car, state, now)):
        return RequestedPower(probe_kw, probe_kw, Priority.PROBE, "probe", laxity_s)

    if kw < 0:
        kw = min(-kw, charger.max_discharge_kw)
        kw = kw if kw >= least_kw else 0.0
        return RequestedPower(-kw, -kw, priority, reason, laxity_s)
    if kw > 0 and car.need.energy_is_stated and (car.planned is None or remaining_kwh > 0):
        # Ease off at the end, so as not to overshoot before the next look.
        last_kwh = max(remaining_kwh, car.planned.to_come_kwh if car.planned else 0.0)
        kw = min(kw, max(least_kw, last_kwh / look_s * HOUR))
    elif not kw and charger.never_pause and reason == "waiting":
        kw, reason = least_kw, "never-pause"
    elif not kw and reason == "waiting" and state.has_started_since(now - _SHORTEST_RUN_S, now):
        kw, reason = least_kw, "plan"
    car_is_limit = state.car_kw is not None and kw >= 0.95 * takes_kw
    level_kw = state.level_kw(now, settings.guard_s)
    if kw and level_kw >= least_kw and abs(kw - level_kw) < settings.deadband_kw:
        kw = level_kw
    kw = min(max(kw, least_kw), offered_kw) if kw else 0.0
    if not car_is_limit:
        most_kw = min(max(takes_kw, least_kw), remaining_kwh / look_s * HOUR) if hungry else 0.0
        return RequestedPower(kw, max(kw, most_kw), priority, reason, laxity_s)
    # It keeps a little more than it takes, so that we see it when it takes more again. Where that
    # is energy that another car goes without, it does so only now and then.
    watched = not scarce or (now - session.arrival) % _RETRY_EVERY_S < _RETRY_FOR_S
    firm_kw = min(max(1.15 * takes_kw + 0.3 if watched else takes_kw, least_kw), offered_kw)
    return RequestedPower(firm_kw, firm_kw, priority, reason, laxity_s, offered_kw)


def _probe_kw(car: SteeredCar, state: ConnectorState, now: float) -> float:
    """A car shows its phases and its power only by drawing, and a tight plan must know them.

    Each probe leaves headroom idle, so it waits until a slow car would soon have to start.
    """
    charger, session = state.charger, car.session
    slowest_kw = _EVERY_CAR_TAKES_A * charger.voltage_v / 1000
    spare_s = car.need.deadline - now - car.need.energy_kwh / slowest_kw * HOUR
    if state.car_phases or state.car_kw or session.power_kw is None or spare_s > _PROBE_BY_S:
        return 0.0
    if charger.max_kw * max(charger.amps_per_kw()) > _EVERY_CAR_TAKES_A + 0.5:
        kw = charger.max_kw
    else:
        kw = state.least_kw if charger.phases > 1 else 0.0
    return kw if session.delivered_kwh < charger.min_kw * _PROBE_S / HOUR else 0.0


def _asked(
    car: SteeredCar, now: float, least_kw: float, offered_kw: float, *, may_discharge: bool
) -> tuple[float, Priority, Reason]:
    session, need, planned = car.session, car.need, car.planned
    met = need.energy_kwh - session.delivered_kwh < _DONE_KWH
    if session.request.stopped:
        return 0.0, Priority.SPARE, "stopped"
    if planned and planned.kw < 0:
        return min(planned.corrected_kw, 0.0), Priority.PLANNED, "discharge"
    # A plan may fill a car past its need: to discharge it later, or under its strike price.
    to_come_kwh = planned.to_come_kwh if planned and planned.kw > 0 else 0.0
    overfills = to_come_kwh > _EXTRA_KWH or (may_discharge and to_come_kwh < -_DONE_KWH)
    if met and need.energy_is_stated and not overfills:
        return 0.0, Priority.SPARE, "done"
    if session.full:
        # Keep the least on offer, so that a car that wakes up can show it.
        return least_kw or 1.0, Priority.SPARE, "asleep" if session.asleep else "full"
    if session.request.charge_now:
        return offered_kw, Priority.BOOST, "boost"
    if met and not need.energy_is_stated and not (planned and planned.to_come_kwh > _DONE_KWH):
        return offered_kw, Priority.SPARE, "top-up"
    if planned is None:
        if now < need.earliest:
            return 0.0, Priority.UNPLANNED, "waiting"
        return offered_kw, Priority.UNPLANNED, "no-plan"
    kw = _following(planned, least_kw)
    return kw, Priority.PLANNED, "plan" if kw else "waiting"


def _following(planned: PlannedPower, least_kw: float) -> float:
    kw = planned.corrected_kw
    last_bit = _DONE_KWH < planned.to_come_kwh < least_kw * _CATCH_UP_S / HOUR
    nothing_later = planned.to_come_kwh - planned.behind_kwh < _DONE_KWH
    if kw >= least_kw / 2 or (last_bit and (planned.kw > 0 or nothing_later)):
        # Under the minimum, running at it for part of the time gives the same energy.
        return max(kw, least_kw)
    return 0.0
