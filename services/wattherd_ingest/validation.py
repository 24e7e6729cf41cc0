"""Turns payloads into messages, or says why not."""

from pydantic import ValidationError

from wattherd.domain.ids import is_identifier
from wattherd.domain.model import explain
from wattherd.domain.time import DAY
from wattherd.messaging.message import Model
from wattherd.messaging.payloads import (
    MAX_CHARGER_MESSAGE_BYTES,
    REPLAY_DAYS,
    Ack,
    ChargerMessage,
    Event,
    Status,
    Telemetry,
)

CHARGER_KINDS: dict[str, type[ChargerMessage]] = {
    "event": Event,
    "telemetry": Telemetry,
    "status": Status,
    "ack": Ack,
}
REASONS = ("oversized", "malformed", "unknown", "stale")


class InvalidMessageError(Exception):
    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason


def read_charger(charger: str, kind: str, payload: bytes, now: float) -> ChargerMessage:
    if not is_identifier(charger):
        raise InvalidMessageError("malformed", "a charger's id has 1 to 64 printable characters")
    said: ChargerMessage = read_payload(CHARGER_KINDS[kind], payload)
    if not isinstance(said, Ack) and said.at < now - REPLAY_DAYS * DAY:
        raise InvalidMessageError(
            "stale", f"its time is over {REPLAY_DAYS} days ago; check the clock"
        )
    return said


def check_size(payload: bytes) -> None:
    if (size := len(payload)) > MAX_CHARGER_MESSAGE_BYTES:
        raise InvalidMessageError("oversized", f"{size} bytes, over {MAX_CHARGER_MESSAGE_BYTES}")


def read_payload(model: type[Model], payload: bytes) -> Model:
    check_size(payload)
    try:
        payload.decode()
        return model.model_validate_json(payload)
    except UnicodeDecodeError:
        raise InvalidMessageError("malformed", "not UTF-8") from None
    except ValidationError as error:
        raise InvalidMessageError("malformed", explain(error)) from None
