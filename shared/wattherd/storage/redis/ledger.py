"""The ledger's statements, and the prices that drivers were quoted.

Per portfolio: the hashes `statements` (recent days, whole), `totals` (a year of days) and `quotes`.
"""

import json
from collections.abc import Sequence
from datetime import date, timedelta
from functools import lru_cache

from redis import Redis

from wattherd.domain.offers import Quote
from wattherd.settlement.statement import DayTotals, SessionLine, Statement
from wattherd.storage.redis.keys import portfolio_key

KEEP_TOTALS_DAYS = 400


class RedisLedgerStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, statement: Statement) -> None:
        portfolio, day = statement.totals.portfolio, str(statement.totals.day)
        with self._redis.pipeline() as transaction:
            transaction.hset(
                portfolio_key(portfolio, "statements"), day, statement.model_dump_json()
            )
            transaction.hset(
                portfolio_key(portfolio, "totals"), day, statement.totals.model_dump_json()
            )
            transaction.execute()

    def statement(self, portfolio: str, day: date) -> Statement | None:
        """The day as last settled; None once it has moved to the archive."""
        stored = self._redis.hget(portfolio_key(portfolio, "statements"), str(day))
        return None if stored is None else Statement.model_validate_json(stored)

    def session_line(self, portfolio: str, day: date, session: str) -> SessionLine | None:
        totals = self._redis.hget(portfolio_key(portfolio, "totals"), str(day))
        return _session_lines(self, portfolio, day, totals).get(session) if totals else None

    def days(self, portfolio: str) -> list[date]:
        """The days whose statement is in the store."""
        stored = self._redis.hkeys(portfolio_key(portfolio, "statements"))
        return sorted(date.fromisoformat(day.decode()) for day in stored)

    def totals(self, portfolio: str) -> list[DayTotals]:
        stored = self._redis.hvals(portfolio_key(portfolio, "totals"))
        return sorted(map(DayTotals.model_validate_json, stored), key=lambda totals: totals.day)

    def month_peak_kw(self, portfolio: str, day: date, *, base: bool = False) -> dict[str, float]:
        """Each area's peak on the earlier days of the month; with `base`, its base load's."""
        earlier = [str(day.replace(day=number)) for number in range(1, day.day)]
        stored = self._redis.hmget(portfolio_key(portfolio, "totals"), earlier) if earlier else []
        return dict(_highest_kw(tuple(filter(None, stored)), base))

    def drop(self, portfolio: str, day: date) -> None:
        """Drop an archived day's statement, and the totals that are too old."""
        self._redis.hdel(portfolio_key(portfolio, "statements"), str(day))
        key, oldest = portfolio_key(portfolio, "totals"), day - timedelta(days=KEEP_TOTALS_DAYS)
        if old := [each for each in self._redis.hkeys(key) if each.decode() < str(oldest)]:
            self._redis.hdel(key, *old)

    def put_quote(
        self, portfolio: str, session: str, price_per_mwh: float, since: float = 0.0
    ) -> None:
        """Bill what the session draws from `since` on at this price, VAT included."""
        earlier = (quote for quote in self.quotes_of(portfolio, session) if quote.since < since)
        quotes = json.dumps([*earlier, Quote(float(price_per_mwh), since)])
        self._redis.hset(portfolio_key(portfolio, "quotes"), session, quotes)

    def quotes_of(self, portfolio: str, session: str) -> tuple[Quote, ...]:
        return _quotes(self._redis.hget(portfolio_key(portfolio, "quotes"), session) or b"[]")

    def quotes(self, portfolio: str) -> dict[str, tuple[Quote, ...]]:
        stored = self._redis.hgetall(portfolio_key(portfolio, "quotes"))
        return {session.decode(): _quotes(text) for session, text in stored.items()}

    def quoted(self, portfolio: str, sessions: Sequence[str]) -> set[str]:
        """Those of `sessions` that have a quote."""
        stored = self._redis.hmget(portfolio_key(portfolio, "quotes"), sessions) if sessions else []
        return {session for session, price in zip(sessions, stored, strict=True) if price}

    def drop_quotes(self, portfolio: str, sessions: Sequence[str]) -> None:
        if sessions:
            self._redis.hdel(portfolio_key(portfolio, "quotes"), *sessions)


def _quotes(text: bytes) -> tuple[Quote, ...]:
    """A bare number is one price for the whole session."""
    stored = json.loads(text)
    return tuple(Quote(*each) for each in stored) if isinstance(stored, list) else (Quote(stored),)


@lru_cache(maxsize=10)
def _session_lines(
    ledger: RedisLedgerStore, portfolio: str, day: date, totals: bytes
) -> dict[str, SessionLine]:
    """A large fleet's statement is slow to read, and changes only along with its totals."""
    statement = ledger.statement(portfolio, day)
    return {line.session: line for line in statement.sessions} if statement else {}


@lru_cache(maxsize=8)
def _highest_kw(days: tuple[bytes, ...], base: bool) -> dict[str, float]:
    """Each re-plan asks, and earlier days seldom change."""
    peaks: dict[str, float] = {}
    for totals in map(DayTotals.model_validate_json, days):
        by_area = totals.base_peak_kw if base else totals.peak_kw
        peaks |= {area: max(kw, peaks.get(area, 0.0)) for area, kw in by_area.items()}
    return peaks
