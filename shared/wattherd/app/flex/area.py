"""An area's flexibility: its equivalent battery, and the power that it can really shed or add."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from wattherd.app.plan.area import SolvedArea, as_cars, present_soc, with_every_price
from wattherd.app.plan.problem import area_problem, counted_base_kw
from wattherd.control.limits import Limits, loading
from wattherd.control.sharing import AllocationRequest, Priority, share
from wattherd.domain.arrays import Bools, Floats
from wattherd.domain.flex import OFFER_MINUTES, AreaFlex, EquivalentBattery, Offer
from wattherd.domain.grid import Area
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.planning import PlanningSettings
from wattherd.domain.time import HOUR, MINUTE, Slots
from wattherd.planning import Cars, Plan, Problem, flex_battery, plan
from wattherd.planning.flex import least_power_kw, loses_energy

REACTION_S = 60.0
"""For a call to reach the chargers, and for the cars to ramp up."""
TAPER_KWH = 1.0
"""The last of a need comes slowly, so it is not offered."""
SHED_MARGIN = 1.1
"""On the power that a shed leaves. With none, the first small delay costs the planner's margin."""
_DONE_KWH = 0.005
"""The dispatcher stops a car that lacks less, so the rest is neither a need nor a load."""
_NOTICEABLE_KW = 0.01
_VALUED_HOURS = 24


def renewal_s(planning: PlanningSettings) -> int:
    """How often offers are made anew: with each slot, and before the shorter one runs out."""
    return min(planning.step_minutes, *OFFER_MINUTES) * MINUTE


def area_flex(settings: Settings, area: Area, now: float, planned: SolvedArea | None) -> AreaFlex:
    """For a plan made at `now`, or none if no car is connected. It may raise `SolverError`."""
    if planned is None or not planned.connected:
        battery = EquivalentBattery(
            charge_kwh=0,
            discharge_kwh=0,
            hourly_kwh=(0,) * _VALUED_HOURS,
            value_kwh=0,
            assumed_cars=0,
        )
        offers = tuple(_offer(now, minutes) for minutes in OFFER_MINUTES)
        return AreaFlex(area=area.id, made_at=now, cars=0, battery=battery, offers=offers)
    fleet = _Fleet(settings, area, now, planned)
    return AreaFlex(
        area=area.id,
        made_at=now,
        cars=len(planned.connected),
        battery=fleet.battery(),
        offers=tuple(fleet.offer(minutes) for minutes in OFFER_MINUTES),
    )


def _offer(
    now: float,
    minutes: int,
    baseline_kw: float = 0.0,
    shed: tuple[float, float | None] = (0.0, None),
    add: tuple[float, tuple[str, ...]] = (0.0, ()),
) -> Offer:
    return Offer(
        minutes=minutes,
        start=now,
        end=now + minutes * MINUTE,
        baseline_kw=round(baseline_kw, 3),
        shed_kw=round(shed[0], 3),
        shed_limit_kw=shed[1],
        add_kw=round(add[0], 3),
        add_sessions=add[1],
    )


