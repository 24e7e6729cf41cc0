"""What travels on the bus."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from pydantic import BaseModel

from wattherd.domain.model import explained
from wattherd.messaging import topics
from wattherd.messaging.payloads import Announcement

Model = TypeVar("Model", bound=BaseModel)


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class PersistentSession(NamedTuple):
    """A persistent session at the broker, which passes from one replica to the next."""

    subscriptions: Sequence[str]
    """With none, the session is ended and its messages dropped."""
    epoch: int
    """Under a new one, messages that were not yet acknowledged are delivered again."""
    wants: Callable[[Message], bool] | None = None
    """Other messages are acknowledged unread."""


def parse(model: type[Model], payload: bytes) -> Model:
    """Raises `InputError` with the cause."""
    with explained():
        return model.model_validate_json(payload)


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
