"""Reads and writes the store in the background, so that no frame has to wait for it."""

import asyncio
import logging
import time
from contextlib import suppress

from wattherd.domain.fleet import Fleet
from wattherd.domain.stations import Notice
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.connection import Connection
from wattherd_gateway.csms.actions import perform
from wattherd_gateway.hub import Hub

log = logging.getLogger(__name__)

POLL_S = 0.1
REFRESH_S = 1.0
ADOPT_S = 60.0
SAVES_PER_REFRESH = 500
"""Limited, so that a wave of reconnections does not delay storing starts and stops."""


class BackgroundSync:
    def __init__(self, hub: Hub, connections: dict[str, Connection]) -> None:
        self._hub, self._connections = hub, connections
        self._fleet: Fleet | None = None
        self._actions: set[asyncio.Task[None]] = set()
        self._refresh_at = self._adopt_at = 0.0

    async def start(self, urls: list[str]) -> None:
        self._urls = urls
        self._cursor = await self._hub.stored(self._hub.store.gateways.cursor)
        await self._round()
        self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        self._task.cancel()
        with suppress(*STORE_ERRORS):
            await self._flush()
            await self._hub.stored(self._hub.store.gateways.leave, self._hub.id, self._urls)

    async def _run(self) -> None:
        while True:
            await asyncio.sleep(POLL_S)
            try:
                await self._round()
            except STORE_ERRORS:
                await asyncio.sleep(2 * POLL_S)
            except Exception:
                log.exception("background sync failed")

    async def _round(self) -> None:
        hub = self._hub
        hub.outbox.resend(hub.now())
        adopts = time.monotonic() >= self._adopt_at
        if hub.storage.is_away or adopts:
            await hub.storage.recover()
        await self._read_notices()
        await self._flush()
        if time.monotonic() >= self._refresh_at:
            self._refresh_at = time.monotonic() + REFRESH_S
            await self._refresh()
        if adopts:
            self._adopt_at = time.monotonic() + ADOPT_S
            # Events that a gateway stored and then could not deliver, because it died.
            for charger, event in await hub.stored(hub.store.transactions.unreceipted):
                if (charger, event.id) not in hub.outbox:
                    hub.outbox.send(charger, event)

    async def _flush(self) -> None:
        hub = self._hub
        if lines := hub.tracer.drain():
            await hub.stored(hub.store.gateways.add_trace, lines)
        if done := hub.outbox.drain_done():
            await hub.stored(hub.store.transactions.receipted, done)
        if notes := [hub.notes.popleft() for _ in range(len(hub.notes))]:
            try:
                await hub.stored(hub.store.stations.add_notes, notes)
            except STORE_ERRORS:
                hub.notes.extendleft(reversed(notes))
                raise

    async def _refresh(self) -> None:
        hub = self._hub
        await hub.stored(hub.store.gateways.beat, hub.id, self._urls)
        version = await hub.stored(hub.store.tags.version) if hub.checks_tags else 0
        if version != hub.tags_version:
            hub.tags = {tag.id.upper(): tag for tag in await hub.stored(hub.store.tags.all)}
            hub.tags_version = version
        # Listed before the fleet is read, which may lack a charger that is admitted meanwhile.
        connections = list(self._connections.items())
        hub.last_fleet = fleet = await hub.stored(hub.store.fleet.load)
        changed, self._fleet = fleet is not self._fleet, fleet
        for id, connection in connections if changed else ():
            if id in fleet.area_of:
                connection.station.place(fleet.area_of[id])
            else:
                connection.dismiss()
        if any(connection.station.quirks.auto_start for _, connection in connections):
            hub.roster = await hub.stored(hub.store.drivers.roster)
        unsaved = [c for _, c in connections if c.station.unsaved]
        unsaved = sorted(unsaved, key=lambda c: c.station.record.heard_at)[:SAVES_PER_REFRESH]
        held = await asyncio.gather(*(connection.save() for connection in unsaved))
        for connection, still_ours in zip(unsaved, held, strict=True):
            if not still_ours:
                connection.dismiss()

    async def _read_notices(self) -> None:
        before = self._cursor
        self._cursor, notices = await self._hub.stored(self._hub.store.gateways.notices, before)
        try:
            for notice in notices:
                await self._act_on(notice)
        except STORE_ERRORS:
            # Read them again: one may withdraw a password, and repeats do no harm.
            self._cursor = before
            raise

    async def _act_on(self, notice: Notice) -> None:
        hub, connection = self._hub, self._connections.get(notice.charger)
        if notice.kind in ("moved", "changed") and connection is None:
            hub.memory.pop(notice.charger, None)
        if notice.kind == "trace":
            hub.tracer.watch(notice.charger)
        elif connection is None:
            return
        elif not await connection.save():
            connection.dismiss()
        elif notice.kind == "changed":
            if await hub.stored(hub.store.credentials.get, notice.charger) != connection.access:
                connection.dismiss()
        elif notice.kind != "moved" and await hub.stored(hub.store.gateways.take, notice):
            task = asyncio.create_task(self._perform(connection, notice))
            self._actions.add(task)
            task.add_done_callback(self._actions.discard)

    async def _perform(self, connection: Connection, notice: Notice) -> None:
        log.info("an operator's action", extra={"charger": notice.charger, "action": notice.kind})
        answer = await perform(connection.dialect, notice)
        with suppress(*STORE_ERRORS):
            await self._hub.stored(self._hub.store.gateways.answer, notice, answer)
