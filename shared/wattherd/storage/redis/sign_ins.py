"""Who is signed in to the operator's page: each sign-in's digest names its token's, for a time."""

import secrets

from redis import Redis

from wattherd.domain.ids import escape
from wattherd.domain.tokens import digest
from wattherd.storage.redis.keys import fleet_key
from wattherd.storage.redis.replication import replicated

PREFIX = "wh."
"""No token starts with it."""


class RedisSignInStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def begin(self, token_digest: str, lasts_s: float) -> str:
        """Returns the secret, which stands in for the token."""
        secret = PREFIX + secrets.token_urlsafe(24)
        self._redis.set(_key(digest(secret)), token_digest, px=int(lasts_s * 1000))
        return secret

    def token_digest(self, sign_in_digest: str) -> str | None:
        found = self._redis.get(_key(sign_in_digest))
        return found.decode() if found else None

    def end(self, sign_in_digest: str) -> None:
        with replicated(self._redis, key := _key(sign_in_digest)):
            self._redis.delete(key)


def _key(sign_in_digest: str) -> str:
    return fleet_key("console", "sign-in", escape(sign_in_digest))
