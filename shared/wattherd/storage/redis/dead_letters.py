"""The newest messages that were refused, each with its reason."""

from collections.abc import Callable, Iterable

from redis import Redis

from wattherd.messaging.message import DeadLetter
from wattherd.messaging.payloads import MAX_CHARGER_MESSAGE_BYTES
from wattherd.storage.redis.keys import fleet_key

KEY = fleet_key("dead-letters")
MAX_LETTERS = 1000


class RedisDeadLetterStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, letters: Iterable[DeadLetter]) -> None:
        with self._redis.pipeline(transaction=False) as writes:
            for letter in letters:
                writes.xadd(
                    KEY,
                    {
                        "at": letter.at,
                        "topic": letter.topic[:1024],
                        "reason": letter.reason[:1024],
                        "payload": letter.payload[:MAX_CHARGER_MESSAGE_BYTES],
                    },
                    maxlen=MAX_LETTERS,
                    approximate=False,
                )
            writes.execute()

    def newest(self, count: int = MAX_LETTERS) -> list[DeadLetter]:
        return [
            DeadLetter(float(f[b"at"]), f[b"topic"].decode(), f[b"reason"].decode(), f[b"payload"])
            for _, f in self._redis.xrevrange(KEY, count=count)
        ]

    def erase(self, names_them: Callable[[bytes], bool]) -> None:
        """Drop those whose payload names a person."""
        for id, letter in self._redis.xrange(KEY):
            if names_them(letter[b"payload"]):
                self._redis.xdel(KEY, id)
