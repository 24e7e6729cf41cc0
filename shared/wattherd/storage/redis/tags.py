"""The tags that may start a session. OCPP compares them without regard to case."""

from collections.abc import Iterable

from redis import Redis

from wattherd.domain.tags import Tag, TagStatus, tag_status
from wattherd.storage.redis.keys import fleet_key

_TAGS = fleet_key("ocpp", "tags")
_VERSION = fleet_key("ocpp", "tags-version")
_REFUSED = fleet_key("ocpp", "tags-refused")
MAX_REFUSED = 200


class RedisTagStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, tags: Iterable[Tag]) -> None:
        with self._redis.pipeline() as transaction:
            for tag in tags:
                transaction.hset(_TAGS, tag.id.upper(), tag.model_dump_json())
                transaction.zrem(_REFUSED, tag.id.upper())
            transaction.incr(_VERSION).execute()

    def remove(self, id: str) -> bool:
        with self._redis.pipeline() as transaction:
            removed, _ = transaction.hdel(_TAGS, id.upper()).incr(_VERSION).execute()
        return bool(removed)

    def get(self, id: str) -> Tag | None:
        text = self._redis.hget(_TAGS, id.upper())
        return Tag.model_validate_json(text) if text else None

    def version(self) -> int:
        return int(self._redis.get(_VERSION) or 0)

    def all(self) -> list[Tag]:
        return [Tag.model_validate_json(text) for text in sorted(self._redis.hvals(_TAGS))]

    def authorize(self, id: str, now: float) -> TagStatus:
        """An unknown tag is listed, so that the operator need not read it off the card."""
        if tag := self.get(id):
            return tag_status(tag)
        with self._redis.pipeline() as transaction:
            transaction.zadd(_REFUSED, {id.upper(): now})
            transaction.zremrangebyrank(_REFUSED, 0, -MAX_REFUSED - 1).execute()
        return "Invalid"

    def forget_refusal(self, id: str) -> None:
        self._redis.zrem(_REFUSED, id.upper())

    def refused(self) -> dict[str, float]:
        return {id.decode(): at for id, at in self._redis.zrange(_REFUSED, 0, -1, withscores=True)}
