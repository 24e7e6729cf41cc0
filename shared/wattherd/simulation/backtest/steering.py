"""The `wattherd` strategy: the optimizer's loop, from one piece of news to the next."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date
from math import inf

import numpy as np

from wattherd.app.needs.connected import Drivers, may_wait_at
from wattherd.app.plan.area import ConnectedCar, PlanningInputs, plan_area
from wattherd.control.plan_in_force import PlanBasis
from wattherd.domain.arrays import Ints
from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.plans import AreaPlan
from wattherd.domain.time import HOUR, MINUTE, local_day, local_instant
from wattherd.planning import SolverError
from wattherd.simulation.backtest.bidder import BacktestBidder
from wattherd.simulation.backtest.case import Case
from wattherd.simulation.backtest.costs import by_node_kw
from wattherd.simulation.backtest.garage import Garage
from wattherd.simulation.backtest.metered import StrategyLoad
from wattherd.simulation.backtest.view import PastView

_OLDEST_PLAN_S = HOUR
_MET_WITHIN_KWH = 1e-3
_CARS_PER_MINUTE_OF_WAIT = 400
_LONGEST_WAIT_S = 5 * MINUTE
"""In a large fleet plug-ins are planned in batches, or the time would grow with its square."""


def steer(
    case: Case, cars: Ints | None = None, watch: Callable[[float], None] = lambda now: None
) -> StrategyLoad:
    """Play the case's sessions, or only `cars` of them where they do not interact."""
    return _Steering(case, np.arange(len(case.cars)) if cars is None else cars).play(watch)


class _Steering:
    def __init__(self, case: Case, cars: Ints) -> None:
        self._settings, self._area, self._slots = case.settings, case.area, case.slots
        self._together = case.cars_interact
        self._every_slot = case.bids or case.base_load_kw is not None
        # Only the clock reads these: they say when a plug-in is announced.
        self._to_come, self._arrivals = cars, case.cars.arrival[cars]
        start, self._open_until = float(self._arrivals[0]), -inf
        if case.bids:
            start = case.portfolio.bid_time(case.portfolio.delivery_day(case.slots.start))
            self._open_until = case.settings.forecast.arrivals_until or -inf
        self._garage = Garage(case, start)
        self._view = PastView(case, start, self._garage.delivered_kwh)
        self._last: AreaPlan | None = None
        self._bidder = BacktestBidder(case.settings, case.area, self._view, self._together)
        # Habits go by the file's sites, even where those are no nodes of the grid.
        self._drivers = Drivers(case.settings, dict(zip(case.charger, case.site_name, strict=True)))
        self._guesses = case.needs != "declared"
        self._live: dict[int, LiveSession] = {}
        self._needs: dict[int, Need] = {}
        self._ask_at = np.full(len(case.cars), inf)
        self._due_at, self._planned_at = inf, -inf
        self._peak, self._notes = _MonthPeaks(case), dict[str, None]()

    def play(self, watch: Callable[[float], None]) -> StrategyLoad:
        garage, bidder = self._garage, self._bidder
        while len(self._to_come) or len(garage.present) or garage.now < self._open_until:
            now = garage.now
            self._view.advance(now)
            if arrived := now >= self._next_plug_in():
                self._admit(now)
            news = now >= bidder.due_at and bidder.refresh(self._sessions())
            if arrived or news or now >= self._next_plan():
                self._plan(now, everyone=news or self._together)
                watch(now)
            until = min(self._next_plug_in(), bidder.due_at, self._next_plan())
            if garage.run(until) and self._together:
                self._due_at = min(self._due_at, self._slot_end(now))
        if bidder.failed_bids:
            self._notes[f"{bidder.failed_bids} bids could not be solved, and were safe ones"] = None
        return replace(garage.metered(), position_kw=bidder.position_kw, notes=tuple(self._notes))

    def _next_plug_in(self) -> float:
        if not len(self._arrivals):
            return inf
        wait_s = len(self._garage.present) // _CARS_PER_MINUTE_OF_WAIT * MINUTE
        return max(float(self._arrivals[0]), self._planned_at + min(wait_s, _LONGEST_WAIT_S))

    def _next_plan(self) -> float:
        present = self._garage.present
        return min(self._due_at, self._ask_at[present].min()) if len(present) else inf

    def _slot_end(self, now: float) -> float:
        return self._slots.start + (self._slots.index(now) + 1) * self._slots.step_s

    def _admit(self, now: float) -> None:
        count = int(np.searchsorted(self._arrivals, now, "right"))
        cars = self._to_come[:count]
        self._to_come, self._arrivals = self._to_come[count:], self._arrivals[count:]
        self._live.update((car, self._view.plug_in(car)) for car in cars.tolist())
        self._garage.plug_in(cars)

    def _sessions(self) -> list[LiveSession]:
        """With their meter readings. A car that has left or is full is forgotten."""
        garage, before = self._garage, self._live
        present, self._live = garage.present, {}
        efficiency = self._settings.planning.v2g.charge_efficiency
        for car, kwh in zip(present.tolist(), garage.metered_kwh[present].tolist(), strict=True):
            known = before[car]
            if known.delivered_kwh != kwh:
                asked, soc = known.request, None
                if asked.battery_kwh and asked.arrival_soc is not None:
                    gained_kwh = garage.delivered_kwh[car] * efficiency
                    soc = min(asked.arrival_soc + gained_kwh / asked.battery_kwh, 1.0)
                known = replace(known, delivered_kwh=kwh, soc=soc)
            self._live[car] = known
        return list(self._live.values())

    def _plan(self, now: float, everyone: bool) -> None:
        bidder, sessions = self._bidder, self._sessions()
        self._planned_at, self._due_at = now, inf
        if self._together:
            age_s = 0 if self._every_slot else _OLDEST_PLAN_S - self._slots.step_s
            self._due_at = self._slot_end(now) + age_s
        habits = bidder.habits if self._guesses else None
        position_kw, last = bidder.position_kw, self._last
        shortage = last.shortage(position_kw) if last and position_kw else None
        every = self._drivers.connected_cars(
            self._area, sessions, habits, bidder.ahead, bidder.published, now, shortage
        )
        before, self._needs = self._needs, {int(car.session.id): car.need for car in every}
        connected = [
            self._topped_up(car, now)
            for row, car in zip(self._needs, every, strict=True)
            if everyone or before.get(row) != car.need or self._ask_at[row] <= now
        ]
        if not connected:
            return
        cars = np.array([int(car.session.id) for car in connected])
        inputs = PlanningInputs(
            bidder.ahead,
            bidder.position_kw,
            base_load_kw=bidder.base_load_kw(),
            peaks_so_far_kw=self._peak.kw(self._garage),
        )
        expected = bidder.fleet.expected_after(now) if bidder.fleet else None
        try:
            plan = plan_area(self._settings, self._area, now, connected, inputs, expected=expected)
        except SolverError as error:
            self._notes[f"a re-plan failed, and the last plan stayed in force: {error}"] = None
            self._ask_at[cars] = self._slot_end(now)
            return
        self._last = plan
        windows = np.array([PlanBasis.of(car.session, car.need).window(plan) for car in connected])
        self._garage.follow(plan, cars, windows)
        self._notes.update(dict.fromkeys(note for note in plan.notes if "session" not in note))
        hurried_until = [may_wait_at(self._area, car, now) for car in connected]
        due_at = np.minimum(_runs_out_at(plan, connected), hurried_until)
        self._ask_at[cars] = np.maximum(due_at, now + MINUTE)

    def _topped_up(self, car: ConnectedCar, now: float) -> ConnectedCar:
        """A car that has had all that was guessed gets more at once, as from the dispatcher."""
        need, kwh = car.need, car.session.delivered_kwh
        if need.energy_is_stated or need.energy_kwh - kwh > _MET_WITHIN_KWH:
            return car
        more = replace(need, energy_kwh=kwh + self._settings.needs.energy_kwh, deadline=now)
        return replace(car, need=more)


