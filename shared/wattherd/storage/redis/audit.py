"""The newest changes made through the API, and who made each."""

from redis import Redis

from wattherd.domain.audit import AuditEntry
from wattherd.storage.redis.keys import fleet_key

KEY = fleet_key("console", "changes")
MAX_CHANGES = 100_000


class RedisAuditStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, change: AuditEntry) -> None:
        with self._redis.pipeline() as transaction:
            transaction.lpush(KEY, change.model_dump_json())
            transaction.ltrim(KEY, 0, MAX_CHANGES - 1).execute()

    def newest(self, offset: int, count: int) -> tuple[list[AuditEntry], int]:
        """Some of them, and how many there are."""
        with self._redis.pipeline() as transaction:
            texts, total = transaction.lrange(KEY, offset, offset + count - 1).llen(KEY).execute()
        return [AuditEntry.model_validate_json(text) for text in texts], total
