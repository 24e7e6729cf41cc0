"""Plays the power exchange: publishes each day's prices around 13:00 on the day before."""

from datetime import date, time, timedelta

from wattherd.domain.series import Prices
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day, local_instant
from wattherd.runtime.messages import PriceList
from wattherd.runtime.service import Message, message
from wattherd.simulation import synthetic

RESULTS_AT = time(12, 55)
PAST_DAYS = 28


class Exchange:
    def __init__(self, portfolio: Portfolio, prices: Prices | None, seed: int) -> None:
        self._portfolio, self._prices, self._seed = portfolio, prices, seed
        self._published: date | None = None

    def publish(self, now: float) -> list[Message]:
        zone = self._portfolio.timezone
        today = local_day(now, zone)
        last = today + timedelta(days=int(now >= local_instant(today, zone, RESULTS_AT)))
        if last == self._published:
            return []
        first = self._published or today - timedelta(days=PAST_DAYS)
        self._published = last
        prices = self._prices or synthetic.prices(first, last, zone, self._seed)
        end = local_instant(last + timedelta(days=1), zone)
        if not len(due := prices.between(local_instant(first, zone), end)):
            return []
        price_list = PriceList.of(due).model_copy(update={"currency": self._portfolio.currency})
        return [message("portfolios", self._portfolio.id, "prices", price_list)]
