"""Reads what a portfolio's bid and shares are decided from, and calls the decisions."""

import logging
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from wattherd.app.bid.decide import AreaBidInputs, decide_bid, safe_bid
from wattherd.app.bid.shares import share_position
from wattherd.app.forecast import horizon_prices
from wattherd.domain.arrays import Floats
from wattherd.domain.grid import Area
from wattherd.domain.positions import Bid, Fallback
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, Slots
from wattherd.runtime.service import Context
from wattherd.storage.redis.fleet import RedisFleetStore
from wattherd.storage.redis.live import RedisLiveArea
from wattherd.trading.orders import fixed_bid

log = logging.getLogger(__name__)

_DAYS_BACK = (7, 1, 2, 3, 4, 5, 6)
"""Whose position stands in when there is no forecast: the same weekday's, else the latest."""


class PortfolioInputs:
    def __init__(self, context: Context, portfolio: Portfolio, fleet: RedisFleetStore) -> None:
        self._store, self._settings = context.store, context.settings
        self._portfolio, self._fleet = portfolio, fleet
        self._forecasts, self._market = context.store.forecasts, context.store.market
        self._live: dict[Area, RedisLiveArea] = {}

    def areas(self) -> list[Area]:
        every = self._fleet.load().areas.values()
        return [a for a in every if self._settings.portfolio_of(a).id == self._portfolio.id]

    def bid(self, day: date, now: float) -> Bid:
        """The best bid that can be had, which is a safe one if anything is wrong."""
        portfolio, delivery = self._portfolio, self._portfolio.delivery_slots(day)
        area_inputs, prices = self._area_inputs(now), self._forecasts.prices(portfolio.id)
        foreseen = any(o.forecast and o.forecast.end > delivery.start for o in area_inputs)
        reason: Fallback = "no-forecast"
        if now > portfolio.gate_closure(day):
            reason = "missed-gate"
        elif foreseen and prices and prices.slots.end >= delivery.end:
            position_kw = self._market.position(portfolio, now, delivery.start)
            held_kw = position_kw if len(position_kw) else None
            try:
                return decide_bid(
                    self._settings, portfolio, day, now, prices, area_inputs, held_kw
                ).bid
            except Exception:
                # Whatever the cause, a safe bid before the gate is better than none.
                log.exception("the bid could not be solved")
                reason = "failed-solve"
        if not foreseen and (earlier_kw := self._earlier_position(day)) is not None:
            return fixed_bid(portfolio, day, earlier_kw, reason)
        return safe_bid(self._settings, portfolio, day, now, area_inputs, reason)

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
        price = horizon_prices(published, self._forecasts.prices(portfolio.id), slots).value
        area_inputs = self._area_inputs(now)
        shares_kw = share_position(
            self._settings, portfolio, now, slots, price, area_inputs, position_kw
        )
        return slots, {o.area.id: kw for o, kw in zip(area_inputs, shares_kw, strict=True)}

    def _area_inputs(self, now: float) -> list[AreaBidInputs]:
        areas, limits = self.areas(), self._store.limits
        self._live = {
            area: self._live.get(area) or self._store.live_area(area.id, area.chargers)
            for area in areas
        }
        area_inputs, base_load = [], self._store.base_load
        for area, live in self._live.items():
            live.refresh()
            area_inputs.append(
                AreaBidInputs(
                    area,
                    self._forecasts.fleet(area.id),
                    sessions := live.sessions,
                    limits=limits.get(area.id, now),
                    base_load_kw=base_load.forecasts_before_solar(area, self._settings.meters),
                    habits=self._forecasts.habits(area.id) if sessions else None,
                )
            )
        return area_inputs

    def _earlier_position(self, day: date) -> Floats | None:
        delivery = self._portfolio.delivery_slots(day)
        for days in _DAYS_BACK:
            earlier = self._portfolio.delivery_slots(day - timedelta(days=days))
            held = self._market.position(self._portfolio, earlier.start, earlier.end)
            if len(held):
                then = replace(delivery, start=earlier.start)
                # What a car sold last week says nothing about tomorrow.
                return np.maximum(np.nan_to_num(held.mean_on(then)), 0)
        return None
