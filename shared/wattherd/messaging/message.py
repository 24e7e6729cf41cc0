"""What travels on the bus."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pydantic import BaseModel

from wattherd.messaging import topics
from wattherd.messaging.payloads import Announcement


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class PersistentSession(NamedTuple):
    """A persistent session at the broker, which passes from one replica to the next."""

    subscriptions: Sequence[str]
    """With none, the session is ended and its mail dropped."""
    epoch: int
    """Under a new one, mail that was not yet acknowledged is delivered again."""
    wants: Callable[[Message], bool] | None = None
    """Other mail is acknowledged unread."""


def message(group: topics.Group, id: str, kind: str, payload: BaseModel) -> Message:
    return Message(topics.topic(group, id, kind), payload.model_dump_json().encode())


def announcement(group: topics.Group, id: str, kind: str, now: float) -> Message:
    return message(group, id, kind, Announcement(at=now))


@dataclass(frozen=True)
class DeadLetter:
    at: float
    topic: str
    reason: str
    payload: bytes
