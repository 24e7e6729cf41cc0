"""Takes in prices, and publishes forecasts of prices, of each area's fleet and of its drivers."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from pydantic import ValidationError

from wattherd.domain.errors import InputError
from wattherd.domain.model import explain
from wattherd.domain.time import DAY
from wattherd.files.limits import PRICE_PER_MWH
from wattherd.messaging import topics
from wattherd.messaging.message import DeadLetter, Message, announcement
from wattherd.messaging.payloads import PriceList
from wattherd.runtime.service import Context, Service
from wattherd_forecaster.areas import AreaWatch
from wattherd_forecaster.base_load import BaseLoadWatch
from wattherd_forecaster.metrics import ForecasterMetrics
from wattherd_forecaster.portfolios import PriceWatch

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
        self._prices, self._dead_letters = context.store.prices, context.store.dead_letters
        self._metrics = ForecasterMetrics(context.registry, list(self._portfolios))
        self._price_watches = {
            id: PriceWatch(context, portfolio, self._metrics)
            for id, portfolio in self._portfolios.items()
        }
        self._areas = AreaWatch(context, self._metrics)
        self._base_load = BaseLoadWatch(context)

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        for received in inbox:
            try:
                self._take_prices(received, now)
            except InputError as refusal:
                self._dead_letters.put(
                    [DeadLetter(now, received.topic, str(refusal), received.payload)]
                )
                self._metrics.refused.inc()
                log.warning(
                    "refused prices", extra={"topic": received.topic, "cause": str(refusal)}
                )
        portfolios = [id for id, watch in self._price_watches.items() if watch.refresh(now)]
        areas = sorted({*self._areas.refresh(now), *self._base_load.refresh(now)})
        return [
            *(announcement("portfolios", id, "forecast", now) for id in portfolios),
            *(announcement("areas", id, "forecast", now) for id in areas),
        ]

    def _take_prices(self, received: Message, now: float) -> None:
        portfolio = self._portfolios.get(topics.parse(received.topic).id)
        if portfolio is None:
            raise InputError("there is no such portfolio")
        if len(received.payload) > MAX_PRICE_MESSAGE_BYTES:
            raise InputError(f"a price message is at most {MAX_PRICE_MESSAGE_BYTES >> 20} MiB")
        try:
            listed = PriceList.model_validate_json(received.payload)
        except ValidationError as error:
            raise InputError(explain(error)) from None
        if "currency" in listed.model_fields_set and listed.currency != portfolio.currency:
            raise InputError(f"these prices are in {listed.currency}, not {portfolio.currency}")
        prices = replace(listed.to_prices(), currency=portfolio.currency)
        if abs(prices.value).max() > PRICE_PER_MWH:
            raise InputError(f"a price is at most {PRICE_PER_MWH:,.0f} per MWh, of either sign")
        if prices.end[-1] > now + MAX_DAYS_AHEAD * DAY:
            raise InputError(f"prices may reach at most {MAX_DAYS_AHEAD} days ahead")
        self._prices.put(portfolio.id, prices, listed.kind)
