"""The newest changes, and who made each."""

from collections.abc import Callable

from redis import Redis

from wattherd.domain.audit import AuditEntry
from wattherd.storage.redis.keys import fleet_key

_KEY = fleet_key("console", "changes")
MAX_CHANGES = 100_000

# By its text, since new entries shift the indexes.
_REPLACE = """
local index = redis.call('LPOS', KEYS[1], ARGV[1])
if index then redis.call('LSET', KEYS[1], index, ARGV[2]) end
"""


class RedisAuditStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, change: AuditEntry) -> None:
        with self._redis.pipeline() as transaction:
            transaction.lpush(_KEY, change.model_dump_json())
            transaction.ltrim(_KEY, 0, MAX_CHANGES - 1).execute()

    def newest(self, offset: int, count: int) -> tuple[list[AuditEntry], int]:
        """Some of them, and how many there are."""
        with self._redis.pipeline() as transaction:
            texts, total = transaction.lrange(_KEY, offset, offset + count - 1).llen(_KEY).execute()
        return [AuditEntry.model_validate_json(text) for text in texts], total

    def redact(self, redacted: Callable[[AuditEntry], AuditEntry]) -> None:
        for text in self._redis.lrange(_KEY, 0, -1):
            entry = AuditEntry.model_validate_json(text)
            if (without := redacted(entry)) != entry:
                self._redis.eval(_REPLACE, 1, _KEY, text, without.model_dump_json())
