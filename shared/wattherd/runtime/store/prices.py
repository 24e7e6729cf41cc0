"""A portfolio's published prices."""

import numpy as np
from redis import Redis

from wattherd.domain.series import Prices
from wattherd.domain.time import DAY
from wattherd.runtime.messages import PriceKind
from wattherd.runtime.store.connection import portfolio_key

KEEP_DAYS = 800


class PriceStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, portfolio: str, prices: Prices, kind: PriceKind = "day-ahead") -> bool:
        """Store prices in place of those that they overlap. False if nothing was new."""
        if not len(prices):
            return False
        key = portfolio_key(portfolio, "prices", kind)
        held = self.get(portfolio, prices.start[0], prices.end[-1], kind)
        held_rows, rows = _rows(held), _rows(prices)
        if rows.keys() <= held_rows.keys():
            return False
        after = np.minimum(np.searchsorted(prices.end, held.start, "right"), len(prices) - 1)
        overlapped = prices.start[after] < held.end
        stale = [row for row, gone in zip(held_rows, overlapped, strict=True) if gone]
        with self._redis.pipeline() as transaction:
            if stale:
                transaction.zrem(key, *stale)
            transaction.zadd(key, rows)
            transaction.set(portfolio_key(portfolio, "prices", "currency"), prices.currency)
            transaction.incr(portfolio_key(portfolio, "prices", "version"))
            transaction.execute()
        return True

    def get(
        self,
        portfolio: str,
        start: float = -np.inf,
        end: float = np.inf,
        kind: PriceKind = "day-ahead",
    ) -> Prices:
        """The intervals that overlap `start` to `end`."""
        key = portfolio_key(portfolio, "prices", kind)
        with self._redis.pipeline(transaction=False) as reads:
            reads.zrangebyscore(key, float(start) - 2 * DAY, float(end))
            rows, currency = reads.get(portfolio_key(portfolio, "prices", "currency")).execute()
        table = np.array([row.split() for row in rows], dtype=np.float64).reshape(-1, 3)
        prices = Prices(table[:, 0], table[:, 1], table[:, 2], (currency or b"EUR").decode())
        return prices.between(start, end)

    def version(self, portfolio: str) -> int:
        """Rises whenever prices of any kind change."""
        return int(self._redis.get(portfolio_key(portfolio, "prices", "version")) or 0)

    def trim(self, portfolio: str, now: float) -> None:
        for kind in ("day-ahead", "short", "long"):
            key = portfolio_key(portfolio, "prices", kind)
            self._redis.zremrangebyscore(key, "-inf", now - KEEP_DAYS * DAY)


def _rows(prices: Prices) -> dict[str, float]:
    columns = (prices.start.tolist(), prices.end.tolist(), prices.value.tolist())
    return {f"{s:.0f} {e:.0f} {float(price)!r}": s for s, e, price in zip(*columns, strict=True)}
