"""Takes in prices, and publishes forecasts of prices, of each area's fleet and of its drivers."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from wattherd.app.forecaster.areas import AreaWatch
from wattherd.app.forecaster.base_load import BaseLoadWatch
from wattherd.app.forecaster.prices import PriceWatch
from wattherd.app.terms import with_kept_prices
from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices
from wattherd.domain.time import DAY
from wattherd.files.limits import PRICE_PER_MWH
from wattherd.messaging import topics
from wattherd.messaging.message import Message, announcement, parse
from wattherd.messaging.payloads import PriceList
from wattherd.runtime.service import Context, Service
from wattherd_forecaster.feeds import build_feeds
from wattherd_forecaster.metrics import ForecasterMetrics

log = logging.getLogger(__name__)

MAX_PRICE_MESSAGE_BYTES = 8 * 2**20
MAX_DAYS_AHEAD = 400


class Forecaster(Service):
    subscriptions = (topics.every("portfolios", "prices"),)
    period_s = 10.0
    acknowledges_after_step = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._portfolios = {portfolio.id: portfolio for portfolio in context.settings.portfolios}
        self._metrics = ForecasterMetrics(context.registry, list(self._portfolios))
        store, portfolios, on_score = context.store, self._portfolios, self._metrics.score
        self._feeds = {id: build_feeds(each) for id, each in portfolios.items()}
        self._prices = {id: PriceWatch(store, each, on_score) for id, each in portfolios.items()}
        self._areas, self._base_load = AreaWatch(store, on_score), BaseLoadWatch(store)

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        for received in inbox:
            try:
                self._take_prices(received, now)
            except InputError as refusal:
                self.refuse(received, refusal, now)
                self._metrics.refused.inc()
                log.warning(
                    "refused prices", extra={"topic": received.topic, "cause": str(refusal)}
                )
        portfolios = [id for id in self._portfolios if self._refresh_prices(id, now)]
        fleets = self._areas.refresh(now)
        self._metrics.made.labels("fleet").inc(len(fleets))
        areas = sorted({*fleets, *self._base_load.refresh(now)})
        return [
            *(announcement("portfolios", id, "forecast", now) for id in portfolios),
            *(announcement("areas", id, "forecast", now) for id in areas),
        ]

    def _refresh_prices(self, id: str, now: float) -> bool:
        """True if the portfolio has a new forecast."""
        watch, metrics = self._prices[id], self._metrics
        for feed in self._feeds[id]:
            failures = feed.failures
            feed.deliver(now, partial(self._store_fed, id, now))
            metrics.feed_failures.labels(id, feed.name).inc(feed.failures - failures)
        renewed = watch.refresh(now)
        metrics.made.labels("price").inc(renewed)
        metrics.published_until.labels(id).set(watch.published_until)
        metrics.late.labels(id).set(watch.late)
        return renewed

    def _store_fed(self, id: str, now: float, prices: Prices) -> None:
        store = self.context.store
        store.prices.put(id, with_kept_prices(store, self._portfolios[id], prices, now))

    def _take_prices(self, received: Message, now: float) -> None:
        portfolio = self._portfolios.get(topics.parse(received.topic).id)
        if portfolio is None:
            raise InputError("there is no such portfolio")
        if len(received.payload) > MAX_PRICE_MESSAGE_BYTES:
            raise InputError(f"a price message is at most {MAX_PRICE_MESSAGE_BYTES >> 20} MiB")
        listed = parse(PriceList, received.payload)
        if "currency" in listed.model_fields_set and listed.currency != portfolio.currency:
            raise InputError(f"these prices are in {listed.currency}, not {portfolio.currency}")
        prices = replace(listed.to_prices(), currency=portfolio.currency)
        if abs(prices.value).max() > PRICE_PER_MWH:
            raise InputError(f"a price is at most {PRICE_PER_MWH:,.0f} per MWh, of either sign")
        if prices.end[-1] > now + MAX_DAYS_AHEAD * DAY:
            raise InputError(f"prices may reach at most {MAX_DAYS_AHEAD} days ahead")
        self.context.store.prices.put(portfolio.id, prices, listed.kind)
