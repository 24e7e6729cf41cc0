"""A charger's transactions as sessions: each booked once, however often its messages come."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal

from wattherd.domain.needs import Request
from wattherd.domain.time import to_iso
from wattherd.runtime.messages import Event
from wattherd.runtime.store.connection import STORE_ERRORS
from wattherd.runtime.store.transactions import Register, Transaction, digest
from wattherd_gateway import drift
from wattherd_gateway.fields import Json
from wattherd_gateway.link import Reply
from wattherd_gateway.metering import FUSSY_CAR_A, meter, registers, starves
from wattherd_gateway.registers import believe, believed_kwh, gained_kwh
from wattherd_gateway.samples import Sample
from wattherd_gateway.station import Station

Receipts = list[asyncio.Event]
MAX_OPEN = 256


def new_transaction(
    id: str, connector: int, stamp: str, at: float, first: Sample | None, user: str = ""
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


def _event(transaction: Transaction, type: Literal["started", "ended"]) -> Event:
    started = type == "started"
    registers_kwh = transaction.end_kwh, transaction.end_export_kwh
    if started and not transaction.drift:
        registers_kwh = transaction.start_kwh, transaction.start_export_kwh
    return Event(
        id=digest(transaction.session, type),
        type=type,
        session=transaction.session,
        connector=transaction.connector,
        at=transaction.started_at if started else transaction.ended_at or 0.0,
        meter_kwh=registers_kwh[0],
        export_kwh=registers_kwh[1],
        user=transaction.user,
    )


class Sessions:
    """Memory changes only after the store has, so a failed write can simply be tried again."""

    def __init__(self, station: Station) -> None:
        self._station, self._hub = station, station.hub
        self.open: dict[str, Transaction] = {}

    def restore(self, transactions: Sequence[Transaction]) -> None:
        for transaction in transactions:
            self.open[transaction.id] = transaction
            if transaction.connector:
                self._station.connector(transaction.connector).attach(transaction, fresh=False)

    async def find(self, id: str) -> Transaction | None:
        if id in self.open:
            return self.open[id]
        return await self._hub.stored(self._hub.transactions.closed, self._station.id, id)

    async def save(self, changed: Sequence[Transaction], events: Sequence[Event] = ()) -> Receipts:
        await self._hub.stored(self._hub.transactions.put, self._station.id, changed, events)
        for transaction in changed:
            if transaction.ended_at is None:
                self.open[transaction.id] = transaction
            else:
                self.open.pop(transaction.id, None)
        return [self._hub.outbox.send(self._station.id, event) for event in events]

    async def start(self, transaction: Transaction, now: float, *, fresh: bool = True) -> Receipts:
        """Book a new transaction, and end the one before it if that one's stop was lost."""
        if len(self.open) >= MAX_OPEN:
            await self.stop(next(iter(self.open.values())), Sample(at=now), now)
        if not transaction.connector:
            return await self.save([transaction])
        drift.begin(self._station, transaction, now)
        connector = self._station.connector(transaction.connector)
        before = connector.transaction
        if before and before.started_at > transaction.started_at:
            return await self.save([transaction], [_event(transaction, "started")])
        if before:
            self._station.flag("stop_missing", f"session {before.session} had no stop", always=True)
            last = Sample(at=transaction.started_at, import_kwh=transaction.start_kwh)
            await self.stop(before, last, now)
        receipts = await self.save([transaction], [_event(transaction, "started")])
        connector.attach(transaction, fresh=fresh)
        connector.start_answered = not fresh
        if transaction.started_at == now and connector.reported in (None, "free"):
            connector.report("plugged")
        if early := connector.early_need:
            connector.early_need = None
            await self.need(transaction, early)
        if not fresh:
            self._station.steer(connector)
        return receipts

    def repeat(self, transaction: Transaction, type: Literal["started", "ended"]) -> Receipts:
        """Ingest takes an event any number of times, and its receipt shows that it has it."""
        if not transaction.connector:
            return []
        return [self._hub.outbox.send(self._station.id, _event(transaction, type))]

    def answer_start(self, transaction: Transaction, payload: Json, receipts: Receipts) -> Reply:
        """A profile that overtakes this answer is refused, so steering follows it."""

        def then() -> None:
            connector = self._station.connectors.get(transaction.connector)
            if connector and connector.transaction is transaction:
                connector.start_answered = True
                self._station.steer(connector)

        return Reply(payload, receipts, then)

    async def stop(self, transaction: Transaction, last: Sample, now: float) -> Receipts:
        if transaction.ended_at is not None:
            return self.repeat(transaction, "ended")
        dating: Receipts = []
        if held := transaction.drift:
            if last.import_kwh is None:
                last = replace(last, import_kwh=held.import_kwh, export_kwh=held.export_kwh)
            dating = await self._date(transaction, last)
        ended = transaction.model_copy(deep=True)
        registers(self._station, ended, last, final=True)
        ended.ended_at = max(last.at, ended.started_at, ended.imported.at)
        ended.end_kwh = believed_kwh(ended.imported)
        ended.end_export_kwh = believed_kwh(ended.exported)
        if not ended.connector:
            return await self.save([ended])
        receipts = await self.save([ended], [_event(ended, "ended")])
        connector = self._station.connector(ended.connector)
        if connector.transaction is transaction:
            connector.attach(None, fresh=True)
            if last.at == now and connector.reported not in ("free", "faulted"):
                connector.report("plugged")
            self._station.steer(connector)
        return dating + receipts

    async def _date(self, transaction: Transaction, sample: Sample) -> Receipts:
        """Book the start's registers. A need that asks for nothing carries them, with a receipt."""
        event = Event(
            id=digest(transaction.session, "dated"),
            type="need",
            session=transaction.session,
            connector=transaction.connector,
            at=drift.dated(self._station, transaction, sample),
            meter_kwh=transaction.start_kwh,
            export_kwh=transaction.start_export_kwh,
        )
        held, transaction.drift = transaction.drift, None
        transaction.imported.at = transaction.exported.at = event.at
        try:
            return await self.save([transaction], [event])
        except BaseException:
            transaction.drift = held
            raise

    async def stop_unnamed(self, content: Json, last: Sample, user: str, now: float) -> Receipts:
        """A stop whose id we never gave. It ends an open session only if exactly one fits."""
        fitting = [t.id for t in self.open.values() if self._could_end(t, last, user)]
        proposed = fitting[0] if len(fitting) == 1 else ""
        id = await self._hub.stored(
            self._hub.transactions.settle, self._station.id, sorted(content.items()), proposed
        )
        if id and (transaction := await self.find(id)):
            return await self.stop(transaction, last, now)
        await self.orphan(content, last)
        return []

    def _could_end(self, transaction: Transaction, last: Sample, user: str) -> bool:
        if last.at < transaction.started_at or (user and user.upper() != transaction.user.upper()):
            return False
        if last.import_kwh is None:
            return True
        register, rating_kw = transaction.imported.model_copy(), self._station.charger.max_kw
        return believe(register, last.import_kwh, last.at, rating_kw, final=True)[0] is not None

    async def orphan(self, content: Json, last: Sample) -> None:
        facts = content | {"meter_kwh": last.import_kwh}
        await self._hub.stored(self._hub.stations.add_orphan, self._station.id, facts)
        self._station.flag("orphan_stop", f"a stop at {to_iso(last.at)} fits no one session")

    async def sample(self, transaction: Transaction, samples: Sequence[Sample], now: float) -> None:
        if not transaction.connector or transaction.ended_at is not None:
            return
        for sample in samples:
            if transaction.drift and not drift.holds_back(self._station, transaction, sample, now):
                await self._date(transaction, sample)
            meter(self._station, transaction, sample, now)
            if sample.at == now and starves(self._station, transaction, sample.power_kw, now):
                await self.raise_minimum(transaction)
            # Many AC chargers send 0 for a state of charge that they cannot know.
            if sample.soc and not transaction.soc_known:
                transaction.soc_known = True
                if self.delivered_kwh(transaction) < 0.5:
                    await self.need(transaction, Request(arrival_soc=sample.soc))

    async def raise_minimum(self, transaction: Transaction) -> None:
        with suppress(*STORE_ERRORS):  # It is tried again while the car takes nothing.
            await self.need(transaction, Request(min_a=FUSSY_CAR_A))

    def delivered_kwh(self, transaction: Transaction) -> float:
        return gained_kwh(transaction.imported) - gained_kwh(transaction.exported)

    async def need(self, transaction: Transaction, request: Request) -> None:
        now = self._hub.now()
        event = Event(
            id=digest(transaction.session, request, now),
            type="need",
            session=transaction.session,
            connector=transaction.connector,
            at=now,
            need=request,
        )
        transaction.soc_known |= request.arrival_soc is not None
        before_a, transaction.min_a = transaction.min_a, request.min_a or transaction.min_a
        try:
            await self.save([transaction], [event])
        except BaseException:
            transaction.min_a = before_a
            raise
