"""The cars, which know their true departure and need, and follow the plans that they are given."""

import math

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.plans import AreaPlan
from wattherd.domain.time import HOUR
from wattherd.simulation.backtest.case import Case
from wattherd.simulation.backtest.metered import StrategyLoad

_FULL_WITHIN_KWH = 1e-6


class Garage:
    """Holds the cars that are plugged in and still take energy, or may give some."""

    def __init__(self, case: Case, now: float) -> None:
        self._cars, self._slots, self.now = case.cars, case.slots, now
        self.present: Ints = np.empty(0, np.int64)
        self.delivered_kwh = np.zeros(len(case.cars))
        """What has gone towards each need. Discharge takes its losses off too."""
        self.metered_kwh = np.zeros(len(case.cars))
        self._discharges, self._round_trip = case.discharges, case.round_trip
        self._window = np.zeros((len(case.cars), 2))
        # A ring of slots, one horizon round, with a row for each car that is present.
        self._ring = math.ceil(case.settings.planning.horizon_hours / case.slots.hours) + 2
        self._kw = np.zeros((0, self._ring))
        self._fuses = case.fuses
        self._drawn: list[tuple[Ints, int, Floats]] = []

    def plug_in(self, cars: Ints) -> None:
        self.present = np.concatenate([self.present, cars])
        self._kw = np.concatenate([self._kw, np.zeros((len(cars), self._ring))])

    def follow(self, plan: AreaPlan, cars: Ints, windows: Floats) -> None:
        """`cars` are the plan's, and `windows` say from and until when its powers apply."""
        rows = np.searchsorted(self.present, cars)
        columns = (self._slots.index(plan.slots.start) + np.arange(plan.slots.count)) % self._ring
        self._kw[rows] = 0.0
        self._kw[rows[:, None], columns] = plan.kw
        self._window[cars] = windows

    def run(self, until: float) -> bool:
        """Move on to `until`, or to the slot's end if that is sooner. True if a plan went wrong."""
        if not len(self.present):
            self.now = until
            return False
        cars, slot = self.present, self._slots.index(self.now)
        slot_end = self._slots.start + (slot + 1) * self._slots.step_s
        start, self.now = self.now, min(until, slot_end)
        departure, kw = self._cars.departure[cars], self._kw[:, slot % self._ring]
        lack_kwh, cut = self._cars.energy_kwh[cars] - self.delivered_kwh[cars], False
        gives = self._discharges[cars]
        if kw.any():
            first, last = self._window[cars].T
            seconds = np.minimum(np.minimum(last, departure), self.now) - np.maximum(first, start)
            planned_kwh = kw * np.maximum(seconds, 0.0) / HOUR
            fed_kwh = np.maximum(-planned_kwh, 0.0)
            kwh = np.clip(planned_kwh, 0.0, np.where(gives, np.inf, lack_kwh))
            cut = self._shed(kwh, last, slot, (self.now - start) / HOUR)
            self.delivered_kwh[cars] += kwh - fed_kwh / self._round_trip
            lack_kwh -= kwh
            kwh -= fed_kwh
            self.metered_kwh[cars] += kwh
            self._drawn.append((cars[kwh != 0], slot, kwh[kwh != 0]))
            if self.now == slot_end:
                kw[:] = 0.0
        stays = (departure > self.now) & (gives | (lack_kwh > _FULL_WITHIN_KWH))
        if stays.all():
            return cut
        unused = bool(self._kw[~stays].any())
        self.present, self._kw = cars[stays], self._kw[stays]
        return cut or unused

    def metered(self) -> StrategyLoad:
        nothing = np.empty(0, np.int64), 0, np.empty(0)
        cars, slots, kwh = zip(nothing, *self._drawn, strict=True)
        slot = np.repeat(slots, [len(each) for each in cars])
        return StrategyLoad(np.concatenate(cars), slot, np.concatenate(kwh))

    def _shed(self, kwh: Floats, deadline: Floats, slot: int, hours: float) -> bool:
        """A plan fits a limit over a whole slot, but may not over a part of one.

        Then the cars with the latest deadlines give way, as they do for the dispatcher.
        """
        cut = False
        for under, room_kw in self._fuses:
            here, headroom_kwh = under[self.present], room_kw[slot] * hours
            if kwh @ here > headroom_kwh + 1e-9:
                rows = np.flatnonzero(here)
                rows = rows[np.argsort(deadline[rows], kind="stable")]
                cut |= kwh @ here > headroom_kwh + 1e-5
                kwh[rows] = np.clip(headroom_kwh - np.cumsum(kwh[rows]) + kwh[rows], 0, kwh[rows])
        return bool(cut)
