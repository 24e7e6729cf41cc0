"""Connections to the broker: MQTT 3.1.1, QoS 1, persistent sessions, reconnecting for ever."""

import hashlib
import socket
import ssl
from dataclasses import dataclass, field
from typing import Protocol
from urllib.parse import parse_qs, unquote, urlsplit

from wattherd.domain.errors import InputError
from wattherd.messaging.message import Message

QOS = 1
KEEPALIVE_S = 30
RETRY_S = 0.5
MAX_IN_FLIGHT = 1000
MAX_QUEUED = 50_000
# Without it, each QoS 1 exchange waits 40 ms for a delayed TCP acknowledgement.
NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    @classmethod
    def at(cls, url: str) -> "Broker":
        parts = urlsplit(url)
        secure = parts.scheme == "mqtts"
        try:
            port = parts.port or (8883 if secure else 1883)
        except ValueError:
            raise InputError("the MQTT URL has a bad port") from None
        if not parts.hostname:
            raise InputError("the MQTT URL names no host")
        return cls(
            parts.hostname,
            port,
            parts.username and unquote(parts.username),
            parts.password and unquote(parts.password),
            _trusting(parse_qs(parts.query).get("ca", [None])[0]) if secure else None,
        )


def _trusting(ca: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise InputError(f"cannot be used as a CA certificate: {error.strerror}", file=ca) from None


def lasting_client_id(name: str, url: str) -> str:
    """The same for each process of a service, and not to be guessed without its password.

    Whoever connects under a client id ends that id's session, and the messages queued in it.
    """
    password = Broker.at(url).password
    mark = f"-{hashlib.sha256(password.encode()).hexdigest()[:16]}" if password else ""
    return f"wattherd-{name}{mark}"


class Bus(Protocol):
    @property
    def connected(self) -> bool:
        """Connected, with every subscription confirmed."""

    def receive(self, timeout_s: float) -> list[Message]:
        """The messages that have arrived, waiting up to `timeout_s` for the first."""

    def acknowledge(self) -> None:
        """Let the broker forget all messages received so far."""

    def publish(self, message: Message) -> None: ...

    def flush(self, timeout_s: float) -> bool:
        """Wait until the broker has all that was published. False on a time-out."""

    def close(self) -> None: ...
