"""A connection of the service's own, and one more for each persistent session that it holds."""

import selectors
import time
from collections.abc import Callable, Mapping, Sequence

from wattherd.messaging.bus import Broker
from wattherd.messaging.bus.manual import ManualBus, serve_sockets
from wattherd.messaging.message import Message, PersistentSession

TEND_S = 0.1
TEND_BUDGET_S = 0.5
"""Connections that are still to be made after this wait, so that steps and leases go on."""


class PersistentBus:
    def __init__(
        self,
        url: str,
        own_id: str,
        subscriptions: Sequence[str],
        client_id: Callable[[str], str],
    ) -> None:
        """`client_id` gives a session's client id. `subscriptions` go to the session named ""."""
        self._broker, self._client_id = Broker.at(url), client_id
        self._selector = selectors.DefaultSelector()
        self._own = ManualBus(
            self._broker,
            client_id("") if subscriptions else own_id,
            subscriptions,
            persistent=bool(subscriptions),
            selector=self._selector,
        )
        self._sessions: Mapping[str, PersistentSession] = {}
        self._connections: dict[str, ManualBus] = {}
        self._filters: dict[ManualBus, Callable[[Message], bool]] = {}
        self._to_acknowledge: set[ManualBus] = set()
        self._tended_at = 0.0

    @property
    def connected(self) -> bool:
        others = list(self._connections.values())
        return self._own.connected and all(connection.connected for connection in others)

    def follow(self, sessions: Mapping[str, PersistentSession]) -> None:
        """Hold exactly these. The unacknowledged messages of any other go to its next holder."""
        before, self._sessions = self._sessions, sessions
        if sessions is before:
            return
        for name in list(self._connections):
            if name not in sessions or sessions[name].epoch != before[name].epoch:
                self._drop(name)
        for name, session in sessions.items():
            if name in self._connections:
                if session.subscriptions != before[name].subscriptions:
                    self._connections[name].resubscribe(session.subscriptions)
            elif session.subscriptions or session != before.get(name):
                self._open(name, session)

    def receive(self, timeout_s: float) -> list[Message]:
        if time.monotonic() - self._tended_at >= TEND_S:
            self._tend()
        if received := self._own.take():  # A flush reads too.
            self._to_acknowledge.add(self._own)
        for connection in serve_sockets(self._selector, 0 if received else timeout_s):
            if taken := connection.take():
                self._to_acknowledge.add(connection)
                received += filter(self._filters.get(connection), taken)
        return received

    def acknowledge(self) -> None:
        while self._to_acknowledge:
            self._to_acknowledge.pop().acknowledge()

    def publish(self, message: Message) -> None:
        self._own.publish(message)

    def flush(self, timeout_s: float) -> bool:
        return self._own.flush(timeout_s)

    def close(self) -> None:
        self.follow({})
        self._own.close()
        self._selector.close()

    def _open(self, name: str, session: PersistentSession) -> None:
        self._connections[name] = connection = ManualBus(
            self._broker,
            self._client_id(name),
            session.subscriptions,
            persistent=bool(session.subscriptions),
            selector=self._selector,
        )
        if session.wants:
            self._filters[connection] = session.wants
        self._tended_at = 0.0

    def _drop(self, name: str) -> None:
        connection = self._connections.pop(name)
        self._filters.pop(connection, None)
        self._to_acknowledge.discard(connection)
        connection.close()

    def _tend(self) -> None:
        self._own.tend()
        give_way_at = time.monotonic() + TEND_BUDGET_S
        # While the broker is away, only our own connection retries.
        for name, connection in list(self._connections.items()) if self._own.connected else ():
            if connection.connected and not self._sessions[name].subscriptions:
                self._drop(name)  # Its clean connection has ended the session.
            elif connection.connected or time.monotonic() < give_way_at:
                connection.tend()
        self._tended_at = time.monotonic()
