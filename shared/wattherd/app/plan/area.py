"""Re-plan an area: the one step that the live optimizer and the backtest both take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wattherd.app.plan import phases
from wattherd.app.plan.position import with_doubt
from wattherd.app.plan.problem import CarTerms, PlanningInputs, area_problem
from wattherd.domain.grid import Area
from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.plans import AreaPlan
from wattherd.domain.series import Series
from wattherd.domain.sessions import DEFAULT_MAX_KW, Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.settings.planning import PlanningSettings
from wattherd.domain.time import DAY, HOUR, MINUTE, Slots
from wattherd.planning import Cars, NeedsGeneralModelError, Plan, Problem, plan

__all__ = [
    "ConnectedCar",
    "PlanningInputs",
    "as_cars",
    "plan_area",
    "present_soc",
    "with_every_price",
]

_QUOTED, _CONNECTED, _EXPECTED = range(3)
_NOTICEABLE_KWH = 1e-3
_MARGINS_WITH_DISCHARGE = 3
_NO_CARS = Sessions.join([])


@dataclass(frozen=True)
class ConnectedCar:
    session: LiveSession
    need: Need
    quoted: bool = False
    """The driver was promised a price, and is served first when energy is short."""
    max_kw: float | None = None
    phases: int | None = None
    """What the car has been seen to use, where that is less than its charger offers."""


def plan_area(
    settings: Settings,
    area: Area,
    now: float,
    connected: Sequence[ConnectedCar],
    inputs: PlanningInputs,
    *,
    expected: Sessions | None = None,
    previous: AreaPlan | None = None,
) -> AreaPlan:
    """The plan from `now` on. Raises `SolverError` if there is none: keep the previous one then.

    `expected` cars share the position and the limits, and get only what the connected leave.
    """
    planning, count = settings.planning, len(connected)
    horizon = now + planning.horizon_hours * HOUR
    cars, terms = as_cars(planning, area, now, horizon, connected, expected or _NO_CARS)
    last = min(horizon, cars.end.max(initial=now + 1))
    slots = Slots.covering(now, last, planning.step_minutes * MINUTE)
    prices, notes = with_every_price(settings.portfolio_of(area), inputs.prices, slots)
    problem, left_out = area_problem(
        settings, area, slots, cars, terms, replace(inputs, prices=prices), now
    )
    problem = with_doubt(problem, count)

    # A car that is there for part of a slot must draw more than the slot's mean while it is.
    edges = np.maximum(slots.edges, now)
    there = np.minimum(cars.end[:count, None], edges[1:])
    there -= np.maximum(cars.start[:count, None], edges[:-1])
    there = np.maximum(there, 0.0) / np.diff(edges)

    ids = tuple(car.session.id for car in connected)
    if previous is not None:
        previous_kw = np.zeros((len(cars), slots.count))
        previous_kw[:count] = previous.kw_on(ids, slots) * there
        problem = replace(problem, previous_kw=previous_kw)
    later_kw, tight = np.zeros(slots.count), False
    if phases.is_uneven(problem):
        problem, later_kw = phases.without_later_cars(problem, count)
        if tight := phases.is_tight(problem, planning.phase_reserve):
            drawing_kw = np.array([car.session.power_kw or 0.0 for car in connected])
            problem = phases.in_haste(problem, drawing_kw)
    was_short = tight and previous is not None and "limit" in previous.reasons
    # Finishing early is most likely still out of reach, and finding that out costs a second solve.
    best = (
        _solve(planning, problem, 0.0, notes)
        if was_short
        else _with_margin(planning, problem, count, notes)
    )

    after_horizon_kwh = np.maximum(cars.end - slots.end, 0.0) / HOUR * cars.max_kw
    shortfall_kwh = best.shortfall_kwh[:count] - after_horizon_kwh[:count]
    # Nothing is planned for a sleeping car, and it still lacks what its driver asked for.
    asleep = np.array([c.session.asleep and c.need.energy_is_stated for c in connected], bool)
    lacking_kwh = [car.need.energy_kwh - car.session.delivered_kwh for car in connected]
    shortfall_kwh = np.where(asleep, lacking_kwh, shortfall_kwh)
    short = shortfall_kwh > _NOTICEABLE_KWH
    mean_kw = best.kw[:count]
    return AreaPlan(
        area=area.id,
        made_at=now,
        slots=slots,
        sessions=ids,
        kw=np.divide(mean_kw, there, out=np.zeros_like(there), where=there > 0),
        shortfall_kwh=np.where(short, shortfall_kwh, 0.0),
        reasons=tuple(np.where(short, np.where(asleep, "asleep", best.reasons[:count]), "")),
        total_kw=mean_kw.sum(axis=0),
        expected_kw=best.kw[count:].sum(axis=0) + later_kw,
        engine=best.engine,
        solve_seconds=best.solve_seconds,
        method=best.method,
        notes=(*notes, *left_out),
        tight=tight,
    )


def _with_margin(
    planning: PlanningSettings, problem: Problem, count: int, notes: list[str]
) -> Plan:
    """Finish early where the stay allows, but never at the price of a connected car's energy."""
    cars, spent_s = problem.cars, 0.0
    at_full_power = cars.start + cars.energy_kwh.clip(0) / np.maximum(cars.max_kw, 1e-9) * HOUR
    # Discharge is planned up to all that can be put back, which real chargers never quite manage.
    gives = problem.batteries is not None and problem.batteries.max_discharge_kw > 0
    margin_s = planning.margin_minutes * MINUTE * np.where(gives, _MARGINS_WITH_DISCHARGE, 1)
    early = np.maximum(cars.end - margin_s, at_full_power)
    keeps_end = (cars.rank == _EXPECTED) | cars.urgent
    end = np.where(keeps_end, cars.end, np.minimum(early, cars.end))
    if (end < cars.end).any():
        best = _solve(planning, replace(problem, cars=replace(cars, end=end)), 0.0, notes)
        short = best.shortfall_kwh > _NOTICEABLE_KWH
        if not (best.limited | (short & (end < cars.end)))[:count].any():
            return best
        spent_s = best.solve_seconds
    best = _solve(planning, problem, spent_s, notes)
    return replace(best, solve_seconds=best.solve_seconds + spent_s)


