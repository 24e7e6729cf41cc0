"""Passes MQTT commands and receipts to the OCPP server, on the broker client's event loop."""

import asyncio
import logging
from collections.abc import Sequence

from pydantic import ValidationError

from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.messaging.payloads import Command, Receipt
from wattherd.runtime.service import Context, Service
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.background_sync import BackgroundSync
from wattherd_gateway.hub import Hub
from wattherd_gateway.server import OcppServer

log = logging.getLogger(__name__)

TICK_S = 2.0


def _is_usable(command: Command) -> bool:
    return 1 <= command.voltage_v <= 1e5 and abs(command.start_wait_s) < 2**31


class Gateway(Service):
    subscriptions = (topics.every("chargers", "command"), topics.every("chargers", "receipt"))

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._hub = Hub(context)
        self._server = OcppServer(self._hub)
        self._sync = BackgroundSync(self._hub, self._server.connections)
        self._ticked_at = 0.0

    async def start_background(self) -> dict[str, str]:
        self._loop = asyncio.get_running_loop()
        urls = await self._server.start()
        await self._sync.start(list(urls.values()))
        return urls

    async def stop_background(self) -> None:
        await self._server.stop()
        await self._sync.stop()

    def close(self) -> None:
        self._hub.storage.close()

    def frames(self) -> tuple[int, int]:
        return asyncio.run_coroutine_threadsafe(self._server.settle(), self._loop).result()

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        commands: list[tuple[str, Command]] = []
        receipts: list[tuple[str, str]] = []
        for received in inbox:
            _, charger, kind = topics.parse(received.topic)
            try:
                if kind == "receipt":
                    receipts.append((charger, Receipt.model_validate_json(received.payload).id))
                elif _is_usable(command := Command.model_validate_json(received.payload)):
                    commands.append((charger, command))
            except ValidationError:
                log.warning("ignored a malformed message", extra={"topic": received.topic})
        try:
            # Stored first, so that a charger which is connecting now cannot miss its command.
            self._hub.store.stations.keep_commands([c for c in commands if c[1].expires_at > now])
        except STORE_ERRORS:
            log.warning("commands are passed on, but not kept for chargers that are away")
        tick = abs(now - self._ticked_at) >= TICK_S
        if tick:
            self._ticked_at = now
        if tick or inbox:
            self._loop.call_soon_threadsafe(self._deliver, commands, receipts, tick)
        return []

    def _deliver(
        self, commands: list[tuple[str, Command]], receipts: list[tuple[str, str]], tick: bool
    ) -> None:
        connections = self._server.connections
        for charger, id in receipts:
            self._hub.outbox.receipt(charger, id)
        for charger, command in commands:
            if charger in connections:
                connections[charger].steering.offer(command)
        if tick:
            now = self._hub.now()
            for connection in connections.values():
                connection.tick(now)
