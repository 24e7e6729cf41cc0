"""The faults that a drill orders for the simulator's side of the network."""

import random
from collections.abc import Callable
from math import inf

from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.simulation.drill.orders import Order

LONGEST_DELAY_S = 400.0


class OrderedFaults:
    """Stands between the native chargers and the broker. With no order it changes nothing."""

    def __init__(self, publish: Callable[[Message], None], seed: int) -> None:
        self._publish, self._rng = publish, random.Random(seed)
        self._now = -inf
        self._orders: dict[str, Order] = {}
        self._outgoing: list[tuple[float, Message]] = []
        self._incoming: list[tuple[float, Message]] = []

    def take(self, order: Order) -> None:
        self._orders[order.kind] = order

    def is_on(self, kind: str) -> bool:
        return kind in self._orders and self._now < self._orders[kind].until

    def send(self, message: Message) -> None:
        for due in self._arrivals(message):
            if due <= self._now:
                self._publish(message)
            else:
                self._outgoing.append((due, message))

    def deliver(self, inbox: list[Message], now: float) -> list[Message]:
        """Sends the backlog that is due, and returns the messages that reach the chargers now."""
        self._now = now
        for message in _take_due(self._outgoing, now):
            self._publish(message)
        self._incoming += [
            (due, received) for received in inbox for due in self._arrivals(received)
        ]
        return _take_due(self._incoming, now)

    def _arrivals(self, message: Message) -> list[float]:
        if self.is_on("cut-off"):
            order = self._orders["cut-off"]
            if topics.parse(message.topic).id in order.chargers:
                return [order.until]
        if self.is_on("scramble"):
            copies = range(self._rng.randint(1, 3))
            return [self._now + self._rng.uniform(0, LONGEST_DELAY_S) for _ in copies]
        return [self._now]


def _take_due(held: list[tuple[float, Message]], now: float) -> list[Message]:
    due = [message for at, message in held if at <= now]
    held[:] = [(at, message) for at, message in held if at > now]
    return due
