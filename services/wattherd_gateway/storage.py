"""Calls the store off the event loop, and keeps chargers served while it is down.

Once a call has failed, the store counts as away: reads fail at once, so that the caller uses its
cache, and bookings go to the spool. The spool is delivered before the store is used again.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar, TypeVarTuple

from pydantic import BaseModel, field_serializer

from wattherd.domain.errors import StoreAwayError
from wattherd.domain.transactions import Transaction
from wattherd.messaging.payloads import Event
from wattherd.runtime.service import Context
from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.csms.fields import Json
from wattherd_gateway.spool import Spool

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
PATIENCE_S = 0.5


class Booking(BaseModel):
    """What must be on a disk before a charger is answered."""

    charger: str
    transactions: list[Transaction] = []
    events: list[Event] = []
    orphan_stops: list[Json] = []

    @field_serializer("events")
    def _as_stated(self, events: list[Event]) -> list[Json]:
        """What a need leaves unset must stay unset, or it would erase what the driver said."""
        return [event.model_dump(mode="json", exclude_unset=True) for event in events]


class Storage:
    def __init__(self, context: Context) -> None:
        self._store, self._spool = context.store, Spool(context.settings.servers.state_dir)
        self.is_away = False
        self.calls: set[asyncio.Future[object]] = set()
        # One thread, so that writes reach the store in the order in which they were made.
        self._thread = ThreadPoolExecutor(1, "store")

    async def use(self, call: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Use the store without holding up the event loop. Raises one of `STORE_ERRORS`."""
        return await self._on_thread(lambda: self._unless_away(call, *arguments))

    async def use_or(
        self, remembered: T | None, call: Callable[[*Arguments], T], *arguments: *Arguments
    ) -> T:
        """As `use`, but returns `remembered`, if there is any, when the store is slow or away."""
        if remembered is None:
            return await self.use(call, *arguments)
        with suppress(TimeoutError, *STORE_ERRORS):
            return await asyncio.wait_for(self.use(call, *arguments), PATIENCE_S)
        return remembered

    async def book(self, booking: Booking) -> None:
        """Raises one of `STORE_ERRORS` only if the spool fails too."""

        def book() -> None:
            try:
                self._unless_away(self._write, booking)
            except STORE_ERRORS:
                self._spool.add(booking.model_dump_json())

        await self._on_thread(book)

    async def recover(self) -> None:
        """Deliver the spool, and count the store as reachable again."""

        def recover() -> None:
            self._spool.drain(self._deliver)
            self.is_away = False

        # Not on the store's thread, where a paused store would keep bookings from the spool.
        await asyncio.to_thread(self._store.ping)
        await self._on_thread(recover)

    def close(self) -> None:
        self._thread.shutdown()

    async def _on_thread(self, work: Callable[[], T]) -> T:
        future = asyncio.wrap_future(self._thread.submit(work))
        self.calls.add(future)  # type: ignore[arg-type]
        try:
            return await future
        finally:
            self.calls.discard(future)

    def _unless_away(self, call: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        if self.is_away:
            raise StoreAwayError("the store is away")
        try:
            return call(*arguments)
        except STORE_ERRORS:
            self.is_away = True
            raise

    def _write(self, booking: Booking) -> None:
        self._store.transactions.put(booking.charger, booking.transactions, booking.events)
        for stop in booking.orphan_stops:
            self._store.stations.add_orphan(booking.charger, stop)

    def _deliver(self, entry: str) -> None:
        booking = Booking.model_validate_json(entry)

        def has_ended_since(transaction: Transaction) -> bool:
            closed = self._store.transactions.closed(booking.charger, transaction.id)
            return closed is not None and closed.session == transaction.session

        # Another gateway may have served the charger while this one was dead.
        booking.transactions = [
            t for t in booking.transactions if t.ended_at is not None or not has_ended_since(t)
        ]
        self._write(booking)
