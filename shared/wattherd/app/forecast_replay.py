"""Day-ahead forecasts from files: each made from what was known on the day before, then scored."""

from dataclasses import dataclass, field
from datetime import date, time, timedelta
from functools import cached_property

import numpy as np

from wattherd.app.forecast import forecast_fleet, forecast_prices, learn_habits
from wattherd.domain.arrays import Floats
from wattherd.domain.forecasts import FleetForecast, PriceForecast
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.forecast import ForecastSettings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import Slots, local_day, local_instant, to_datetime
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.scores import (
    Score,
    arriving_kwh,
    score_daily_kwh,
    score_habits,
    score_prices,
)


@dataclass(frozen=True, eq=False)
class DayAhead:
    """One day's forecasts, cut to that day, beside what happened where the files say."""

    day: date
    prices: PriceForecast | None = None
    actual_price: Floats | None = None
    fleet: FleetForecast | None = None
    actual_kwh: float | None = None
    scores: dict[str, Score] = field(default_factory=dict)
    """By `price`, `fleet`, `departure` and `energy`. A cold start is not scored."""


@dataclass(frozen=True, eq=False)
class Replay:
    settings: Settings
    portfolio: Portfolio
    prices: Prices | None
    sessions: Sessions | None

    def made_at(self, day: date, timezone: str) -> float:
        """The portfolio's bid time on the day before, by the clock of `timezone`."""
        bid = to_datetime(self.portfolio.bid_time(day), self.portfolio.timezone)
        clock = bid.time() if bid.date() == day - timedelta(days=1) else time()
        return local_instant(day - timedelta(days=1), timezone, clock)

    def day_ahead(self, day: date) -> DayAhead:
        scores: dict[str, Score] = {}
        prices = self._prices(day, scores)
        fleet, actual_kwh = self._fleet(day, scores)
        actual = self.prices.mean_on(prices.slots) if self.prices and prices else None
        return DayAhead(day, prices, actual, fleet, actual_kwh, scores)

    @cached_property
    def _two_days(self) -> ForecastSettings:
        return self.settings.forecast.model_copy(update={"days": 2})

    def _prices(self, day: date, scores: dict[str, Score]) -> PriceForecast | None:
        if self.prices is None:
            return None
        timezone = self.portfolio.timezone
        slots = Slots.of_day(day, timezone)
        published = self.prices.between(-np.inf, slots.start)
        both = forecast_prices(published, self.made_at(day, timezone), timezone, self._two_days)
        last = slice(-slots.count, None)
        tables = both.scenarios[:, last], both.weights, both.quantiles[:, last]
        forecast = PriceForecast(slots, *tables, both.published[last], both.method, both.currency)
        if forecast.method != "cold-start":
            scores["price"] = score_prices(forecast, self.prices)
        return forecast

    def _fleet(
        self, day: date, scores: dict[str, Score]
    ) -> tuple[FleetForecast | None, float | None]:
        sessions, timezone = self.sessions, self.settings.timezone
        if sessions is None:
            return None, None
        now, products = self.made_at(day, timezone), self.settings.products
        both = forecast_fleet(sessions, now, timezone, self._two_days, products=products)
        midnight = both.day_edges[1]
        scenarios, daily_kwh = both.scenarios_after(midnight), both.daily_kwh[:, 1:]
        forecast = FleetForecast(
            both.day_edges[1:], scenarios, both.weights, daily_kwh, both.method
        )
        if day > local_day(sessions.arrival.max(), timezone):
            return forecast, None
        calendar = Calendar(timezone)
        number = calendar.day(midnight)
        if forecast.method != "cold-start":
            scores["fleet"] = score_daily_kwh(daily_kwh[:, 0], number, sessions, calendar)
            habits = learn_habits(sessions, midnight, timezone, self.settings.forecast)
            arriving = sessions.arriving(day, day, timezone)
            stays, energies = score_habits(habits, arriving, self.settings.needs)
            scores |= {"departure": stays, "energy": energies}
        return forecast, arriving_kwh(sessions, number, calendar)


def total_scores(days: list[DayAhead]) -> dict[str, Score]:
    totals = dict.fromkeys(("price", "fleet", "departure", "energy"), Score())
    for day in days:
        for kind, score in day.scores.items():
            totals[kind] += score
    return {kind: score for kind, score in totals.items() if score.count}
