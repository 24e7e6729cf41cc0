"""Polls a portfolio's price feeds, keeps its forecast up to date, and notices late prices."""

import logging
import zlib
from dataclasses import replace
from datetime import timedelta
from functools import partial

import numpy as np

from wattherd.app.forecast import PRICE_HISTORY_S, forecast_prices
from wattherd.domain.forecasts import Made
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, HOUR, MINUTE, to_datetime
from wattherd.files.clocks import CENTRAL_EUROPE
from wattherd.forecasting.scores import score_prices
from wattherd.runtime.service import Context
from wattherd_forecaster.feeds import build_feeds
from wattherd_forecaster.metrics import ForecasterMetrics

log = logging.getLogger(__name__)


class PriceWatch:
    def __init__(self, context: Context, portfolio: Portfolio, metrics: ForecasterMetrics) -> None:
        self._portfolio, self._metrics = portfolio, metrics
        self._settings = context.settings.forecast
        self._prices, self._forecasts = context.store.prices, context.store.forecasts
        chosen = (
            f"{self._settings.model_dump_json()} {portfolio.market_timezone} {portfolio.currency}"
        )
        self._fingerprint = zlib.crc32(chosen.encode())
        self._first_missing: float | None = None
        self._late = False
        self._feeds = build_feeds(
            portfolio.feeds, portfolio.timezone, portfolio.currency, portfolio.market_timezone
        )
        for feed in self._feeds:
            feed.portfolio = portfolio.id

    def refresh(self, now: float) -> bool:
        """True if a new forecast was stored."""
        id, today = self._portfolio.id, self._portfolio.delivery_day(now)
        self._poll_feeds(now)
        inputs = f"{today} {self._prices.version(id)} {self._fingerprint}"
        made = self._forecasts.prices_made(id)
        stale = made is None or made.inputs != inputs
        if stale:
            self._forecast(Made(now, inputs))
        if stale or self._first_missing is None:
            self._look_ahead(now)
        self._watch(now)
        return stale

    def _poll_feeds(self, now: float) -> None:
        id = self._portfolio.id
        for feed in self._feeds:
            failures = feed.failures
            feed.deliver(now, partial(self._prices.put, id))
            self._metrics.feed_failures.labels(id, feed.name).inc(feed.failures - failures)

    def _forecast(self, made: Made) -> None:
        portfolio = self._portfolio
        self._prices.trim(portfolio.id, made.at)
        published = self._prices.get(portfolio.id, made.at - PRICE_HISTORY_S - DAY)
        published = replace(published, currency=portfolio.currency)
        before = self._forecasts.prices(portfolio.id)
        forecast = forecast_prices(published, made.at, portfolio.market_timezone, self._settings)
        self._forecasts.put_prices(portfolio.id, forecast, made)
        self._metrics.made.labels("price").inc()
        if before is not None and before.method != "cold-start":
            self._metrics.score(portfolio.id, "price", score_prices(before, published))

    def _look_ahead(self, now: float) -> None:
        ahead = self._prices.get(self._portfolio.id, now)
        breaks = np.flatnonzero(np.append(ahead.start, np.inf) > np.append(now, ahead.end))
        self._first_missing = float(np.append(now, ahead.end)[breaks[0]])
        self._metrics.published_until.labels(self._portfolio.id).set(self._first_missing)

    def _watch(self, now: float) -> None:
        portfolio = self._portfolio
        tomorrow = portfolio.delivery_day(now) + timedelta(days=1)
        due = now >= portfolio.gate_closure(tomorrow) + self._settings.prices_due_minutes * MINUTE
        wanted_until = portfolio.delivery_slots(tomorrow + timedelta(days=int(due))).start
        # An hour west of Central Europe, the auction's day ends at 23:00.
        if to_datetime(wanted_until, CENTRAL_EUROPE).hour == 1:
            wanted_until -= HOUR
        late = (self._first_missing or now) < wanted_until
        if late and not self._late:
            log.warning(
                "prices are late; plans use the forecast", extra={"portfolio": portfolio.id}
            )
        self._late = late
        self._metrics.late.labels(portfolio.id).set(late)
