"""Temporary limits on an area's nodes."""

from redis import Redis

from wattherd.domain.grid import TemporaryLimit
from wattherd.runtime.store.connection import area_key


class LimitStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, area: str, limit: TemporaryLimit) -> None:
        """Add a limit, or replace the one with its id."""
        self._redis.hset(area_key(area, "limits"), limit.id, limit.model_dump_json())

    def remove(self, area: str, *ids: str) -> bool:
        return bool(ids and self._redis.hdel(area_key(area, "limits"), *ids))

    def get(self, area: str, now: float) -> list[TemporaryLimit]:
        """The limits that have not ended. Those that have are dropped."""
        stored = sorted(self._redis.hvals(area_key(area, "limits")))
        limits = [TemporaryLimit.model_validate_json(limit) for limit in stored]
        self.remove(area, *(limit.id for limit in limits if limit.end <= now))
        return [limit for limit in limits if limit.end > now]
