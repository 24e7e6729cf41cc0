"""Plays the power exchange: publishes each day's prices around 13:00 on the day before."""

from dataclasses import dataclass
from datetime import time, timedelta
from math import inf

from wattherd.domain.series import Prices
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import HOUR, QUARTER_HOUR, local_day, local_instant
from wattherd.messaging.message import Message, message
from wattherd.messaging.payloads import PriceList
from wattherd.simulation import synthetic

RESULTS_AT = time(12, 55)
PAST_DAYS = 28


@dataclass
class Exchange:
    portfolio: Portfolio
    prices: Prices | None
    """None for synthetic ones."""
    seed: int
    repeat_s: float = inf
    """The broker keeps nothing for a forecaster that has never subscribed."""
    by_the_hour: bool = False
    """Each hour's price comes just before it, so that a drill's short outage is felt."""
    _published: tuple[float, float] | None = None

    def publish(self, now: float) -> list[Message]:
        zone = self.portfolio.market_timezone
        today = local_day(now, zone)
        last = today + timedelta(days=int(now >= local_instant(today, zone, RESULTS_AT)))
        end = local_instant(last + timedelta(days=1), zone)
        if self.by_the_hour:
            end = ((now + QUARTER_HOUR) // HOUR + 1) * HOUR
        if self._published == (end, now // self.repeat_s):
            return []
        self._published = end, now // self.repeat_s
        first = today - timedelta(days=PAST_DAYS)
        prices = self.prices or synthetic.prices(first, last, zone, self.seed)
        if not len(due := prices.between(local_instant(first, zone), end)):
            return []
        price_list = PriceList.of(due).model_copy(update={"currency": self.portfolio.currency})
        return [message("portfolios", self.portfolio.id, "prices", price_list)]
