"""The last statement number, kept apart from the database so that an old backup repeats none."""

from redis import Redis

from wattherd.storage.redis.keys import fleet_key

_LAST_NUMBER = fleet_key("bills", "last-number")


class RedisBillNumberStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def last(self) -> int:
        return int(self._redis.get(_LAST_NUMBER) or 0)

    def put_last(self, number: int) -> None:
        self._redis.set(_LAST_NUMBER, number)
