"""An area's finished sessions, for the forecaster to learn from. Nothing here is billed."""

import json

import numpy as np
from redis import Redis

from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY
from wattherd.runtime.store.connection import area_key

KEEP_DAYS = 400

_COLUMNS = (
    *("id", "arrival", "departure", "energy_kwh", "max_kw"),
    *("user", "site", "station", "product", "battery_kwh", "arrival_soc"),
)


class HistoryStore:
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

    def get(self, area: str, since: float = -np.inf) -> Sessions:
        """The sessions that arrived from `since` on, in order of arrival."""
        ids = self._redis.zrangebyscore(area_key(area, "history", "arrivals"), float(since), "+inf")
        stored = self._redis.hmget(area_key(area, "history"), ids) if ids else []
        rows = json.loads(b"[" + b",".join(filter(None, stored)) + b"]")
        if not rows:
            return Sessions.join([])
        return Sessions.of(**dict(zip(_COLUMNS, zip(*rows, strict=True), strict=True)))

    def version(self, area: str) -> int:
        return int(self._redis.get(area_key(area, "history", "version")) or 0)

    def trim(self, area: str, now: float) -> None:
        arrivals = area_key(area, "history", "arrivals")
        if old := self._redis.zrangebyscore(arrivals, "-inf", now - KEEP_DAYS * DAY):
            with self._redis.pipeline() as transaction:
                transaction.hdel(area_key(area, "history"), *old).zrem(arrivals, *old).execute()