class _Fleet:
    def __init__(self, settings: Settings, area: Area, now: float, planned: SolvedArea) -> None:
        self._settings, self._area, self._now, self._planned = settings, area, now, planned
        planning, connected = settings.planning, planned.connected
        horizon = now + planning.horizon_hours * HOUR
        self._cars, self._terms = as_cars(
            planning, area, now, horizon, connected, Sessions.join([])
        )
        self._need_kwh = np.where(self._cars.energy_kwh < _DONE_KWH, 0.0, self._cars.energy_kwh)
        self._charging_s = self._need_kwh / np.maximum(self._cars.max_kw, 1e-9) * HOUR
        self._grants: dict[tuple[bytes, bytes, bool], Floats] = {}
        self._chargers = [area.chargers[car.session.charger] for car in connected]
        self._least_kw = np.array(
            [
                charger.least_kw(car.session.seen_phases, car.session.request.min_a or 0.0)
                for charger, car in zip(self._chargers, connected, strict=True)
            ]
        )

    def battery(self) -> EquivalentBattery:
        """Of what is left of each stay and each need."""
        cars, planning = self._cars, self._settings.planning
        sessions = [car.session for car in self._planned.connected]
        known = np.array(
            [(s.request.battery_kwh, present_soc(planning, s)) for s in sessions], float
        )
        size_kwh, stored_kwh, assumed = flex_battery.with_assumed_batteries(
            known[:, 0], known[:, 1], self._need_kwh
        )
        hours = np.where(cars.urgent, 0.0, (cars.end - cars.start) / HOUR)
        each = flex_battery.capacity(hours, cars.max_kw, size_kwh, stored_kwh, self._need_kwh)
        instants = self._now + HOUR * np.arange(_VALUED_HOURS, dtype=np.float64)
        fleet = flex_battery.fleet_capacity(cars.start, cars.end, each, instants)

        day = Slots(self._now // HOUR * HOUR, HOUR, _VALUED_HOURS)
        portfolio = self._settings.portfolio_of(self._area)
        spot = with_every_price(portfolio, self._planned.inputs.prices, day)[0].mean_on(day)
        price = portfolio.prices_on(day, self._settings.timezone, spot).imported
        value_kwh = flex_battery.value_kwh(fleet.total_kwh, price)
        return EquivalentBattery(
            charge_kwh=round(fleet.charge_kwh[0], 3),
            discharge_kwh=round(fleet.discharge_kwh[0], 3),
            hourly_kwh=tuple(fleet.total_kwh.round(3)),
            value_kwh=None if value_kwh is None else round(value_kwh, 3),
            assumed_cars=int(assumed.sum()),
        )

    def offer(self, minutes: int) -> Offer:
        end, in_force, cars = self._now + minutes * MINUTE, self._planned.plan, self._cars
        until = np.maximum(np.minimum(cars.end, end), cars.start)
        edges = np.clip(in_force.slots.edges, cars.start[:, None], until[:, None])
        kwh = (in_force.kw * np.diff(edges)).sum(axis=1) / HOUR
        planned_kw = np.where(np.abs(kwh) < _DONE_KWH, 0.0, kwh) / (end - self._now) * HOUR
        baseline_kw = float(planned_kw.sum())
        shed, add = self._shed(end, baseline_kw), self._add(end, planned_kw)
        return _offer(self._now, minutes, baseline_kw, shed, add)

    @cached_property
    def _problem(self) -> Problem:
        """Needs and hard limits alone. It keeps the margin, and headroom for the expected cars."""
        cars, in_force, inputs = self._cars, self._planned.plan, self._planned.inputs
        planning, slots = self._settings.planning, in_force.slots
        inputs = replace(inputs, prices=Series.on(slots, 0.0))
        whole, _ = area_problem(
            self._settings, self._area, slots, cars, self._terms, inputs, self._now
        )
        after_horizon_kwh = np.maximum(cars.end - slots.end, 0.0) / HOUR * cars.max_kw
        need_kwh = np.maximum(self._need_kwh - after_horizon_kwh, 0.0)
        done_at = cars.start + need_kwh / np.maximum(cars.max_kw, 1e-9) * HOUR
        early = np.maximum(cars.end - planning.margin_minutes * MINUTE, done_at)
        end = np.minimum(np.where(cars.urgent, done_at, early), cars.end)
        room_kw = whole.by_node(whole.grid.room_kw)
        room_kw[0] -= in_force.expected_kw
        return Problem(
            slots,
            replace(cars, end=end, energy_kwh=need_kwh, urgent=np.zeros(len(cars), bool)),
            0.0,
            replace(whole.grid, room_kw=room_kw),
            restraint=whole.restraint,
            now=self._now,
        )

    def _solve(self, cars: Cars) -> Plan:
        return plan(replace(self._problem, cars=cars), "auto", self._settings.planning.time_limit_s)

    @cached_property
    def _uncalled(self) -> Plan:
        return self._solve(self._problem.cars)

    def _shed(self, end: float, baseline_kw: float) -> tuple[float, float | None]:
        if baseline_kw < _NOTICEABLE_KW:
            return 0.0, None
        slots, now = self._problem.slots, self._now
        # The planner applies a limit to every slot that it touches.
        held = slots.starts < end
        needed_kw = least_power_kw(
            self._problem, held, self._least_kw, self._settings.planning.time_limit_s
        )
        awake = np.array([charger.never_pause for charger in self._chargers])
        needed_kw = SHED_MARGIN * needed_kw + self._least_kw[awake & (self._need_kwh > 0)].sum()
        window = Slots.covering(now, end, slots.step_s)
        base_kw = counted_base_kw(self._area, window, self._planned.inputs)
        needed_kw = np.r_[needed_kw, np.zeros(window.count - len(needed_kw))]
        limit_kw = math.ceil((needed_kw + base_kw).max() * 100 - 1e-6) / 100
        shares = np.diff(np.clip(window.edges, now, end)) / (end - now)
        shed_kw = baseline_kw - float((limit_kw - base_kw) @ shares)
        return (shed_kw, limit_kw) if shed_kw >= _NOTICEABLE_KW else (0.0, None)

    def _add(self, end: float, planned_kw: Floats) -> tuple[float, tuple[str, ...]]:
        """Call every car or, if that takes power from one in a hurry, those that fit in full."""
        cars, now, control = self._cars, self._now, self._settings.control
        hours = np.maximum(np.minimum(cars.end, end) - now - REACTION_S, 0.0) / HOUR
        easing_kwh = np.maximum(cars.max_kw * control.renew_before_s / HOUR, TAPER_KWH)
        sure_kwh = np.maximum(self._need_kwh - easing_kwh, 0.0)
        restraint = self._problem.restraint
        able = np.ones(len(cars), bool)
        if restraint is not None and restraint.slots[self._problem.slots.starts < end].any():
            able = (restraint.power_share == 1) & np.isinf(restraint.up_to_kwh)
        for in_full in (False, True):
            kw = self._granted_kw(end, able, in_full)
            called = able & ((kw > 0) | (planned_kw < 0) if in_full else True)
            kwh = np.minimum(kw * hours, sure_kwh)
            # The planner may move the cars that are not called, so only their discharge counts.
            level_kw = kwh.sum() / (end - now) * HOUR + np.minimum(planned_kw, 0)[~called].sum()
            add_kw = float(level_kw - planned_kw.sum())
            if add_kw < _NOTICEABLE_KW:
                break
            unhindered = called.all() and (kw >= self._wanted_kw - 2 * _NOTICEABLE_KW).all()
            if unhindered or self._recovers(end, kw):
                chosen = np.flatnonzero(called & ((self._need_kwh > 0) | (planned_kw < 0)))
                return add_kw, tuple(self._planned.plan.sessions[row] for row in chosen)
        return 0.0, ()

    @cached_property
    def _wanted_kw(self) -> Floats:
        return np.where(self._need_kwh > 0, np.maximum(self._cars.max_kw, self._least_kw), 0.0)

    @cached_property
    def _limits(self) -> Limits:
        return Limits(self._area, self._planned.inputs.limits)

    def _granted_kw(self, end: float, able: Bools, in_full: bool) -> Floats:
        """What the dispatcher's own sharing gives the called cars, on every phase and node."""
        cars, limits = self._cars, self._limits
        wanted_kw = self._wanted_kw * able
        if not limits.nodes:
            return np.asarray(np.minimum(wanted_kw, cars.max_kw))
        headroom = limits.headroom(np.linspace(self._now, end, 13)).min(axis=2)
        for kept in self._planned.inputs.unsteered_kw:
            headroom[limits.above(kept.charger)] -= loading(kept.charger) * kept.kw
        # Sharing is the costly part, and both offers usually have the same headroom.
        key = headroom.tobytes(), able.tobytes(), in_full
        if key in self._grants:
            return self._grants[key]
        deadline = np.array([car.need.deadline for car in self._planned.connected])
        laxity_s, least_kw = deadline - self._charging_s, self._least_kw
        if in_full:
            # Where all that are called fit, the dispatcher's order makes no difference.
            laxity_s[cars.urgent] = -np.inf
            least_kw = np.floor(wanted_kw * 100 + 1e-6) / 100
        requests = [
            AllocationRequest(
                limits.above(c),
                loading(c, car.session.seen_phases),
                least,
                kw,
                kw,
                Priority.BOOST,
                laxity,
            )
            for c, car, least, kw, laxity in zip(
                self._chargers,
                self._planned.connected,
                least_kw.tolist(),
                wanted_kw.tolist(),
                laxity_s.tolist(),
                strict=True,
            )
        ]
        self._grants[key] = np.minimum(share(headroom, requests), cars.max_kw)
        return self._grants[key]

    def _recovers(self, end: float, kw: Floats) -> bool:
        """Whether the needs can still be met if the cars get only `kw` until `end`."""
        cars = self._problem.cars
        got_kwh = kw * np.maximum(np.minimum(cars.end, end) - self._now, 0.0) / HOUR
        later = replace(
            cars,
            start=np.minimum(np.maximum(cars.start, end), cars.end),
            energy_kwh=np.maximum(cars.energy_kwh - got_kwh, 0.0),
        )
        called = self._solve(later)
        return not called.shortfall_kwh.any() or not loses_energy(called, self._uncalled)
