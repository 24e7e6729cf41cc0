"""A service's side of a run in lockstep: it steps when told to, and reports what it sent."""

import json
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from wattherd.domain.time import Clock
from wattherd.messaging import topics
from wattherd.messaging.bus import Bus
from wattherd.messaging.message import Message
from wattherd.runtime.clock import set_clock
from wattherd.runtime.service import Service

TURN_TIMEOUT_S = 300.0

Step = Callable[[float, Sequence[Message]], list[Message]]


@dataclass(frozen=True)
class TurnReport:
    subscriptions: Sequence[str]
    published: Sequence[str]
    """One topic of each kind that the service has published since its last report."""
    frames_sent: int
    frames_handled: int


class Turns:
    def __init__(self, name: str, clock: Clock) -> None:
        self.topic = topics.topic("clock", name, "turn")
        self._report_topic = topics.topic("clock", name, "done")
        self._clock = clock
        self._published: dict[tuple[str, str], str] = {}
        self._lock = threading.Lock()

    def attach(self, service: Service, bus: Bus) -> None:
        self._service, self._bus = service, bus

    def publish(self, message: Message) -> None:
        address = topics.parse(message.topic)
        with self._lock:
            self._published[address.group, address.kind] = message.topic
            self._bus.publish(message)

    def take(self, received: list[Message], step: Step) -> list[Message]:
        """Step if the turn has come. Returns the messages that must wait for a later turn."""
        place = next((i for i, message in enumerate(received) if message.topic == self.topic), None)
        if place is None:
            return received
        instant, _, only_time = received[place].payload.partition(b" ")
        set_clock(self._clock, float(instant))
        if only_time:
            self._bus.publish(Message(self._report_topic, b"{}"))
            return self.take(received[:place] + received[place + 1 :], step)
        for message in step(self._clock.now(), received[:place]):
            self.publish(message)
        # Frames first: whatever a handled frame published is then in this report.
        frames = self._service.frames()
        with self._lock:
            published, self._published = list(self._published.values()), {}
        self._bus.flush(TURN_TIMEOUT_S)
        report = TurnReport(list(self._service.subscriptions), published, *frames)
        self._bus.publish(Message(self._report_topic, json.dumps(vars(report)).encode()))
        return received[place + 1 :]