def _solve(planning: PlanningSettings, problem: Problem, spent_s: float, notes: list[str]) -> Plan:
    left_s = planning.time_limit_s - spent_s
    try:
        return plan(problem, planning.engine, left_s)
    except NeedsGeneralModelError as error:
        # One driver's wish must not leave a whole area without a plan.
        if error.cause not in notes:
            notes.append(error.cause)
        return plan(problem, "auto", left_s)


def with_every_price(
    portfolio: Portfolio, prices: Series, slots: Slots
) -> tuple[Series, list[str]]:
    """Prices for every slot: where there are none, the day before's, else the mean, else flat."""
    if not portfolio.follows_spot or not prices.gaps(slots.start, slots.end):
        return prices, []
    price = prices.mean_on(slots)
    for days in range(1, 8):
        if np.isnan(price).any():
            earlier = prices.mean_on(replace(slots, start=slots.start - days * DAY))
            price = np.where(np.isnan(price), earlier, price)
    price[np.isnan(price)] = prices.value.mean() if len(prices) else 0.0
    return Series.on(slots, price), ["prices are missing for part of the plan, and were assumed"]


def as_cars(
    planning: PlanningSettings,
    area: Area,
    now: float,
    horizon: float,
    connected: Sequence[ConnectedCar],
    expected: Sessions,
) -> tuple[Cars, CarTerms | None]:
    """The connected cars, then the expected ones."""
    number = {node: k for k, node in enumerate(area.nodes)}
    balanced = (1000 / (3 * area.voltage_v),) * 3
    by_phase = any(node.limit_a is not None for node in area.nodes.values())
    rows, amps, discharge_kw = [], [], []
    for car in connected:
        session, need, request = car.session, car.need, car.session.request
        charger = area.chargers.get(session.charger)
        offered_kw = charger.max_kw if charger else request.max_kw or DEFAULT_MAX_KW
        max_kw = min(offered_kw, request.max_kw or offered_kw, car.max_kw or offered_kw)
        if charger and car.phases:
            max_kw = min(max_kw, charger.most_kw(car.phases))
        overdue = need.deadline <= now
        urgent = overdue or request.charge_now or need.hurries(session.delivered_kwh)
        gives = request.v2g and planning.v2g.enabled and not urgent
        discharge_kw.append(min(charger.max_discharge_kw, max_kw) if charger and gives else 0.0)
        start = now if urgent else min(max(now, need.earliest), need.deadline)
        rows.append(
            (
                start,
                horizon if overdue else need.deadline,
                _remaining_kwh(planning, car, discharge_kw[-1] > 0),
                max_kw,
                number[charger.node] if charger else 0,
                _QUOTED if car.quoted else _CONNECTED,
                max(session.delivered_kwh, 0.0),
                urgent,
            )
        )
        if by_phase:
            amps.append(charger.amps_per_kw(car.phases) if charger else balanced)

    # A plug-in brings a new plan, so nothing is set aside for one in the running slot.
    step_s = planning.step_minutes * MINUTE
    arrival = np.maximum(expected.arrival, (now // step_s + 1) * step_s)
    coming = (arrival < horizon) & (expected.departure > arrival)
    arrival, departure = arrival[coming], expected.departure[coming]
    later = np.zeros((8, len(arrival)))
    later[0], later[1] = arrival, np.minimum(departure, horizon)
    later[2] = expected.energy_kwh[coming] * (later[1] - arrival) / (departure - arrival)
    later[3] = np.where(np.isnan(expected.max_kw), DEFAULT_MAX_KW, expected.max_kw)[coming]
    later[4], later[5] = [number.get(site, 0) for site in expected.site[coming]], _EXPECTED
    table = np.hstack([np.array(rows, float).reshape(-1, 8).T, later])
    cars = Cars.of(
        *table[:4],
        node=table[4],
        rank=table[5],
        received_kwh=table[6],
        urgent=table[7],
        amps_per_kw=np.reshape(amps + [balanced] * len(arrival), (-1, 3)) if by_phase else None,
        id=[car.session.id for car in connected] + [""] * len(arrival),
    )
    return cars, _terms(planning, connected, discharge_kw, len(arrival))


def present_soc(planning: PlanningSettings, session: LiveSession) -> float | None:
    request = session.request
    if session.soc is not None or request.arrival_soc is None or request.battery_kwh is None:
        return session.soc
    gained = session.delivered_kwh * planning.v2g.charge_efficiency / request.battery_kwh
    return min(max(request.arrival_soc + gained, 0.0), 1.0)


def _remaining_kwh(planning: PlanningSettings, car: ConnectedCar, discharges: bool) -> float:
    session, request = car.session, car.session.request
    remaining_kwh = car.need.energy_kwh - session.delivered_kwh
    soc = present_soc(planning, session) if discharges else None
    if soc is None or request.battery_kwh is None:
        return 0.0 if session.full else max(remaining_kwh, 0.0)
    if session.soc is not None and request.arrival_soc is not None:
        # The meter's net figure overlooks what earlier round trips lost.
        gained_kwh = (soc - request.arrival_soc) * request.battery_kwh
        by_battery_kwh = car.need.energy_kwh - gained_kwh / planning.v2g.charge_efficiency
        remaining_kwh = max(remaining_kwh, by_battery_kwh)
    if session.full:
        remaining_kwh = min(remaining_kwh, 0.0)
    return remaining_kwh if car.need.energy_is_stated else max(remaining_kwh, 0.0)


def _terms(
    planning: PlanningSettings,
    connected: Sequence[ConnectedCar],
    discharge_kw: list[float],
    expected: int,
) -> CarTerms | None:
    requests = [car.session.request for car in connected]
    for_all = planning.objective == "opportunity" or planning.contracts.default is not None
    asked = any(r.contract or r.strike_price_per_mwh is not None for r in requests)
    if not (for_all or asked or any(discharge_kw)):
        return None
    rows = [
        (
            r.battery_kwh,
            present_soc(planning, car.session),
            r.reserve_soc,
            r.strike_price_per_mwh,
            r.last_trip_kwh,
        )
        for car, r in zip(connected, requests, strict=True)
    ]
    table = np.array(rows + [(None,) * 5] * expected, float).reshape(-1, 5).T
    battery_kwh, soc, reserve_soc, strike_per_mwh, last_trip_kwh = table
    return CarTerms(
        battery_kwh,
        soc,
        reserve_soc,
        np.array(discharge_kw + [0.0] * expected),
        strike_per_mwh,
        last_trip_kwh,
        np.array([r.contract or "" for r in requests] + [""] * expected, object),
        np.full(len(soc), -1),
        np.array([car.session.full for car in connected] + [False] * expected, bool),
    )
