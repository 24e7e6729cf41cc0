"""An area's finished sessions, for the forecaster to learn from. Nothing here is billed."""

import json
from collections.abc import Mapping
from math import nan
from typing import Any

import numpy as np
from redis import Redis

from wattherd.domain.forecasts import HISTORY_DAYS, PastSessions
from wattherd.domain.needs import Seen
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY
from wattherd.storage.redis.keys import area_key

_COLUMNS = (
    *("id", "arrival", "departure", "energy_kwh", "max_kw"),
    *("user", "site", "station", "product", "battery_kwh", "arrival_soc"),
    *("stated_departure", "stated_energy_kwh"),
)
SITE_COLUMN = _COLUMNS.index("site")
_READ = (*_COLUMNS, "left_short")
_NEARLY_KWH = 0.25


class RedisHistoryStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, area: str, sessions: Sessions) -> None:
        """Add sessions, or replace those with the same ids."""
        if not len(sessions):
            return
        rows = list(zip(*(getattr(sessions, name).tolist() for name in _COLUMNS), strict=True))
        with self._redis.pipeline() as transaction:
            transaction.hset(area_key(area, "history"), mapping={r[0]: json.dumps(r) for r in rows})
            transaction.zadd(area_key(area, "history", "arrivals"), {r[0]: r[1] for r in rows})
            transaction.incr(area_key(area, "history", "version"))
            transaction.execute()

    def put_seen(self, area: str, seen: Mapping[str, Seen]) -> None:
        """By open session. It joins the session's row once that is put."""
        if not seen:
            return
        texts = {id: json.dumps(each[1:]) for id, each in seen.items()}
        arrivals = {id: each.arrival for id, each in seen.items()}
        with self._redis.pipeline() as transaction:
            transaction.hset(area_key(area, "history", "seen"), mapping=texts)
            transaction.zadd(area_key(area, "history", "arrivals"), arrivals, nx=True).execute()

    def get(self, area: str, since: float = -np.inf) -> PastSessions:
        """The sessions that arrived from `since` on, in order of arrival."""
        ids = self._redis.zrangebyscore(area_key(area, "history", "arrivals"), float(since), "+inf")
        stored = self._redis.hmget(area_key(area, "history"), ids) if ids else []
        rows = json.loads(b"[" + b",".join(filter(None, stored)) + b"]")
        if not rows:
            return PastSessions.like(Sessions.join([]))
        notes = self._redis.hmget(area_key(area, "history", "seen"), [row[0] for row in rows])
        seen = json.loads(b"[" + b",".join(note or b"null" for note in notes) + b"]")
        columns = zip(*map(_completed, rows, seen), strict=True)
        return PastSessions.like(PastSessions.of(**dict(zip(_READ, columns, strict=True))))

    def newest_arrival(self, area: str) -> float | None:
        newest = self._redis.zrange(area_key(area, "history", "arrivals"), -1, -1, withscores=True)
        return float(newest[0][1]) if newest else None

    def version(self, area: str) -> int:
        return int(self._redis.get(area_key(area, "history", "version")) or 0)

    def trim(self, area: str, now: float) -> None:
        arrivals = area_key(area, "history", "arrivals")
        if old := self._redis.zrangebyscore(arrivals, "-inf", now - HISTORY_DAYS * DAY):
            with self._redis.pipeline() as transaction:
                transaction.hdel(area_key(area, "history"), *old).zrem(arrivals, *old)
                transaction.hdel(area_key(area, "history", "seen"), *old).execute()


def _completed(row: list[Any], seen: list[Any] | None) -> list[Any]:
    """With `left_short`. A row from before the stated columns were kept lacks them."""
    if seen is None:
        return [*row, *[nan] * (len(_READ) - len(row))]
    departure, stated_kwh, full = seen
    met = stated_kwh is not None and row[_COLUMNS.index("energy_kwh")] > stated_kwh - _NEARLY_KWH
    return [*row[: _COLUMNS.index("stated_departure")], departure, stated_kwh, not (full or met)]
