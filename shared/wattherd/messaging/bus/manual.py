"""A paho connection on the caller's thread, which acknowledges messages only when told to."""

import logging
import selectors
import socket
import ssl
import time
from collections.abc import Sequence
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from wattherd.messaging import bus
from wattherd.messaging.message import Message

log = logging.getLogger(__name__)

MAX_BATCH = bus.MAX_IN_FLIGHT
FILTERS_PER_PACKET = 500
_CORK = getattr(socket, "TCP_CORK", None)


def serve_sockets(selector: selectors.BaseSelector, timeout_s: float) -> "list[ManualBus]":
    """Wait for any of the selector's connections. Returns those that had something to do."""
    served = [key.data for key, _ in selector.select(timeout_s)]
    for connection in served:
        connection.exchange()
    return served


class ManualBus:
    def __init__(
        self,
        url: str | bus.Broker,
        client_id: str,
        subscriptions: Sequence[str],
        *,
        persistent: bool = True,
        selector: selectors.BaseSelector | None = None,
    ) -> None:
        """Connections that share a `selector` are served together, by `serve_sockets`."""
        broker = bus.Broker.at(url) if isinstance(url, str) else url
        self.connected = False
        self._subscriptions = subscriptions
        self._cancelled: set[str] = set()
        self._selector = selectors.PollSelector() if selector is None else selector
        self._received: list[Message] = []
        self._unacknowledged: list[int] = []
        self._unconfirmed = self._requests = 0
        self._retry_at = 0.0
        self._complained = self._writing = False
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2, client_id, clean_session=not persistent, manual_ack=True
        )
        client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        client.max_inflight_messages_set(bus.MAX_IN_FLIGHT)
        client.max_queued_messages_set(bus.MAX_QUEUED)
        client.on_socket_open = self._on_socket_open
        client.on_socket_close = self._on_socket_close
        client.on_connect = self._on_connect
        client.on_subscribe = client.on_unsubscribe = self._on_answer
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        client.on_publish = self._on_publish
        client.connect_async(broker.host, broker.port, bus.KEEPALIVE_S)

    def receive(self, timeout_s: float) -> list[Message]:
        self._pump(0 if self._received else timeout_s)
        return self.take()

    def take(self) -> list[Message]:
        """The messages that have been read already."""
        received, self._received = self._received, []
        return received

    def acknowledge(self) -> None:
        handed_over = max(0, len(self._unacknowledged) - len(self._received))
        self._cork(True)
        for mid in self._unacknowledged[:handed_over]:
            if mid:
                self._client.ack(mid, bus.QOS)
        self._cork(False)
        del self._unacknowledged[:handed_over]
        self._watch_writes()

    def publish(self, message: Message) -> None:
        sent = self._client.publish(message.topic, message.payload, bus.QOS, message.retain)
        self._unconfirmed += sent.rc != paho.MQTT_ERR_QUEUE_SIZE
        self._watch_writes()

    def resubscribe(self, subscriptions: Sequence[str]) -> None:
        before, after = set(self._subscriptions), set(subscriptions)
        self._cancelled = (self._cancelled | before) - after
        self._subscriptions = subscriptions
        if self._client.is_connected():
            self._request(sorted(after - before))
            self._watch_writes()

    def flush(self, timeout_s: float) -> bool:
        deadline = time.monotonic() + timeout_s
        while self._unconfirmed and time.monotonic() < deadline:
            self._pump(0.05)
        return not self._unconfirmed

    def close(self) -> None:
        self.connected = False
        self._client.disconnect()
        if sock := self._client.socket():
            # The send buffer was too full for the DISCONNECT packet.
            self._on_socket_close(None, None, sock)
            self._client.on_socket_close = None
            sock.close()

    def tend(self) -> None:
        """Keep the connection alive, or make it again."""
        if self._client.socket() is not None:
            self._client.loop_misc()
        elif time.monotonic() >= self._retry_at:
            self._retry_at = time.monotonic() + bus.RETRY_S
            try:
                self._client.reconnect()
            except OSError as error:
                self._complain(error)
        self._watch_writes()

    def exchange(self) -> None:
        """Read on while messages keep coming, so that a busy broker yields large batches."""
        client, held = self._client, -1
        while held < (held := len(self._received)) < MAX_BATCH or self._holds_decrypted_bytes():
            client.loop_read()
        if client.want_write():
            client.loop_write()
        self._watch_writes()

    def _cork(self, on: bool) -> None:
        """paho sends each acknowledgement by itself; corked, they leave in one TCP segment."""
        sock: Any = self._client.socket()
        if sock and _CORK and len(self._unacknowledged) > 2:
            sock.setsockopt(socket.IPPROTO_TCP, _CORK, on)

    def _holds_decrypted_bytes(self) -> bool:
        sock = self._client.socket()
        return isinstance(sock, ssl.SSLSocket) and sock.pending() > 0

    def _pump(self, timeout_s: float) -> None:
        self.tend()
        if self._client.socket() is None:
            timeout_s = min(timeout_s, max(0.0, self._retry_at - time.monotonic()))
        serve_sockets(self._selector, timeout_s)

    def _watch_writes(self) -> None:
        if self._writing != self._client.want_write() and (sock := self._client.socket()):
            self._writing = not self._writing
            events = selectors.EVENT_READ | (selectors.EVENT_WRITE if self._writing else 0)
            self._selector.modify(sock, events, self)

    def _request(self, wanted: Sequence[str]) -> None:
        for start in range(0, len(wanted), FILTERS_PER_PACKET):
            self._requests += 1
            part = wanted[start : start + FILTERS_PER_PACKET]
            self._client.subscribe([(pattern, bus.QOS) for pattern in part])
        cancelled = sorted(self._cancelled)
        for start in range(0, len(cancelled), FILTERS_PER_PACKET):
            self._requests += 1
            self._client.unsubscribe(cancelled[start : start + FILTERS_PER_PACKET])

    def _complain(self, cause: object) -> None:
        if not self._complained:
            log.warning("no connection to the broker", extra={"cause": str(cause)})
        self._complained = True

    def _on_socket_open(self, _client: Any, _userdata: Any, sock: Any) -> None:
        sock.setsockopt(*bus.NO_DELAY)
        self._writing = False
        self._selector.register(sock, selectors.EVENT_READ, self)

    def _on_socket_close(self, _client: Any, _userdata: Any, sock: Any) -> None:
        self._selector.unregister(sock)

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, code: Any, _: Any) -> None:
        if code.is_failure:
            self._complain(code)
        else:
            self._requests = 1
            self._request(self._subscriptions)
            self._on_answer()

    def _on_answer(self, *_: Any) -> None:
        self._requests -= 1
        if not self._requests:
            self._cancelled.clear()
            if not self.connected:
                log.info("connected to the broker")
            self.connected, self._complained = True, False

    def _on_disconnect(self, _client: Any, _data: Any, _flags: Any, code: Any, _: Any) -> None:
        if self.connected:
            self._complain(code)
        self.connected = False
        # The broker sends these again, and may give their ids to other messages.
        self._unacknowledged = [0] * len(self._unacknowledged)

    def _on_message(self, _client: Any, _userdata: Any, received: paho.MQTTMessage) -> None:
        self._received.append(Message(received.topic, bytes(received.payload), received.retain))
        self._unacknowledged.append(received.mid if received.qos else 0)

    def _on_publish(self, *_: Any) -> None:
        self._unconfirmed -= 1
