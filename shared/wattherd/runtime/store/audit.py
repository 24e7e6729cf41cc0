"""The newest changes made through the API, and who made each."""

from typing import Any

from pydantic import BaseModel
from redis import Redis

from wattherd.domain.model import Instant
from wattherd.runtime.store.connection import fleet_key

KEY = fleet_key("console", "changes")
MAX_CHANGES = 100_000


class Change(BaseModel):
    at: Instant
    by: str
    """The token's name."""
    token_id: str | None = None
    role: str
    action: str
    path: str = ""
    body: Any = None
    """What was asked."""


class AuditStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, change: Change) -> None:
        with self._redis.pipeline() as transaction:
            transaction.lpush(KEY, change.model_dump_json())
            transaction.ltrim(KEY, 0, MAX_CHANGES - 1).execute()

    def newest(self, offset: int, count: int) -> tuple[list[Change], int]:
        """Some of them, and how many there are."""
        with self._redis.pipeline() as transaction:
            texts, total = transaction.lrange(KEY, offset, offset + count - 1).llen(KEY).execute()
        return [Change.model_validate_json(text) for text in texts], total
