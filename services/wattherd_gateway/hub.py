"""What all connections of one gateway share."""

import asyncio
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

from wattherd.runtime.service import Context
from wattherd.runtime.store.credentials import CredentialStore
from wattherd.runtime.store.fleet import FleetStore
from wattherd.runtime.store.gateways import GatewayStore
from wattherd.runtime.store.stations import StationStore
from wattherd.runtime.store.tags import Tag, TagStore, Verdict
from wattherd.runtime.store.transactions import TransactionStore
from wattherd_gateway.fields import Json
from wattherd_gateway.metrics import Metrics
from wattherd_gateway.outbox import Outbox
from wattherd_gateway.trace import Tracer

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Hub:
    def __init__(self, context: Context) -> None:
        self.id = uuid.uuid4().hex[:12]
        self.settings = context.settings.ocpp
        self.shadow = context.settings.shadow
        self.admits_any = context.settings.servers.admit_any_charger
        # An idle connector counts as 0 only for the start wait after its last proof. A stepped
        # clock loses no message, and needs less margin.
        proofs = 3 if context.settings.clock.kind == "stepped" else 10
        self.proof_s = context.settings.control.start_wait_s / proofs
        self.declared = frozenset(charger.id for charger in context.settings.chargers)
        self.now = context.clock.now
        self.publish = context.publish
        self.metrics = Metrics(context.registry)
        self.outbox = Outbox(context.publish)
        self.tracer = Tracer(context.clock)
        self.metrics.unreceipted.set_function(self.outbox.__len__)

        self.fleet = FleetStore(context.redis, context.settings)
        self.credentials = CredentialStore(context.redis)
        self.stations = StationStore(context.redis)
        self.transactions = TransactionStore(context.redis)
        self.tags = TagStore(context.redis)
        self.gateways = GatewayStore(context.redis)

        self.notes: deque[tuple[str, Json]] = deque(maxlen=10_000)
        self.tag_list: tuple[int, list[Tag]] = 0, []
        """The version and content of the list that chargers keep for offline starts."""
        self.store_calls: set[asyncio.Future[object]] = set()
        # One thread, so that writes reach the store in the order in which they were made.
        self._store_thread = ThreadPoolExecutor(1, "store")

    async def stored(self, call: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Use the store without holding up the event loop."""
        future = asyncio.wrap_future(self._store_thread.submit(call, *arguments))
        self.store_calls.add(future)  # type: ignore[arg-type]
        try:
            return await future
        finally:
            self.store_calls.discard(future)

    @property
    def checks_tags(self) -> bool:
        return self.settings.authorize == "list" and not self.admits_any

    async def authorize(self, tag: str) -> Verdict:
        if not self.checks_tags:
            return "Accepted"
        verdict = await self.stored(self.tags.authorize, tag, self.now()) if tag else "Invalid"
        # In shadow mode an unknown tag is listed for the operator, and charges.
        return "Accepted" if self.shadow and verdict == "Invalid" else verdict

    def close(self) -> None:
        self._store_thread.shutdown()
