"""A paho connection on the caller's thread, which acknowledges mail only when told to."""

import logging
import select
import ssl
import time
from collections.abc import Sequence
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from wattherd.runtime import bus
from wattherd.runtime.service import Message

log = logging.getLogger(__name__)

MAX_BATCH = 500


class ManualBus:
    def __init__(
        self, url: str, client_id: str, subscriptions: Sequence[str], *, persistent: bool = True
    ) -> None:
        broker = bus.Broker.at(url)
        self.connected = False
        self._subscriptions = subscriptions
        self._mail: list[Message] = []
        self._unacknowledged: list[int] = []
        self._unconfirmed = 0
        self._retry_at = 0.0
        self._complained = False
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2, client_id, clean_session=not persistent, manual_ack=True
        )
        client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        client.max_inflight_messages_set(bus.MAX_IN_FLIGHT)
        client.max_queued_messages_set(bus.MAX_QUEUED)
        client.on_socket_open = self._on_socket_open
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        client.on_publish = self._on_publish
        client.connect_async(broker.host, broker.port, bus.KEEPALIVE_S)

    def receive(self, timeout_s: float) -> list[Message]:
        self._pump(0 if self._mail else timeout_s)
        mail, self._mail = self._mail, []
        return mail

    def acknowledge(self) -> None:
        handed_over = max(0, len(self._unacknowledged) - len(self._mail))
        for mid in self._unacknowledged[:handed_over]:
            if mid:
                self._client.ack(mid, bus.QOS)
        del self._unacknowledged[:handed_over]

    def publish(self, message: Message) -> None:
        sent = self._client.publish(message.topic, message.payload, bus.QOS, message.retain)
        self._unconfirmed += sent.rc != paho.MQTT_ERR_QUEUE_SIZE

    def flush(self, timeout_s: float) -> bool:
        deadline = time.monotonic() + timeout_s
        while self._unconfirmed and time.monotonic() < deadline:
            self._pump(0.05)
        return not self._unconfirmed

    def close(self) -> None:
        self.connected = False
        self._client.disconnect()

    def _pump(self, timeout_s: float) -> None:
        client = self._client
        sock: Any = client.socket()
        if sock is None:
            self._reconnect(timeout_s)
            return
        buffered = isinstance(sock, ssl.SSLSocket) and sock.pending()
        writers = [sock] if client.want_write() else []
        readable, writable, _ = select.select([sock], writers, [], 0 if buffered else timeout_s)
        if writable:
            client.loop_write()
        # Read on while mail keeps coming, so that a busy broker yields large batches.
        held = -1
        while (readable or buffered) and held < (held := len(self._mail)):
            client.loop_read()
            if len(self._mail) >= MAX_BATCH:
                break
        client.loop_misc()

    def _reconnect(self, timeout_s: float) -> None:
        wait_s = self._retry_at - time.monotonic()
        if wait_s > 0:
            time.sleep(min(wait_s, timeout_s))
            return
        self._retry_at = time.monotonic() + bus.RETRY_S
        try:
            self._client.reconnect()
        except OSError as error:
            self._complain(error)

    def _complain(self, cause: object) -> None:
        if not self._complained:
            log.warning("no connection to the broker", extra={"cause": str(cause)})
        self._complained = True

    def _on_socket_open(self, _client: Any, _userdata: Any, sock: Any) -> None:
        sock.setsockopt(*bus.NO_DELAY)

    def _on_connect(self, client: paho.Client, _data: Any, _flags: Any, code: Any, _: Any) -> None:
        if code.is_failure:
            self._complain(code)
        elif self._subscriptions:
            client.subscribe([(pattern, bus.QOS) for pattern in self._subscriptions])
        else:
            self._on_subscribe()

    def _on_subscribe(self, *_: Any) -> None:
        self.connected, self._complained = True, False
        log.info("connected to the broker")

    def _on_disconnect(self, _client: Any, _data: Any, _flags: Any, code: Any, _: Any) -> None:
        if self.connected:
            self._complain(code)
        self.connected = False
        # The broker sends these again, and may give their ids to other messages.
        self._unacknowledged = [0] * len(self._unacknowledged)

    def _on_message(self, _client: Any, _userdata: Any, received: paho.MQTTMessage) -> None:
        self._mail.append(Message(received.topic, bytes(received.payload), received.retain))
        self._unacknowledged.append(received.mid if received.qos else 0)

    def _on_publish(self, *_: Any) -> None:
        self._unconfirmed -= 1
