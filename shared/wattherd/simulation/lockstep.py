"""A clock that moves only when every published message has been consumed.

A coordinator gives the services turns, one at a time, through the broker. A service reports back
only after the broker has all that it published, so the next turn queues behind those messages.
The order of turns is fixed, so the result does not depend on the machine's speed.
"""

import json
import time
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.client import topic_matches_sub

from wattherd.domain.errors import SetupError
from wattherd.messaging import topics
from wattherd.messaging.bus.manual import ManualBus
from wattherd.messaging.message import Message
from wattherd.runtime.turns import TURN_TIMEOUT_S, TurnReport


class LockstepCoordinator:
    """Moves the clock of services that are running. `check` raises if one has died."""

    def __init__(self, mqtt_url: str, services: Sequence[str], check: Callable[[], None]) -> None:
        self._order = services
        self._check = check
        self._reports: dict[str, TurnReport] = {}
        reports = [topics.every("clock", "done")]
        self._bus = ManualBus(mqtt_url, "wattherd-coordinator", reports, persistent=False)
        while not self._bus.connected:
            self._bus.receive(0.05)
            check()

    def close(self) -> None:
        self._bus.close()

    def advance(self, instant: float) -> None:
        """Set every clock, and return once the services have nothing more to say."""
        waiting = set(self._order)
        deadline = time.monotonic() + TURN_TIMEOUT_S
        # A frame waits for no turn, so whoever may receive one is told the time beforehand.
        for name in self._linked():
            self._ask(name, f"{instant!r} only", deadline)
        name = ""
        while waiting:
            # A service that waits for frames must not keep their other end from its turn.
            others = waiting & self._linked() - {name}
            name = min(waiting - {name} if others else waiting, key=self._order.index)
            waiting.remove(name)
            before = self._reports.get(name)
            report = self._reports[name] = TurnReport(**self._ask(name, repr(instant), deadline))
            waiting |= self._readers(report.published)
            moved = before is None or _frames(before) != _frames(report)
            # Counts taken at different moments can balance by chance, so all are taken again.
            if moved or (not waiting & self._linked() and self._frames_under_way()):
                waiting |= self._linked()
            if time.monotonic() > deadline:
                raise SetupError(f"the services did not come to rest in {TURN_TIMEOUT_S:.0f} s")

    def _linked(self) -> set[str]:
        return {name for name, report in self._reports.items() if any(_frames(report))}

    def _frames_under_way(self) -> bool:
        return sum(r.frames_sent - r.frames_handled for r in self._reports.values()) != 0

    def _readers(self, published: Sequence[str]) -> set[str]:
        return {
            name
            for name, report in self._reports.items()
            if any(topic_matches_sub(s, t) for s in report.subscriptions for t in published)
        }

    def _ask(self, name: str, turn: str, deadline: float) -> Any:
        self._bus.publish(Message(topics.topic("clock", name, "turn"), turn.encode()))
        while time.monotonic() < deadline:
            for message in self._bus.receive(0.2):
                self._bus.acknowledge()
                return json.loads(message.payload)
            self._check()
        raise SetupError(f"the {name} service did not finish a step in {TURN_TIMEOUT_S:.0f} s")


def _frames(report: TurnReport) -> tuple[int, int]:
    return report.frames_sent, report.frames_handled
