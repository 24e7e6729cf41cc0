"""Keeps a portfolio's price forecast up to date, and notices late prices."""

import logging
import zlib
from dataclasses import replace
from datetime import timedelta

import numpy as np

from wattherd.app.forecast import PRICE_HISTORY_S, forecast_prices
from wattherd.app.ports import Store
from wattherd.domain.forecasts import Made
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import CENTRAL_EUROPE, DAY, HOUR, MINUTE, to_datetime
from wattherd.forecasting.scores import OnScore, score_prices

log = logging.getLogger(__name__)


class PriceWatch:
    def __init__(self, store: Store, portfolio: Portfolio, on_score: OnScore) -> None:
        self._portfolio, self._on_score = portfolio, on_score
        self._settings = store.settings.forecast
        self._prices, self._forecasts = store.prices, store.forecasts
        chosen = (
            f"{self._settings.model_dump_json()} {portfolio.market_timezone} {portfolio.currency}"
        )
        self._fingerprint = zlib.crc32(chosen.encode())
        self.published_until = 0.0
        self.late = False

    def refresh(self, now: float) -> bool:
        """True if a new forecast was stored."""
        id, today = self._portfolio.id, self._portfolio.delivery_day(now)
        inputs = f"{today} {self._prices.version(id)} {self._fingerprint}"
        made = self._forecasts.prices_made(id)
        stale = made is None or made.inputs != inputs
        if stale:
            self._forecast(Made(now, inputs))
        if stale or not self.published_until:
            self._look_ahead(now)
        self._watch(now)
        return stale

    def _forecast(self, made: Made) -> None:
        portfolio = self._portfolio
        self._prices.trim(portfolio.id, made.at)
        published = self._prices.get(portfolio.id, made.at - PRICE_HISTORY_S - DAY)
        published = replace(published, currency=portfolio.currency)
        before = self._forecasts.prices(portfolio.id)
        forecast = forecast_prices(published, made.at, portfolio.market_timezone, self._settings)
        self._forecasts.put_prices(portfolio.id, forecast, made)
        if before is not None and before.method != "cold-start":
            self._on_score(portfolio.id, "price", score_prices(before, published))

    def _look_ahead(self, now: float) -> None:
        ahead = self._prices.get(self._portfolio.id, now)
        breaks = np.flatnonzero(np.append(ahead.start, np.inf) > np.append(now, ahead.end))
        self.published_until = float(np.append(now, ahead.end)[breaks[0]])

    def _watch(self, now: float) -> None:
        portfolio = self._portfolio
        tomorrow = portfolio.delivery_day(now) + timedelta(days=1)
        due = now >= portfolio.gate_closure(tomorrow) + self._settings.prices_due_minutes * MINUTE
        wanted_until = portfolio.delivery_slots(tomorrow + timedelta(days=int(due))).start
        # An hour west of Central Europe, the auction's day ends at 23:00.
        if to_datetime(wanted_until, CENTRAL_EUROPE).hour == 1:
            wanted_until -= HOUR
        late = self.published_until < wanted_until
        if late and not self.late:
            log.warning(
                "prices are late; plans use the forecast", extra={"portfolio": portfolio.id}
            )
        self.late = late
