"""What days and sessions are settled under.

Per portfolio, the hash `terms`: by the first day on which they hold. For the fleet, the hash
`layout`, and `renaming` while a rename is under way.
"""

from collections.abc import Callable, Mapping
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

from redis import Redis

from wattherd.domain.ids import digest, unescape
from wattherd.settlement.layout import Layout
from wattherd.settlement.renames import Rename
from wattherd.settlement.terms import Terms
from wattherd.storage.redis.keys import area_key, fleet_key, portfolio_key
from wattherd.storage.redis.ledger import KEEP_TOTALS_DAYS

LAYOUT = fleet_key("layout")
RENAMING = fleet_key("renaming")


class RedisTermsStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._layout: tuple[bytes | None, Layout | None] = None, None

    def starts(self, portfolio: str) -> list[date]:
        """The days from which its terms are new, in order."""
        stored = self._redis.hkeys(portfolio_key(portfolio, "terms"))
        return sorted(date.fromisoformat(day.decode()) for day in stored)

    def on(self, portfolio: str, day: date) -> Terms | None:
        """None before the first."""
        while starts := [start for start in self.starts(portfolio) if start <= day]:
            if stored := self._redis.hget(portfolio_key(portfolio, "terms"), str(starts[-1])):
                return _parse(stored)
        return None

    def put(self, terms: Mapping[date, Terms], *, only: bool = False) -> None:
        """One portfolio's, in place of all later ones; with `only`, of the earlier ones too."""
        since, texts = min(terms), {str(day): each.as_json() for day, each in terms.items()}
        portfolio = terms[since].portfolio.id
        key, starts = portfolio_key(portfolio, "terms"), self.starts(portfolio)
        too_old = [day for day in starts if day < since - timedelta(KEEP_TOTALS_DAYS)][:-1]
        with self._redis.pipeline() as transaction:
            if gone := [str(day) for day in starts if only or day > since or day in too_old]:
                transaction.hdel(key, *gone)
            transaction.hset(key, mapping=texts).execute()

    def layout(self) -> Layout | None:
        """None until a ledger has run. Read again only after a change."""
        known = self._layout
        if self._redis.hget(LAYOUT, "digest") != known[0]:
            stamp, text = self._redis.hmget(LAYOUT, ["digest", "json"])
            self._layout = known = stamp, Layout.model_validate_json(text) if text else None
        return known[1]

    def change_layout(self, change: Callable[[Layout | None], Layout | None]) -> None:
        """`change` is called again if somebody else gets in between."""

        def attempt(transaction: Any) -> None:
            before = self.layout()
            after = change(before)
            transaction.multi()
            if after is not None and after != before:
                text = after.model_dump_json()
                transaction.hset(LAYOUT, mapping={"digest": digest(text), "json": text})

        self._redis.transaction(attempt, LAYOUT)

    def renaming(self) -> Rename | None:
        """One that has begun and not finished."""
        stored = self._redis.get(RENAMING)
        return None if stored is None else Rename.model_validate_json(stored)

    def put_renaming(self, rename: Rename | None) -> None:
        if rename is None:
            self._redis.delete(RENAMING)
        else:
            self._redis.set(RENAMING, rename.model_dump_json())

    def stored_areas(self) -> list[str]:
        """Those that a charger has reported in. It walks all keys."""
        return self._names(area_key("", "changed", "connectors"))

    def stored_portfolios(self) -> list[str]:
        """Those with a settled day. It walks all keys."""
        return self._names(portfolio_key("", "totals"))

    def _names(self, nameless_key: str) -> list[str]:
        start, brace, end = nameless_key.partition("}")
        keys = self._redis.scan_iter(f"{start}*{brace}{end}", count=1000)
        return sorted({unescape(key.decode()[len(start) :].partition("}")[0]) for key in keys})


@lru_cache(maxsize=16)
def _parse(text: bytes) -> Terms:
    return Terms.model_validate_json(text)
