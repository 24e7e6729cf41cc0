"""One connection's life: restore, set up, serve, and hand back."""

import asyncio
import itertools
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

from websockets.asyncio.server import ServerConnection

from wattherd.domain.stations import Notice
from wattherd.domain.transactions import Transaction
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.charging import watts
from wattherd_gateway.charging.steering import ChargerSteering
from wattherd_gateway.connector import OcppConnector
from wattherd_gateway.csms import autostart, commissioning, tags
from wattherd_gateway.csms.handshake import AdmittedCharger
from wattherd_gateway.csms.link import OcppLink
from wattherd_gateway.csms.metering import FUSSY_CAR_A, starves
from wattherd_gateway.csms.sessions import SessionTracker
from wattherd_gateway.csms.v2 import V2
from wattherd_gateway.csms.v16 import V16
from wattherd_gateway.hub import Hub, Memory
from wattherd_gateway.station import Station
from wattherd_gateway.transport.frames import CallError, NoAnswerError
from wattherd_gateway.transport.peer import GIVE_WAY_S

MISSED_HEARTBEATS = 3
RELEASE_RETRY_S = 300.0
STOP_WITHIN_S = 30.0
"""A session whose connector has been free for this long has lost its stop."""
_serials = itertools.count()
Change = Callable[[Transaction, float], Awaitable[None]]


