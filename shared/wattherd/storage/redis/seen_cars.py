"""What the dispatcher has seen each car use. It reads `states`, and skips the commands there."""

from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import TypeAdapter
from redis import Redis

from wattherd.domain.ids import connector_id, session_id
from wattherd.domain.model import json_reader
from wattherd.domain.needs import LiveSession
from wattherd.storage.redis.connector_states import states_key


@dataclass(frozen=True)
class SeenCar:
    """These fields of a `StoredOutlet`. Parsing them all is a quarter of a re-plan's work."""

    session: str | None
    car_phases: int | None
    car_kw: float | None


_SEEN = TypeAdapter(SeenCar)
_read_seen = json_reader(_SEEN)


def seen_cars(redis: Redis, area: str, sessions: Sequence[LiveSession]) -> dict[str, SeenCar]:
    """By session, for those that the dispatcher knows."""
    connectors = [connector_id(session.charger, session.connector) for session in sessions]
    texts = redis.hmget(states_key(area), connectors) if connectors else []
    found = {}
    for session, text in zip(sessions, texts, strict=True):
        seen = _read_seen(text) if text else None
        if seen and seen.session and session_id(session.charger, seen.session) == session.id:
            found[session.id] = seen
    return found
