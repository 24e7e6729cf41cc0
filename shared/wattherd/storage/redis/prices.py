"""A portfolio's published prices."""

import numpy as np
from redis import Redis

from wattherd.domain.series import Prices
from wattherd.domain.time import DAY
from wattherd.messaging.payloads import PriceKind
from wattherd.storage.redis.keys import portfolio_key
from wattherd.storage.redis.series import get_series, put_series

KEEP_DAYS = 800


class RedisPriceStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, portfolio: str, prices: Prices, kind: PriceKind = "day-ahead") -> bool:
        """Store prices in place of those that they overlap. False if nothing was new."""
        if len(prices):
            self._redis.set(portfolio_key(portfolio, "prices", "currency"), prices.currency)
        key = portfolio_key(portfolio, "prices", kind)
        return put_series(self._redis, key, prices, portfolio_key(portfolio, "prices", "version"))

    def get(
        self,
        portfolio: str,
        start: float = -np.inf,
        end: float = np.inf,
        kind: PriceKind = "day-ahead",
    ) -> Prices:
        """The intervals that overlap `start` to `end`."""
        found = get_series(self._redis, portfolio_key(portfolio, "prices", kind), start, end)
        currency = self._redis.get(portfolio_key(portfolio, "prices", "currency")) or b"EUR"
        return Prices(found.start, found.end, found.value, currency.decode())

    def version(self, portfolio: str) -> int:
        """Rises whenever prices of any kind change."""
        return int(self._redis.get(portfolio_key(portfolio, "prices", "version")) or 0)

    def trim(self, portfolio: str, now: float) -> None:
        for kind in ("day-ahead", "short", "long"):
            key = portfolio_key(portfolio, "prices", kind)
            self._redis.zremrangebyscore(key, "-inf", now - KEEP_DAYS * DAY)
