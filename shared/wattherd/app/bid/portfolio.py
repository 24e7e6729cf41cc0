"""Reads what a portfolio's bid and shares are decided from, and calls the decisions."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from wattherd.app.area.live import AreaReader
from wattherd.app.area.snapshot import AreaSnapshot
from wattherd.app.bid.decide import best_bid, foresees
from wattherd.app.bid.shares import share_position
from wattherd.app.forecast import horizon_prices
from wattherd.app.ports import Store
from wattherd.domain.arrays import Floats
from wattherd.domain.grid import Area
from wattherd.domain.positions import Bid
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, Slots
from wattherd.trading.orders import fixed_bid

_DAYS_BACK = (7, 1, 2, 3, 4, 5, 6)
"""Whose position stands in when there is no forecast: the same weekday's, else the latest."""


class PortfolioInputs:
    def __init__(self, store: Store, portfolio: Portfolio) -> None:
        self._store, self._settings, self._portfolio = store, store.settings, portfolio
        self._readers: dict[Area, AreaReader] = {}

    def areas(self) -> list[Area]:
        every = self._store.fleet.load().areas.values()
        return [a for a in every if self._settings.portfolio_of(a).id == self._portfolio.id]

    def bid(self, day: date, now: float) -> Bid:
        store, portfolio, snapshots = self._store, self._portfolio, self._snapshots(now)
        if not foresees(snapshots, portfolio, day) and (kw := self._earlier_kw(day)) is not None:
            late = now > portfolio.gate_closure(day)
            return fixed_bid(portfolio, day, kw, "missed-gate" if late else "no-forecast")
        held_kw = store.market.position(portfolio, now, portfolio.delivery_slots(day).start)
        prices = store.forecasts.prices(portfolio.id)
        return best_bid(self._settings, portfolio, day, now, prices, snapshots, held_kw or None)

    def silent_days(self, now: float) -> float:
        """Since the newest session began; 0 if there has been none."""
        newest = (self._store.history.newest_arrival(area.id) for area in self.areas())
        return (now - max(filter(None, newest), default=now)) / DAY

    def shares(self, now: float, position_kw: Series) -> tuple[Slots, dict[str, Floats]]:
        areas, portfolio = self.areas(), self._portfolio
        if len(areas) < 2:
            slots = Slots.covering(position_kw.start[0], position_kw.end[-1])
            return slots, {area.id: position_kw.mean_on(slots) for area in areas}
        slots = Slots.covering(now, position_kw.end[-1] + DAY / 2)
        published = self._store.prices.get(portfolio.id, now - DAY)
        price = horizon_prices(published, self._store.forecasts.prices(portfolio.id), slots).value
        snapshots = self._snapshots(now)
        shares_kw = share_position(
            self._settings, portfolio, now, slots, price, snapshots, position_kw
        )
        return slots, {o.area.id: kw for o, kw in zip(snapshots, shares_kw, strict=True)}

    def _snapshots(self, now: float) -> list[AreaSnapshot]:
        known = self._readers
        self._readers = {a: known.get(a) or AreaReader(self._store, a) for a in self.areas()}
        return [reader.read(now) for reader in self._readers.values()]

    def _earlier_kw(self, day: date) -> Floats | None:
        delivery = self._portfolio.delivery_slots(day)
        for days in _DAYS_BACK:
            earlier = self._portfolio.delivery_slots(day - timedelta(days=days))
            held = self._store.market.position(self._portfolio, earlier.start, earlier.end)
            if len(held):
                then = replace(delivery, start=earlier.start)
                # What a car sold last week says nothing about tomorrow.
                return np.maximum(np.nan_to_num(held.mean_on(then)), 0)
        return None
