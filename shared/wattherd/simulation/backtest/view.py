"""The data as it looked at one instant. Decisions see nothing else."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from wattherd.app.forecast import SESSION_HISTORY_S
from wattherd.domain.arrays import Floats
from wattherd.domain.forecasts import PastSessions
from wattherd.domain.needs import MET_WITHIN_KWH, LiveSession, Request
from wattherd.domain.products import PRODUCTS
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import MINUTE, Slots, to_iso
from wattherd.simulation.backtest.case import MOST_KW, Case

RESULTS_AFTER_GATE_S = 55 * MINUTE


class NotYetKnownError(LookupError):
    """A decision asked for something from its future."""


class PastView:
    def __init__(self, case: Case, now: float, delivered_kwh: Floats | None = None) -> None:
        """`delivered_kwh` is by played session, and is kept up to date by whoever plays them."""
        self._case, self.now, self._delivered_kwh = case, now, delivered_kwh

    def advance(self, now: float) -> None:
        if now < self.now:
            raise ValueError("the clock cannot go back")
        self.now = now

    def published_at(self, day: date) -> float:
        """When the auction's prices for `day` come out."""
        return self._case.portfolio.gate_closure(day) + RESULTS_AFTER_GATE_S

    @property
    def first_unpublished_day(self) -> date:
        day = self._case.portfolio.delivery_day(self.now) + timedelta(days=1)
        return day + timedelta(days=int(self.now >= self.published_at(day)))

    def prices(self, until: float | None = None) -> Prices:
        """The prices before `until`; by default, all that are published."""
        known = self._case.portfolio.delivery_slots(self.first_unpublished_day).start
        until = self._allowed("prices", until, known)
        prices = self._case.prices.between(-np.inf, until)
        return replace(prices, end=np.minimum(prices.end, until))

    def finished_sessions(self, until: float | None = None, *, by_site: bool = False) -> Sessions:
        """The recent ones that had ended, with the energy that they were given.

        `site` is the node, or with `by_site` the file's name.
        """
        until, every = self._allowed("finished sessions", until, self.now), self._case.told
        if self._delivered_kwh is not None:
            kwh = every.energy_kwh.copy()
            kwh[self._case.played] = self._delivered_kwh
            short = (kwh < every.energy_kwh - MET_WITHIN_KWH).astype(np.float64)
            every = replace(PastSessions.like(every), energy_kwh=kwh, left_short=short)
        rows = np.arange(*np.searchsorted(every.arrival, [until - SESSION_HISTORY_S, until]))
        named = replace(every, site=self._case.site_name) if by_site else every
        return named.take(rows[every.departure[rows] <= until])

    def base_load_kw(self, until: float | None = None) -> Series | None:
        """A live meter shows the slot that is running."""
        slot = Slots.covering(self.now, self.now + 1e-3, self._case.slots.step_s)
        until, load = self._allowed("base load", until, slot.end), self._case.base_load_kw
        if load is None:
            return None
        load = load.between(-np.inf, until)
        return replace(load, end=np.minimum(load.end, until))

    def plug_in(self, car: int) -> LiveSession:
        """What the charger reports of one of the played sessions."""
        case, cars = self._case, self._case.cars
        arrival = self._allowed("a plug-in", float(cars.arrival[car]), self.now)
        told = {"max_kw": cars.max_kw[car]}
        if cars.product[car] in PRODUCTS:
            told["product"] = cars.product[car]
        elif cars.stated_departure[car] > arrival:
            told["departure"] = cars.stated_departure[car]
        if cars.stated_energy_kwh[car] > 0:
            told["energy_kwh"] = min(cars.stated_energy_kwh[car], MOST_KW)
        if case.discharges[car]:
            battery = {"battery_kwh": cars.battery_kwh[car], "arrival_soc": cars.arrival_soc[car]}
            told |= {"v2g": True, "energy_kwh": min(cars.energy_kwh[car], MOST_KW), **battery}
        charger = case.charger[case.played[car]]
        return LiveSession(str(car), charger, 1, arrival, Request(**told), cars.user[car])

    def _allowed(self, what: str, until: float | None, known_until: float) -> float:
        if until is not None and until > known_until:
            raise NotYetKnownError(f"{what} up to {to_iso(until)}, asked at {to_iso(self.now)}")
        return known_until if until is None else until
