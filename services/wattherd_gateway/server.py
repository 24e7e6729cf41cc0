"""The WebSocket server, and the connections that it holds."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from http import HTTPStatus
from weakref import WeakKeyDictionary

from websockets.asyncio.server import Server, ServerConnection
from websockets.http11 import Request, Response

from wattherd.domain.settings.ocpp import TlsSettings
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.connection import Connection
from wattherd_gateway.csms.handshake import AdmittedCharger, Handshake, TurnedAwayError
from wattherd_gateway.hub import Hub
from wattherd_gateway.transport.listener import listen

log = logging.getLogger(__name__)


class OcppServer:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._handshake = Handshake(hub)
        self._admitted = WeakKeyDictionary[ServerConnection, AdmittedCharger]()
        self._servers: list[Server] = []
        self.connections: dict[str, Connection] = {}

    async def start(self) -> dict[str, str]:
        tls, urls = self._hub.settings.tls, {}
        if not (tls and tls.only):
            urls["ocpp_url"] = await self._listen(None)
        if tls:
            urls["ocpp_tls_url"] = await self._listen(tls)
        return {"ocpp_url": next(iter(urls.values()))} | urls

    async def stop(self) -> None:
        for server in self._servers:
            server.close()
        for server in self._servers:
            await server.wait_closed()
        self._handshake.close()

    async def _listen(self, tls: TlsSettings | None) -> str:
        hooks = {"process_request": self._admit, "select_subprotocol": self._subprotocol}
        server, url = await listen(self._serve, self._hub.settings, tls, **hooks)
        self._servers.append(server)
        return url

    async def _admit(self, socket: ServerConnection, request: Request) -> Response | None:
        if "Upgrade" not in request.headers:
            return socket.respond(HTTPStatus.UPGRADE_REQUIRED, "This is an OCPP WebSocket.\n")
        try:
            self._admitted[socket] = await self._handshake.admit(socket, request)
        except TurnedAwayError as refusal:
            response = socket.respond(refusal.status, f"{refusal.text}\n")
            if refusal.status == HTTPStatus.UNAUTHORIZED:
                response.headers["WWW-Authenticate"] = 'Basic realm="ocpp", charset="UTF-8"'
            return response
        return None

    def _subprotocol(self, socket: ServerConnection, offered: Sequence[str]) -> str | None:
        agreed = f"ocpp{self._admitted[socket].version}"
        return next((name for name in offered if name.lower() == agreed), None)

    async def _serve(self, socket: ServerConnection) -> None:
        connection = Connection(socket, self._admitted.pop(socket), self._hub)
        hub, id = self._hub, connection.station.id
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
        """Wait until nothing can happen without a new frame. Returns frames sent and handled."""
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
