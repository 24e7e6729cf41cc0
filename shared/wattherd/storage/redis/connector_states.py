"""The commands that the dispatcher has sent to each connector, and why."""

from collections.abc import Mapping, Sequence

from redis import Redis

from wattherd.control.stored_state import StoredState
from wattherd.storage.redis.keys import area_key
from wattherd.storage.redis.leases import LeaseLostError, Leases
from wattherd.storage.redis.replication import replicated


def states_key(area: str) -> str:
    return area_key(area, "outlets")


class RedisConnectorStateStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._decoded: dict[str, dict[bytes, StoredState]] = {}

    def get(self, area: str, connectors: Sequence[str] | None = None) -> dict[str, StoredState]:
        """All of an area's states, or the named ones that exist.

        Reading a whole area again decodes only the states that have changed.
        """
        if connectors is not None:
            found = self._redis.hmget(states_key(area), connectors) if connectors else []
            pairs = sorted(zip(connectors, found, strict=True))
            return {id: StoredState.decode(text) for id, text in pairs if text}
        texts, known = self._redis.hgetall(states_key(area)), self._decoded.get(area, {})
        decoded = {text: known.get(text) or StoredState.decode(text) for text in texts.values()}
        self._decoded[area] = decoded
        return {id.decode(): decoded[text] for id, text in sorted(texts.items())}

    def take_over(self, area: str) -> dict[str, StoredState]:
        """For a dispatcher, which sends again what was stored but may never have replicated."""
        with replicated(self._redis, states_key(area)):
            return self.get(area)

    def put(
        self, area: str, states: Mapping[str, StoredState], gone: Sequence[str], leases: Leases
    ) -> None:
        """Raises `LeaseLostError`, and writes nothing, if the area is no longer ours."""
        texts = {id: state.encode() for id, state in states.items()}
        if (texts or gone) and not leases.write(area, states_key(area), texts, gone):
            raise LeaseLostError
