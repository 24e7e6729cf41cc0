"""The `wattherd` strategy: the optimizer's loop, from one piece of news to the next."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from wattherd.decisions.allocate import Basis
from wattherd.decisions.connected import Drivers
from wattherd.decisions.plan import ConnectedCar, Outlook, plan_area
from wattherd.domain.arrays import Ints
from wattherd.domain.grid import Area
from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.plans import AreaPlan
from wattherd.domain.time import HOUR, MINUTE, local_day, to_datetime
from wattherd.planning import SolverError
from wattherd.simulation.backtest.case import Case
from wattherd.simulation.backtest.desk import Desk
from wattherd.simulation.backtest.garage import Garage
from wattherd.simulation.backtest.metered import Metered
from wattherd.simulation.backtest.view import View

_OLDEST_PLAN_S = HOUR
_MET_WITHIN_KWH = 1e-3
_CARS_PER_MINUTE_OF_WAIT = 400
_LONGEST_WAIT_S = 5 * MINUTE
"""In a large fleet plug-ins are planned in batches, or the time would grow with its square."""


def steer(
    case: Case, cars: Ints | None = None, watch: Callable[[float], None] = lambda now: None
) -> Metered:
    """Play the case's sessions, or only `cars` of them where they do not interact."""
    return _Steering(case, np.arange(len(case.cars)) if cars is None else cars).play(watch)


class _Steering:
    def __init__(self, case: Case, cars: Ints) -> None:
        self._settings, self._area, self._slots = case.settings, case.area, case.slots
        self._together, self._metered_load = case.cars_interact, case.base_load_kw is not None
        self._sites = _by_site(case)
        # Only the clock reads these: they say when a plug-in is announced.
        self._to_come, self._arrivals = cars, case.cars.arrival[cars]
        start, self._open_until = float(self._arrivals[0]), -inf
        if case.bids:
            start = case.portfolio.bid_time(local_day(case.slots.start, case.portfolio.timezone))
            self._open_until = case.settings.forecast.arrivals_until or -inf
        self._view, self._garage = View(case, start), Garage(case, start)
        self._desk = Desk(case.settings, case.area, self._view, self._together)
        self._drivers, self._guesses = Drivers(case.settings), case.needs == "learned"
        self._live: dict[int, LiveSession] = {}
        self._needs: dict[int, Need] = {}
        self._ask_at = np.full(len(case.cars), inf)
        self._due_at, self._planned_at = inf, -inf
        self._peak, self._notes = _MonthPeak(case), dict[str, None]()

    def play(self, watch: Callable[[float], None]) -> Metered:
        garage, desk = self._garage, self._desk
        while len(self._to_come) or len(garage.present) or garage.now < self._open_until:
            now = garage.now
            self._view.advance(now)
            if arrived := now >= self._next_plug_in():
                self._admit(now)
            news = now >= desk.due_at and desk.refresh(self._sessions())
            if arrived or news or now >= self._next_plan():
                self._plan(now, everyone=news or self._together)
                watch(now)
            until = min(self._next_plug_in(), desk.due_at, self._next_plan())
            if garage.run(until) and self._together:
                self._due_at = min(self._due_at, self._slot_end(now))
            self._peak.note(now, garage)
        if desk.failed_bids:
            self._notes[f"{desk.failed_bids} bids could not be solved, and were safe ones"] = None
        return replace(garage.metered(), position_kw=desk.position_kw, notes=tuple(self._notes))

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
        present, before = self._garage.present, self._live
        self._live = {}
        for car, kwh in zip(
            present.tolist(), self._garage.delivered_kwh[present].tolist(), strict=True
        ):
            known = before[car]
            self._live[car] = (
                known if known.delivered_kwh == kwh else replace(known, delivered_kwh=kwh)
            )
        return list(self._live.values())

    def _plan(self, now: float, everyone: bool) -> None:
        desk, sessions = self._desk, self._sessions()
        self._planned_at, self._due_at = now, inf
        if self._together:
            age_s = 0 if self._metered_load else _OLDEST_PLAN_S - self._slots.step_s
            self._due_at = self._slot_end(now) + age_s
        habits = desk.habits if self._guesses else None
        every = self._drivers.connected_cars(
            self._sites, sessions, habits, desk.ahead, desk.published, now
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
        outlook = Outlook(
            desk.ahead,
            desk.position_kw,
            base_load_kw=desk.base_load_kw(),
            peak_so_far_kw=self._peak.kw,
        )
        expected = desk.fleet.expected_after(now) if desk.fleet else None
        try:
            plan = plan_area(self._settings, self._area, now, connected, outlook, expected=expected)
        except SolverError as error:
            self._notes[f"a re-plan failed, and the last plan stayed in force: {error}"] = None
            self._ask_at[cars] = self._slot_end(now)
            return
        windows = np.array([Basis(car.need, 0.0, 0).window(plan) for car in connected])
        self._garage.follow(plan, cars, windows)
        self._notes.update(dict.fromkeys(note for note in plan.notes if "session" not in note))
        self._ask_at[cars] = np.maximum(_runs_out_at(plan, connected), now + MINUTE)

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


def _by_site(case: Case) -> Area:
    """Habits go by the file's sites, even where those are no nodes of the grid."""
    names = dict(zip(case.charger, case.site_name, strict=True))
    chargers = case.area.chargers
    named = {id: chargers[id].model_copy(update={"node": name}) for id, name in names.items()}
    return replace(case.area, chargers=named)


class _MonthPeak:
    """The highest slot of the month so far, where it is charged for."""

    def __init__(self, case: Case) -> None:
        charges, self._slots, self.kw = case.terms.peak_charges, case.slots, 0.0
        self._other_kw = case.terms.other_kw[0] * charges[0].whole_load if charges else None
        self._timezone, self._month, self._slot = case.settings.timezone, 0, -1
        self._before_kwh = self._total_kwh = 0.0

    def note(self, since: float, garage: Garage) -> None:
        """After the garage has run from `since`."""
        slot = self._slots.index(since)
        if self._other_kw is None or not 0 <= slot < self._slots.count:
            return
        if slot != self._slot:
            self._slot, self._before_kwh = slot, self._total_kwh
        self._total_kwh = float(garage.delivered_kwh.sum())
        kw = (self._total_kwh - self._before_kwh) / self._slots.hours + self._other_kw[slot]
        month = to_datetime(garage.now, self._timezone).month
        self.kw, self._month = max(self.kw, kw) if month == self._month else 0.0, month
