"""Does for a backtest what the forecaster and the bidder do live, from a view of the past."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from wattherd.app.bid.decide import AreaBidInputs, decide_bid, safe_bid
from wattherd.app.forecast import (
    base_load_to_plan,
    forecast_fleet,
    forecast_prices,
    horizon_prices,
    learn_habits,
)
from wattherd.app.needs.expected import as_planned, shortfall_costs
from wattherd.domain.forecasts import FleetForecast, PriceForecast
from wattherd.domain.grid import Area
from wattherd.domain.needs import LiveSession
from wattherd.domain.positions import Bid
from wattherd.domain.series import Prices, Series
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, Slots, local_day, local_instant
from wattherd.forecasting.habits import Habits
from wattherd.planning import SolverError
from wattherd.simulation.backtest.view import PastView
from wattherd.trading.orders import clear


class BacktestBidder:
    """`refresh` it at `due_at`. It forecasts the fleet only `with_fleet`."""

    def __init__(self, settings: Settings, area: Area, view: PastView, with_fleet: bool) -> None:
        self._settings, self._area, self._view = settings, area, view
        self._portfolio, self._with_fleet = settings.portfolios[0], with_fleet
        self.published = self.ahead = Prices.empty()
        self.fleet: FleetForecast | None = None
        self.position_kw = Series.empty() if self._portfolio.market == "day-ahead" else None
        self.failed_bids = 0
        self._prices: PriceForecast | None = None
        self._habits: Habits | None = None
        self._load_kw = Series.empty()
        self._bid: Bid | None = None
        self._prices_due = self._day_due = view.now
        self._bid_day = self._portfolio.delivery_day(view.now) + timedelta(days=1)

    @property
    def due_at(self) -> float:
        return min(self._prices_due, self._day_due, self._bid_due)

    @property
    def habits(self) -> Habits:
        if self._habits is None:
            settings, view = self._settings, self._view
            midnight = local_instant(local_day(view.now, settings.timezone), settings.timezone)
            history = view.finished_sessions(midnight, by_site=True)
            self._habits = learn_habits(history, midnight, settings.timezone, settings.forecast)
        return self._habits

    def refresh(self, live: Sequence[LiveSession]) -> bool:
        """True if there are new prices."""
        now, settings = self._view.now, self._settings
        new_day, new_prices = now >= self._day_due, now >= self._prices_due
        if new_prices:
            self._forecast_prices()
        if new_day:
            self._habits, self._day_due = None, _next_midnight(now, settings.timezone)
            if (load_kw := self._view.base_load_kw()) is not None:
                self._load_kw = base_load_to_plan(
                    load_kw, now, settings.timezone, settings.forecast
                )
        if self._with_fleet and (new_day or now >= self._bid_due):
            self.fleet = self._forecast_fleet()
        if now >= self._bid_due:
            self._bid = self._make_bid(self._bid_day, live)
            self._bid_day += timedelta(days=1)
        return new_prices

    def base_load_kw(self) -> dict[str, Series]:
        """The meter's reading for this slot, then the forecast; with none yet, the reading."""
        metered = self._view.base_load_kw()
        if metered is None:
            return {}
        now, step_s = self._view.now, self._settings.planning.step_minutes * 60
        slots = Slots.covering(now, now + self._reach_s, step_s)
        kw, reading = self._load_kw.mean_on(slots), metered.mean_on(replace(slots, count=1))[0]
        kw[0] = reading
        return {self._area.id: Series.on(slots, np.where(np.isnan(kw), reading, kw))}

    @property
    def _bid_due(self) -> float:
        return np.inf if self.position_kw is None else self._portfolio.bid_time(self._bid_day)

    @property
    def _reach_s(self) -> float:
        return max(self._settings.planning.horizon_hours * HOUR, 2 * DAY) + DAY + 2 * HOUR

    def _forecast_fleet(self) -> FleetForecast:
        settings, area, now = self._settings, self._area, self._view.now
        history, zone = self._view.finished_sessions(), settings.timezone
        cars = forecast_fleet(history, now, zone, settings.forecast, area, settings.products)
        shortfall_cost_at = shortfall_costs(settings, self._portfolio, self.ahead, self.published)
        return as_planned(settings, area, cars, self.habits, shortfall_cost_at, now)

    def _forecast_prices(self) -> None:
        view, zone = self._view, self._portfolio.market_timezone
        self.published, day = view.prices(), view.first_unpublished_day
        if len(self.published) or self.position_kw is not None:
            self._prices = forecast_prices(self.published, view.now, zone, self._settings.forecast)
        horizon = Slots.covering(view.now - HOUR, view.now + self._reach_s)
        self.ahead = horizon_prices(self.published, self._prices, horizon)
        self._prices_due = min(view.published_at(day), _next_midnight(view.now, zone))
        if self._bid is not None and self.position_kw is not None and self._bid.day < day:
            cleared = clear(self._bid, view.prices(self._bid.curves[-1].end))
            self.position_kw, self._bid = self.position_kw.overlaid(cleared or Series.empty()), None

    def _make_bid(self, day: date, live: Sequence[LiveSession]) -> Bid:
        settings, portfolio, now = self._settings, self._portfolio, self._view.now
        guessed = any(session.request.stated_kwh is None for session in live)
        area_inputs = [
            AreaBidInputs(
                self._area,
                self.fleet,
                live,
                base_load_kw=self.base_load_kw(),
                habits=self.habits if guessed else None,
            )
        ]
        assert self._prices is not None and self.position_kw is not None
        held_kw = self.position_kw.between(now, np.inf) or None
        try:
            return decide_bid(settings, portfolio, day, now, self._prices, area_inputs, held_kw).bid
        except SolverError:
            self.failed_bids += 1
            return safe_bid(settings, portfolio, day, now, area_inputs, "failed-solve")


def _next_midnight(now: float, timezone: str) -> float:
    return local_instant(local_day(now, timezone) + timedelta(days=1), timezone)
