"""The commands that the dispatcher has sent to each connector, and why."""

from collections.abc import Sequence

from redis import Redis

from wattherd.control.stored_state import StoredState
from wattherd.storage.redis.keys import area_key


def states_key(area: str) -> str:
    return area_key(area, "outlets")


class RedisConnectorStateStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def get(self, area: str, connectors: Sequence[str] | None = None) -> dict[str, StoredState]:
        """All of an area's outlets, or the named ones that exist."""
        if connectors is None:
            texts = {
                id.decode(): text for id, text in self._redis.hgetall(states_key(area)).items()
            }
        else:
            found = self._redis.hmget(states_key(area), connectors) if connectors else []
            texts = dict(zip(connectors, found, strict=True))
        return {id: StoredState.decode(text) for id, text in sorted(texts.items()) if text}