class Connection:
    def __init__(self, socket: ServerConnection, admitted: AdmittedCharger, hub: Hub) -> None:
        self._hub, self.access = hub, admitted.access
        self.holder = f"{hub.id}:{next(_serials)}"
        self.station = Station(admitted.charger, admitted.quirks, hub)
        self.station.place(admitted.area)
        self.link = OcppLink(socket, self.station, admitted.version)
        self.sessions = SessionTracker(self.station)
        dialect = V16 if admitted.version == "1.6" else V2
        self.dialect = dialect(self.link, self.station, self.sessions, self._booted)
        self.steering = ChargerSteering(self.dialect)
        self.station.steer = self.steering.review
        self.station.save = self.save
        self._restored = self._claimed = self._greeted = self._checking_presence = False
        self._setting_up = self._boot_unhandled = False
        self._release_at = self._prompted_at = -math.inf
        self._memory = Memory()

    async def serve(self) -> None:
        hub, id = self._hub, self.station.id
        remembered = hub.memory.get(id)
        memory = await hub.storage.use_or(remembered, self._claim)
        self._claimed = memory is not remembered
        self._memory = hub.memory[id] = memory
        memory.access = self.access
        memory.record.gateway, memory.record.protocol = hub.id, f"ocpp{self.link.version}"
        self.station.restore(memory.record)
        self.sessions.restore(memory)
        self._restored = self.station.unsaved = True
        self.steering.restore(memory.commands)
        # Some chargers loop if called before they have booted; others reconnect without a boot.
        grace = asyncio.get_running_loop().call_later(hub.boot_grace_s, self._greet)
        try:
            await self.link.serve(self.dialect.handlers(), self._after_frame)
        finally:
            grace.cancel()

    def _claim(self) -> Memory:
        store, id = self._hub.store, self.station.id
        stored = store.stations.claim(id, self.holder)
        last_gateway = (stored.holder or stored.record.gateway).partition(":")[0]
        if last_gateway not in ("", self._hub.id):
            store.gateways.tell(Notice(kind="moved", charger=id))
        ended = (store.transactions.closed(id, each) for each in stored.record.last_ended.values())
        return Memory(
            record=stored.record,
            open={transaction.id: transaction for transaction in store.transactions.open(id)},
            last_ended={transaction.connector: transaction for transaction in ended if transaction},
            commands={command.connector: command for command in store.stations.commands(id)},
        )

    def dismiss(self) -> None:
        """Close it, and drop the cached credentials with which it could come back."""
        self.link.close()
        if self._hub.memory.get(self.station.id) is self._memory:
            del self._hub.memory[self.station.id]

    async def save(self, *, release: bool = False) -> bool:
        """Store the charger's state. False if a newer connection has taken over."""
        if not self._restored:
            return not release
        hub, station, running = self._hub, self.station, list(self.sessions.open.values())
        station.record.heard_at, station.unsaved = station.alive_at, False
        try:
            if not self._claimed:
                await hub.stored(hub.store.stations.reclaim, station.id, self.holder)
                self._claimed = True
            save = hub.store.stations.save
            return await hub.stored(save, station.id, self.holder, station.record, running, release)
        except BaseException:
            station.unsaved = True
            raise

    def _after_frame(self) -> None:
        self._greet()
        autostart.review(self.dialect, self.station.alive_at)

    def _greet(self) -> None:
        if not self._greeted:
            self._greeted = True
            self._set_up_soon(first=True)

    def _booted(self) -> None:
        self._greeted = self._boot_unhandled = True
        self.station.rebooted()
        self.steering.pause()
        self._set_up_soon(first=True)

    def _set_up_soon(self, *, first: bool) -> None:
        if not self._setting_up:
            self._setting_up = True
            self.link.spawn(self._set_up(first=first))

    async def _set_up(self, *, first: bool) -> None:
        try:
            while first or self._boot_unhandled:
                booted, self._boot_unhandled, first = self._boot_unhandled, False, False
                await self._commission(booted=booted)
            if tags.list_is_due(self.station):
                await tags.send_list(self.dialect)
        finally:
            self._setting_up = False
            if self._boot_unhandled:
                self._set_up_soon(first=True)

    async def _commission(self, *, booted: bool) -> None:
        learned = self.station.record.learned
        unknown = not learned.asked or learned.checklist < commissioning.CHECKLIST
        if self._is_due_for_release:
            await self._release()
        answered = not (booted or unknown) or await self._ask_capabilities(GIVE_WAY_S)
        self.steering.resume()
        await asyncio.sleep(0)  # Lets the limits go out before the set-up calls.
        if not answered and await self._ask_capabilities(None):
            self.steering.resume()
        with suppress(NoAnswerError):
            for transaction in list(self.sessions.open.values()):
                await self.dialect.allow_discharge(transaction)
            if booted or unknown:
                await commissioning.configure(self.dialect)
            for connector in list(self.station.connectors.values()):
                if connector.reported is None and not booted:
                    with suppress(CallError):
                        await self.dialect.trigger("StatusNotification", connector.number)

    async def _ask_capabilities(self, patience_s: float | None) -> bool:
        try:
            async with asyncio.timeout(patience_s):
                await commissioning.read_capabilities(self.dialect)
        except (NoAnswerError, TimeoutError):
            return False
        return True

    @property
    def _is_due_for_release(self) -> bool:
        let_go = self._hub.shadow or self.steering.has_let_go
        return let_go and self.station.record.holds_profiles and self._hub.now() >= self._release_at

    async def _release(self) -> None:
        self._release_at = self._hub.now() + RELEASE_RETRY_S
        with suppress(NoAnswerError):
            await commissioning.release(self.dialect)

    def tick(self, now: float) -> None:
        if not self._greeted:
            return
        self.steering.tick(now)
        autostart.review(self.dialect, now)
        if self._is_due_for_release:
            self.link.spawn(self._release())
        for connector in self.station.connectors.values():
            if connector.transaction:
                self._watch(connector, connector.transaction, now)
        prompts = self.station.record.learned.sends_heartbeats
        silent_s = now - max(self.station.alive_at, self._prompted_at)
        if silent_s >= self._hub.proof_s * (1.5 if prompts else 1) and not self._checking_presence:
            self._checking_presence = True
            self.link.spawn(self._check_presence(now, prompts=prompts))
        if tags.list_is_due(self.station):
            self._set_up_soon(first=False)

    def _watch(self, connector: OcppConnector, transaction: Transaction, now: float) -> None:
        """Check a session by the clock, since many chargers send no readings while idle."""
        station = self.station
        station.tell(connector)
        trial_a = watts.review(station, connector, transaction, now)
        if trial_a != transaction.spread.asked_a:
            self._in_turn(self.sessions.ask_for_trial, transaction, trial_a)
        if connector.asleep and starves(station, transaction, 0.0, now):
            self._in_turn(self.sessions.raise_minimum, transaction, FUSSY_CAR_A)
        over_at = connector.session_over_at
        if over_at is None or not station.has_caught_up:
            return
        # After a reboot, only the lack of its readings shows that a session has not been resumed.
        wait_s = STOP_WITHIN_S + 2 * self._hub.settings.sample_interval_s * (not connector.free_at)
        if transaction.started_at <= over_at <= station.alive_at - wait_s:
            self._in_turn(self.sessions.presume_ended, transaction, over_at)

    def _in_turn(self, change: Change, transaction: Transaction, value: float) -> None:
        """Apply a change between the charger's frames, unless one of them ends the transaction."""

        async def in_turn() -> None:
            async with self.link.handling:
                if self.station.connector(transaction.connector).transaction is transaction:
                    with suppress(*STORE_ERRORS):
                        await change(transaction, value)

        self.link.spawn(in_turn())

    async def _check_presence(self, now: float, *, prompts: bool) -> None:
        """For a charger that sends heartbeats, a pong keeps the socket open but proves nothing."""
        try:
            if prompts:
                with suppress(NoAnswerError):
                    return await self._prompt(now)
            if await self._ping(now) and not prompts:
                self.station.prove(now)
        finally:
            self._checking_presence = False

    async def _prompt(self, now: float) -> None:
        """Ask for the heartbeat that is overdue. If the charger declines, pings count again."""
        station, asked_before = self.station, self._prompted_at > self.station.alive_at
        self._prompted_at, status = now, ""
        with suppress(CallError):
            status = await self.dialect.trigger("Heartbeat", None)
        if status != "Accepted":
            station.record.learned.sends_heartbeats, station.unsaved = False, True
        elif asked_before and station.alive_at < now:
            station.flag("mute", "it answers, but sends nothing of its own; reset it")

    async def _ping(self, now: float) -> bool:
        """True on a pong. Some chargers send none, so only a wholly silent one is cut off."""
        with suppress(TimeoutError):
            async with asyncio.timeout(MISSED_HEARTBEATS * self._hub.settings.heartbeat_s):
                await self.link.ping()
            return True
        if self.station.alive_at < now:
            self.link.close()
        return False
