"""Opens a WebSocket port for chargers, with or without TLS."""

import logging
import resource
import socket
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from websockets.asyncio.server import Server, ServerConnection, serve

from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.settings.ocpp import OcppSettings, TlsSettings

# Port scanners and health checks would fill the log with failed handshakes.
_handshake_log = logging.getLogger(f"{__name__}.websockets")
_handshake_log.addFilter(lambda record: "opening handshake failed" not in str(record.msg))
_handshake_log.setLevel(logging.WARNING)

Serve = Callable[[ServerConnection], Awaitable[None]]


async def listen(
    handler: Serve, settings: OcppSettings, tls: TlsSettings | None, **hooks: Any
) -> tuple[Server, str]:
    """The server and its URL. `hooks` are the handshake options of `websockets`' `serve`."""
    host, port = settings.host, tls.port if tls else settings.port
    _allow_many_files()
    try:
        server = await serve(
            handler,
            host,
            port,
            ssl=server_context(tls) if tls else None,
            backlog=2048,
            # Compression triples a connection's memory, and frames are small.
            compression=None,
            ping_interval=None,
            open_timeout=30,
            close_timeout=2,
            max_size=settings.max_frame_kib * 1024,
            max_queue=4,
            server_header=None,
            logger=_handshake_log,
            **hooks,
        )
    except OSError as error:
        raise SetupError(f"cannot listen on {host} port {port}: {error.strerror}") from None
    port = next(iter(server.sockets)).getsockname()[1]
    name = socket.gethostname() if host in ("0.0.0.0", "::", "") else host
    return server, f"{'wss' if tls else 'ws'}://{f'[{name}]' if ':' in name else name}:{port}/ocpp"


def server_context(tls: TlsSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # Beside the modern suites, the two that the standard makes chargers support.
    context.set_ciphers(
        "@SECLEVEL=2:ECDHE+AESGCM:ECDHE+CHACHA20:AES128-GCM-SHA256:AES256-GCM-SHA384"
    )
    for path in filter(None, (tls.certificate, tls.key, tls.client_ca)):
        if not path.is_file():
            raise InputError("there is no such file, and [ocpp.tls] names it", file=path)
    try:
        context.load_cert_chain(tls.certificate, tls.key, password=b"")
        if tls.client_ca:
            context.load_verify_locations(tls.client_ca)
            context.verify_mode = ssl.CERT_OPTIONAL
    except OSError as error:
        cause = f"[ocpp.tls] needs PEM certificates and the matching key, unencrypted: {error}"
        raise InputError(cause, file=tls.certificate) from None
    return context


def _allow_many_files() -> None:
    """The usual soft limit is 1,024, and each charger takes one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 65536 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
