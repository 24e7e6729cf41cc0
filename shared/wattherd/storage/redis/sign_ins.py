"""Who is signed in to the operator's page: each sign-in's digest names its token's, for a time."""

import secrets
from typing import NamedTuple

from redis import Redis

from wattherd.domain.ids import escape
from wattherd.domain.tokens import digest
from wattherd.storage.redis.keys import fleet_key
from wattherd.storage.redis.replication import replicated

PREFIX = "wh."
"""No token starts with it."""
_INDEX = fleet_key("console", "signed-in")


class SignIn(NamedTuple):
    digest: str
    token_digest: str
    began_at: float
    left_s: float


class RedisSignInStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def begin(self, token_digest: str, lasts_s: float, now: float) -> str:
        """Returns the secret, which stands in for the token."""
        secret = PREFIX + secrets.token_urlsafe(24)
        self._redis.set(_key(digest(secret)), token_digest, px=int(lasts_s * 1000))
        self._redis.zadd(_INDEX, {digest(secret): now})
        self._redis.expire(_INDEX, int(max([lasts_s, *(s.left_s for s in self.all())])) + 1)
        return secret

    def all(self) -> list[SignIn]:
        """The newest first. Those that are over leave the index."""
        listed = [(d.decode(), at) for d, at in self._redis.zrevrange(_INDEX, 0, -1, True)]
        with self._redis.pipeline(transaction=False) as reads:
            for each, _ in listed:
                reads.get(_key(each))
                reads.pttl(_key(each))
            found = reads.execute()
        rows = list(zip(listed, found[::2], found[1::2], strict=True))
        if over := [each for (each, _), token, _ in rows if not token]:
            self._redis.zrem(_INDEX, *over)
        return [SignIn(d, token.decode(), at, ms / 1000) for (d, at), token, ms in rows if token]

    def token_digest(self, sign_in_digest: str) -> str | None:
        found = self._redis.get(_key(sign_in_digest))
        return found.decode() if found else None

    def end(self, sign_in_digest: str) -> None:
        with replicated(self._redis, key := _key(sign_in_digest)):
            self._redis.delete(key)


def _key(sign_in_digest: str) -> str:
    return fleet_key("console", "sign-in", escape(sign_in_digest))
