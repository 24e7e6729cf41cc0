"""The last statement number that was issued, and the lock under which it rises."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis import Redis
from redis.exceptions import LockError

from wattherd.domain.errors import SetupError
from wattherd.storage.redis.keys import fleet_key

_LAST_NUMBER = fleet_key("bills", "last-number")
_LOCK = fleet_key("bills", "lock")
_LOCK_S = 900
_LOCK_WAIT_S = 10


class RedisBillNumberStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def last(self) -> int:
        return int(self._redis.get(_LAST_NUMBER) or 0)

    def put_last(self, number: int) -> None:
        self._redis.set(_LAST_NUMBER, number)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """One closing or erasure at a time."""
        lock = self._redis.lock(_LOCK, timeout=_LOCK_S, blocking_timeout=_LOCK_WAIT_S)
        if not lock.acquire():
            raise SetupError(
                "a month is being closed or a driver erased; "
                f"if that was cut short, try again in {_LOCK_S // 60} minutes"
            )
        try:
            yield
        finally:
            with suppress(LockError):
                lock.release()