def _runs_out_at(plan: AreaPlan, connected: list[ConnectedCar]) -> list[float]:
    """When each car needs a new plan: at its deadline, or once a guessed energy is in."""
    used = plan.kw > 0
    last = plan.slots.count - used[:, ::-1].argmax(axis=1)
    done = (plan.slots.start + last * plan.slots.step_s).tolist()
    return [
        min(
            car.need.deadline if car.need.deadline > plan.made_at else inf,
            plan.slots.end if car.need.energy_is_stated else done_at,
        )
        for car, done_at in zip(connected, done, strict=True)
    ]


class _MonthPeaks:
    """Each billed node's highest slot on the month's earlier days, as the ledger gives it live."""

    def __init__(self, case: Case) -> None:
        self._case, self._today = case, date.min
        self._kw: dict[str, float] = {}

    def kw(self, garage: Garage) -> dict[str, float]:
        case, slots, zone = self._case, self._case.slots, self._case.settings.timezone
        if case.terms.peak_charges and (today := local_day(garage.now, zone)) != self._today:
            days = (local_instant(day, zone) for day in (today.replace(day=1), today))
            earlier = slice(*(max(slots.index(instant), 0) for instant in days))
            kw = by_node_kw(case, garage.metered())
            kw += case.terms.other_kw * (case.portfolio.peak_tariff(today).peak_on == "whole-load")
            peaks = dict(zip(case.area.nodes, kw[:, earlier].max(axis=1, initial=0.0), strict=True))
            self._today, self._kw = today, {node: peaks[node] for node in case.peak_nodes}
        return self._kw
