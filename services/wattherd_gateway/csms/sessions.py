"""A charger's transactions as sessions: each booked once, however often its messages come."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

from wattherd.domain.ids import digest
from wattherd.domain.needs import Request
from wattherd.domain.time import to_iso
from wattherd.domain.transactions import Register, Transaction
from wattherd.messaging.payloads import Event
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.csms import drift
from wattherd_gateway.csms.fields import Json
from wattherd_gateway.csms.link import CallReply
from wattherd_gateway.csms.metering import FUSSY_CAR_A, meter, registers, starves
from wattherd_gateway.csms.registers import COARSEST_KWH, believe
from wattherd_gateway.csms.samples import SampledValue
from wattherd_gateway.hub import Memory
from wattherd_gateway.station import Station
from wattherd_gateway.storage import Booking

MAX_OPEN = 256


def new_transaction(
    id: str, connector: int, stamp: str, at: float, first: SampledValue | None, user: str = ""
) -> Transaction:
    import_kwh, export_kwh = (first.import_kwh, first.export_kwh) if first else (None, None)
    return Transaction(
        id=id,
        session=id,
        connector=connector,
        stamp=stamp,
        started_at=at,
        start_kwh=import_kwh,
        start_export_kwh=export_kwh,
        user=user,
        imported=Register(first_kwh=import_kwh, raw_kwh=import_kwh, at=at),
        exported=Register(first_kwh=export_kwh, raw_kwh=export_kwh, at=at),
    )


def _event(transaction: Transaction, *name: object, **fields: Any) -> Event:
    """Its id follows from the session and `name`, so ingest knows a repeat."""
    id = digest(transaction.session, *name)
    return Event(id=id, session=transaction.session, connector=transaction.connector, **fields)


def _start_or_end(transaction: Transaction, type: Literal["started", "ended"]) -> Event:
    at = transaction.started_at if type == "started" else transaction.ended_at or 0.0
    kwh = {"meter_kwh": transaction.end_kwh, "export_kwh": transaction.end_export_kwh}
    if type == "started" and not transaction.drift:
        kwh = {"meter_kwh": transaction.start_kwh, "export_kwh": transaction.start_export_kwh}
    name = "presumed" if transaction.end_is_presumed else type
    return _event(transaction, name, type=type, at=at, user=transaction.user, **kwh)


def _start_reading(transaction: Transaction, at: float) -> Event:
    """Start registers that are known only after the start. An empty need carries them."""
    kwh = {"meter_kwh": transaction.start_kwh, "export_kwh": transaction.start_export_kwh}
    return _event(transaction, "dated", type="need", at=at, **kwh)


class SessionTracker:
    """State in memory changes only after it is stored, so a failed write can be retried."""

    def __init__(self, station: Station) -> None:
        self._station, self._hub = station, station.hub
        self.open: dict[str, Transaction] = {}
        self.last_ended: dict[int, Transaction] = {}

    def restore(self, memory: Memory) -> None:
        self.open, self.last_ended = memory.open, memory.last_ended
        for transaction in sorted(self.open.values(), key=lambda each: each.started_at):
            if transaction.connector:
                self._station.connector(transaction.connector).attach(transaction, fresh=False)

    @property
    def remembered(self) -> list[Transaction]:
        return [*self.open.values(), *self.last_ended.values()]

    async def find(self, id: str) -> Transaction | None:
        if found := self.open.get(id) or next((t for t in self.remembered if t.id == id), None):
            return found
        with suppress(*STORE_ERRORS):
            return await self._hub.stored(self._hub.store.transactions.closed, self._station.id, id)
        return None

    def confirm(self, transaction: Transaction) -> None:
        """The charger has named it, so its register has counted nobody else's energy."""
        if transaction.restored:
            transaction.restored, self._station.unsaved = False, True

    async def save(self, transaction: Transaction, *events: Event) -> None:
        """Once this returns the charger can be answered: the events are resent until receipted."""
        booking = Booking(charger=self._station.id, transactions=[transaction], events=list(events))
        await self._hub.storage.book(booking)
        if transaction.ended_at is None:
            self.open[transaction.id] = transaction
        else:
            self.open.pop(transaction.id, None)
            before = self.last_ended.get(transaction.connector)
            if before is None or before.started_at <= transaction.started_at:
                self.last_ended[transaction.connector] = transaction
                self._station.record.last_ended[transaction.connector] = transaction.id
                self._station.unsaved = True
        for event in events:
            self._hub.outbox.send(booking.charger, event)

    async def start(self, transaction: Transaction, now: float, *, fresh: bool = True) -> None:
        """Book a new transaction, and end the one before it if that one's stop was lost."""
        if len(self.open) >= MAX_OPEN:
            await self.stop(next(iter(self.open.values())), SampledValue(at=now), now)
        namesake = self.open.get(transaction.id)
        if namesake and namesake.session != transaction.session:
            await self._make_up_for_stop(namesake, transaction, now)
        if not transaction.connector:
            await self.save(transaction)
            return
        transaction.adopted = not fresh
        drift.begin(self._station, transaction, now)
        connector = self._station.connector(transaction.connector)
        before = connector.transaction
        if before and before.started_at > transaction.started_at:
            await self.save(transaction, _start_or_end(transaction, "started"))
            return
        await self._make_up_for_stop(before, transaction, now)
        await self.save(transaction, _start_or_end(transaction, "started"))
        connector.attach(transaction, fresh=fresh)
        connector.start_answered = not fresh
        if transaction.started_at == now and connector.reported in (None, "free"):
            connector.report("plugged", now)
        if early := connector.early_need:
            connector.early_need = None
            await self.need(transaction, early)
        if not fresh:
            self._station.steer(connector)

    async def _make_up_for_stop(
        self, running: Transaction | None, following: Transaction, now: float
    ) -> None:
        """If the session before had no stop, end it at this start's register."""
        last = SampledValue(at=following.started_at, import_kwh=following.start_kwh)
        ended = self.last_ended.get(following.connector)
        if running:
            detail = f"session {running.session} had no stop"
            self._station.flag("stop_missing", detail, always=True)
        elif ended and ended.end_is_presumed and last.at >= (ended_at := ended.ended_at or 0.0):
            running, last = ended, replace(last, at=ended_at)
        else:
            return
        if running.connector != following.connector:
            last = SampledValue(at=running.imported.at)
        elif running.restored:
            self._flag_unbooked(running, last)
            last = SampledValue(at=running.imported.at)
        await self.stop(running, last, now)

    def _flag_unbooked(self, restored: Transaction, last: SampledValue) -> None:
        known_kwh = restored.imported.raw_kwh
        if known_kwh is not None and (kwh := (last.import_kwh or 0.0) - known_kwh) > COARSEST_KWH:
            detail = f"up to {kwh:.1f} kWh since the backup of session {restored.session}"
            self._station.flag("energy_unbooked", detail, always=True)

    async def complete(self, adopted: Transaction, start: Transaction) -> None:
        """The start of a transaction that was adopted from its readings has come after all."""
        adopted.start_key, adopted.user = start.start_key, start.user
        adopted.verdict, adopted.knows_id = start.verdict, "yes"
        known_kwh, start_kwh = adopted.start_kwh, start.start_kwh
        earlier = start_kwh is not None and (known_kwh is None or start_kwh < known_kwh)
        if earlier:
            adopted.start_kwh = adopted.imported.first_kwh = start_kwh
        await self.save(adopted, *([_start_reading(adopted, start.started_at)] if earlier else []))

    def answer_start(self, transaction: Transaction, payload: Json) -> CallReply:
        """Steering waits for this answer, since a profile that arrives before it is refused."""

        def then() -> None:
            connector = self._station.connectors.get(transaction.connector)
            if connector and connector.transaction is transaction:
                connector.start_answered = True
                self._station.steer(connector)

        return CallReply(payload, then)

    async def stop(
        self, transaction: Transaction, last: SampledValue, now: float, user: str = ""
    ) -> None:
        if transaction.ended_at is not None and not transaction.end_is_presumed:
            return
        if held := transaction.drift:
            if last.import_kwh is None:
                last = replace(last, import_kwh=held.import_kwh, export_kwh=held.export_kwh)
            await self._date(transaction, last)
        ended = transaction.model_copy(deep=True)
        registers(self._station, ended, last, final=True)
        ended.ended_at = max(last.at, ended.started_at, ended.imported.at)
        ended.end_kwh = ended.imported.believed_kwh
        ended.end_export_kwh = ended.exported.believed_kwh
        ended.end_is_presumed, ended.user = False, ended.user or user
        events = []
        if ended.estimated_kwh and not ended.end_kwh:
            detail = f"session {ended.session} has no register, so its power is booked"
            self._station.flag("energy_estimated", detail, always=True)
            ended.start_kwh, ended.end_kwh = 0.0, round(ended.estimated_kwh, 3)
            events.append(_start_reading(ended, ended.started_at))
        await self._end(transaction, ended, events, live=last.at == now)

    async def presume_ended(self, transaction: Transaction, at: float) -> None:
        """Its connector has no session, and no stop has come. A late one still amends it."""
        if self._station.connector(transaction.connector).session_over_at != at:
            return
        if transaction.drift:
            await self.stop(transaction, SampledValue(at=at), self._hub.now())
            return
        detail = f"session {transaction.session} had no stop, and is over"
        self._station.flag("stop_missing", detail, always=True)
        ending = {"ended_at": max(at, transaction.imported.at), "end_is_presumed": True}
        await self._end(transaction, transaction.model_copy(update=ending), [], live=False)

    async def _end(
        self, running: Transaction, ended: Transaction, events: list[Event], *, live: bool
    ) -> None:
        if not ended.connector:
            await self.save(ended)
            return
        await self.save(ended, *events, _start_or_end(ended, "ended"))
        connector = self._station.connector(ended.connector)
        if connector.transaction is running:
            # A car whose session a power cut has ended still waits to be served.
            was_stopped = live and connector.rebooted_at is None
            connector.attach(None, fresh=True)
            if was_stopped and connector.reported not in ("free", "faulted"):
                connector.report("plugged", self._hub.now())
                connector.served = True
            self._station.steer(connector)

    async def carried_on(self, transaction: Transaction, at: float, now: float) -> Transaction:
        """The transaction, as a new session if it goes on after we took it to have ended."""
        if not transaction.end_is_presumed or at <= (transaction.ended_at or 0.0):
            return transaction
        connector = self._station.connector(transaction.connector)
        if connector.transaction or connector.reported in (None, "free"):
            return transaction
        first = SampledValue(import_kwh=transaction.imported.believed_kwh)
        first.export_kwh = transaction.exported.believed_kwh
        resumed = new_transaction(transaction.id, connector.number, "", at - 1, first)
        resumed.session = f"{transaction.id}~{digest(at)[:8]}"
        resumed.user, resumed.knows_id = transaction.user, transaction.knows_id
        await self.start(resumed, now, fresh=False)
        return resumed

    async def _date(self, transaction: Transaction, sample: SampledValue) -> None:
        event = _start_reading(transaction, drift.dated(self._station, transaction, sample))
        held, transaction.drift = transaction.drift, None
        transaction.imported.at = transaction.exported.at = event.at
        try:
            await self.save(transaction, event)
        except BaseException:
            transaction.drift = held
            raise

    async def stop_unnamed(self, content: Json, last: SampledValue, user: str, now: float) -> None:
        """A stop whose id we never gave. It ends a session only if exactly one fits."""
        unstopped = (t for t in self.remembered if t.ended_at is None or t.end_is_presumed)
        fitting = [t.id for t in unstopped if self._could_end(t, last, user)]
        id = fitting[0] if len(fitting) == 1 else ""
        with suppress(*STORE_ERRORS):
            settle = self._hub.store.transactions.settle
            id = await self._hub.stored(settle, self._station.id, sorted(content.items()), id)
        if id and (transaction := await self.find(id)):
            await self.stop(transaction, last, now, user)
        else:
            await self.orphan(content, last)

    def _could_end(self, transaction: Transaction, last: SampledValue, user: str) -> bool:
        other_user = user and transaction.user and user.upper() != transaction.user.upper()
        if last.at < transaction.started_at or other_user or transaction.restored:
            return False
        if last.import_kwh is None:
            return True
        register, rating_kw = transaction.imported.model_copy(), self._station.charger.max_kw
        return believe(register, last.import_kwh, last.at, rating_kw, final=True)[0] is not None

    async def orphan(self, content: Json, last: SampledValue) -> None:
        facts = content | {"meter_kwh": last.import_kwh}
        await self._hub.storage.book(Booking(charger=self._station.id, orphan_stops=[facts]))
        self._station.flag("orphan_stop", f"a stop at {to_iso(last.at)} fits no one session")

    async def sample(
        self, transaction: Transaction, samples: Sequence[SampledValue], now: float
    ) -> None:
        ended_at = transaction.ended_at
        if not transaction.connector or (ended_at is not None and not transaction.end_is_presumed):
            return
        for sample in samples:
            if transaction.restored:
                # The power is there, whoever draws it. The energy may be another driver's.
                sample.import_kwh = sample.export_kwh = sample.interval_kwh = None
            if ended_at is not None:
                sample.at = min(sample.at, ended_at - 0.001)
            if transaction.drift and not drift.holds_back(self._station, transaction, sample, now):
                await self._date(transaction, sample)
            meter(self._station, transaction, sample, now)
            if sample.at == now and starves(self._station, transaction, sample.power_kw, now):
                await self.raise_minimum(transaction, FUSSY_CAR_A)
            # Many AC chargers send 0 for a state of charge that they cannot know.
            if sample.soc and not transaction.soc_known:
                transaction.soc_known = True
                if transaction.delivered_kwh < 0.5:
                    await self.need(transaction, Request(arrival_soc=sample.soc))

    async def raise_minimum(self, transaction: Transaction, amps: float) -> None:
        await self.need(transaction, Request(min_a=amps))

    async def ask_for_trial(self, transaction: Transaction, amps: float) -> None:
        """Ask the dispatcher for a trial's minimum, without keeping it as the car's. 0 ends it."""
        await self._tell_need(transaction, Request(min_a=amps or transaction.min_a or None))
        transaction.spread.asked_a, self._station.unsaved = amps, True

    async def need(self, transaction: Transaction, request: Request) -> None:
        transaction.soc_known |= request.arrival_soc is not None
        before_a, transaction.min_a = transaction.min_a, request.min_a or transaction.min_a
        try:
            await self._tell_need(transaction, request)
        except BaseException:
            transaction.min_a = before_a
            raise
        if request.min_a:
            transaction.spread.asked_a = 0.0

    async def _tell_need(self, transaction: Transaction, request: Request) -> None:
        now = self._hub.now()
        event = _event(transaction, request, now, type="need", at=now, need=request)
        await self.save(transaction, event)
