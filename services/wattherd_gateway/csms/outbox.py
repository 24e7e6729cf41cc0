"""Session events on their way to ingest: resent until the receipt comes."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.messaging.payloads import Event
from wattherd_gateway.csms.stamps import OLDEST_S

FIRST_RETRY_S = 2.0
LAST_RETRY_S = 60.0


@dataclass(slots=True)
class _Pending:
    event: Event
    retry_s: float = FIRST_RETRY_S
    due: float = 0.0


class Outbox:
    def __init__(self, publish: Callable[[Message], None]) -> None:
        self._publish = publish
        self._pending: dict[tuple[str, str], _Pending] = {}
        self._done: list[tuple[str, str]] = []

    def __len__(self) -> int:
        return len(self._pending)

    def __contains__(self, key: tuple[str, str]) -> bool:
        return key in self._pending

    def send(self, charger: str, event: Event) -> None:
        self._send(charger, self._pending.setdefault((charger, event.id), _Pending(event)))

    def receipt(self, charger: str, id: str) -> None:
        if self._pending.pop((charger, id), None):
            self._done.append((charger, id))

    def resend(self, now: float) -> None:
        for (charger, id), pending in list(self._pending.items()):
            if pending.event.at < now - OLDEST_S:
                # Too old for ingest to accept.
                self.receipt(charger, id)
            elif pending.due <= time.monotonic():
                pending.retry_s = min(2 * pending.retry_s, LAST_RETRY_S)
                self._send(charger, pending)

    def drain_done(self) -> list[tuple[str, str]]:
        done, self._done = self._done, []
        return done

    def _send(self, charger: str, pending: _Pending) -> None:
        pending.due = time.monotonic() + pending.retry_s
        # What a need leaves unset must stay unset, or it would erase what the driver said.
        payload = pending.event.model_dump_json(exclude_unset=True).encode()
        self._publish(Message(topics.topic("chargers", charger, "event"), payload))
