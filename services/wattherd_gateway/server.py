"""The WebSocket server, and the connections that it holds."""

import asyncio
import logging
import resource
import socket as sockets
import ssl
from collections.abc import Sequence
from contextlib import suppress
from http import HTTPStatus

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from wattherd.domain.errors import SetupError
from wattherd.storage.redis.connection import STORE_ERRORS
from wattherd_gateway.connection import Connection
from wattherd_gateway.csms.handshake import (
    AdmittedCharger,
    Handshake,
    TurnedAwayError,
    server_context,
)
from wattherd_gateway.hub import Hub

log = logging.getLogger(__name__)
# Port scanners and health checks would fill the log with failed handshakes.
_handshake_log = logging.getLogger(f"{__name__}.websockets")
_handshake_log.addFilter(lambda record: "opening handshake failed" not in str(record.msg))
_handshake_log.setLevel(logging.WARNING)

PATH = "/ocpp"
BACKLOG = 2048


class _Socket(ServerConnection):
    admitted: AdmittedCharger


class OcppServer:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._admission = Handshake(hub)
        self._servers: list[Server] = []
        self.connections: dict[str, Connection] = {}

    async def start(self) -> dict[str, str]:
        settings, tls = self._hub.settings, self._hub.settings.tls
        _allow_many_files()
        urls = {}
        if not (tls and tls.only):
            urls["ocpp_url"] = await self._listen(settings.port, None)
        if tls:
            urls["ocpp_tls_url"] = await self._listen(tls.port, server_context(tls))
        return {"ocpp_url": next(iter(urls.values()))} | urls

    async def stop(self) -> None:
        for server in self._servers:
            server.close()
        for server in self._servers:
            await server.wait_closed()
        self._admission.close()

    async def _listen(self, port: int, tls: ssl.SSLContext | None) -> str:
        host = self._hub.settings.host
        try:
            server = await serve(
                self._serve,
                host,
                port,
                ssl=tls,
                backlog=BACKLOG,
                create_connection=_Socket,
                process_request=self._admit,
                select_subprotocol=_subprotocol,
                # Compression triples a connection's memory, and frames are small.
                compression=None,
                ping_interval=None,
                open_timeout=30,
                close_timeout=2,
                max_size=self._hub.settings.max_frame_kib * 1024,
                max_queue=4,
                server_header=None,
                logger=_handshake_log,
            )
        except OSError as error:
            raise SetupError(f"cannot listen on {host} port {port}: {error.strerror}") from None
        self._servers.append(server)
        port = next(iter(server.sockets)).getsockname()[1]
        name = sockets.gethostname() if host in ("0.0.0.0", "::", "") else host
        return f"{'wss' if tls else 'ws'}://{f'[{name}]' if ':' in name else name}:{port}{PATH}"

    async def _admit(self, socket: ServerConnection, request: Request) -> Response | None:
        assert isinstance(socket, _Socket)
        if "Upgrade" not in request.headers:
            return socket.respond(HTTPStatus.UPGRADE_REQUIRED, "This is an OCPP WebSocket.\n")
        try:
            socket.admitted = await self._admission.admit(socket, request)
        except TurnedAwayError as refusal:
            response = socket.respond(refusal.status, f"{refusal.text}\n")
            if refusal.status == HTTPStatus.UNAUTHORIZED:
                response.headers["WWW-Authenticate"] = 'Basic realm="ocpp", charset="UTF-8"'
            return response
        return None

    async def _serve(self, socket: ServerConnection) -> None:
        assert isinstance(socket, _Socket)
        hub, id = self._hub, socket.admitted.charger.id
        connection = Connection(socket, socket.admitted, hub)
        # The newest wins: after a silent loss of network, the old socket only looks open.
        before, self.connections[id] = self.connections.get(id), connection
        gauge = hub.metrics.connections.labels(f"ocpp{connection.link.version}")
        gauge.inc()
        hub.tracer.add(id, "note", f"connected with OCPP {connection.link.version}")
        try:
            if before:
                before.link.close()
                with suppress(*STORE_ERRORS):
                    await before.save()
            await connection.serve()
        except STORE_ERRORS as error:
            log.warning("put a charger offline", extra={"charger": id, "cause": str(error)})
            hub.memory.pop(id, None)
            hub.metrics.refusals.labels("store").inc()
        finally:
            gauge.dec()
            await self._leave(connection)

    async def _leave(self, connection: Connection) -> None:
        hub, id, now = self._hub, connection.station.id, self._hub.now()
        connection.link.close()
        if self.connections.get(id) is not connection:
            return
        del self.connections[id]
        hub.tracer.add(id, "note", "disconnected")
        last_holder = True
        with suppress(*STORE_ERRORS):
            last_holder = await connection.save(release=True)
        if last_holder and id not in self.connections:
            connection.station.tell_offline(now)

    async def settle(self) -> tuple[int, int]:
        """The frames sent and handled, once all that can go on without another has done so."""
        quiet_rounds, counts = 0, (0, 0)
        while quiet_rounds < 2:
            if self._hub.storage.calls:
                await asyncio.wait(set(self._hub.storage.calls))
                quiet_rounds = 0
            for _ in range(4):
                await asyncio.sleep(0)
            links = [connection.link for connection in self.connections.values()]
            before = counts
            counts = sum(k.frames_sent for k in links), sum(k.frames_handled for k in links)
            quiet = counts == before and not self._hub.storage.calls
            quiet_rounds = quiet_rounds + 1 if quiet else 0
        return counts


def _subprotocol(socket: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    assert isinstance(socket, _Socket)
    return next(
        (name for name in offered if name.lower() == f"ocpp{socket.admitted.version}"), None
    )


def _allow_many_files() -> None:
    """The usual soft limit is 1,024, and each charger takes one."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 65536 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
