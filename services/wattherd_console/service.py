"""The HTTP API, the operator's page and the driver's page."""

from collections.abc import Sequence

from wattherd.runtime.service import Message, Service


class Console(Service):
    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        return []
