"""The projection of the tags that may start a session, and the unknown ones that have tried."""

from redis import Redis

from wattherd.domain.tags import Tag, TagStatus, tag_status
from wattherd.storage.redis.keys import fleet_key

TAGS = fleet_key("ocpp", "tags")
VERSION = fleet_key("ocpp", "tags-version")
REFUSED = fleet_key("ocpp", "tags-refused")
MAX_REFUSED = 200


class RedisTagStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def get(self, id: str) -> Tag | None:
        text = self._redis.hget(TAGS, id.upper())
        return Tag.model_validate_json(text) if text else None

    def version(self) -> int:
        return int(self._redis.get(VERSION) or 0)

    def all(self) -> list[Tag]:
        return [Tag.model_validate_json(text) for text in sorted(self._redis.hvals(TAGS))]

    def authorize(self, id: str, now: float) -> TagStatus:
        """An unknown tag is listed, so that the operator need not read it off the card."""
        if tag := self.get(id):
            return tag_status(tag)
        with self._redis.pipeline() as transaction:
            transaction.zadd(REFUSED, {id.upper(): now})
            transaction.zremrangebyrank(REFUSED, 0, -MAX_REFUSED - 1).execute()
        return "Invalid"

    def forget_refusal(self, id: str) -> None:
        self._redis.zrem(REFUSED, id.upper())

    def refused(self) -> dict[str, float]:
        return {id.decode(): at for id, at in self._redis.zrange(REFUSED, 0, -1, withscores=True)}
