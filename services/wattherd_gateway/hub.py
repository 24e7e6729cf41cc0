"""What all connections of one gateway share."""

import uuid
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

from wattherd.domain.credentials import Access
from wattherd.domain.drivers import Roster
from wattherd.domain.fleet import Fleet
from wattherd.domain.stations import StationRecord
from wattherd.domain.tags import Tag, TagStatus, tag_status
from wattherd.domain.transactions import Transaction
from wattherd.messaging.payloads import Command
from wattherd.runtime.service import Context
from wattherd.storage.redis.connection import STORE_ERRORS
from wattherd_gateway.csms.fields import Json
from wattherd_gateway.csms.outbox import Outbox
from wattherd_gateway.metrics import GatewayMetrics
from wattherd_gateway.storage import Storage
from wattherd_gateway.trace import Tracer


@dataclass(slots=True)
class Memory:
    """A charger's state, which outlasts its connection in case it dials while the store is away."""

    access: Access | None = None
    record: StationRecord = field(default_factory=StationRecord)
    open: dict[str, Transaction] = field(default_factory=dict)
    last_ended: dict[int, Transaction] = field(default_factory=dict)
    commands: dict[int, Command] = field(default_factory=dict)
    """These two are by connector."""


class Hub:
    def __init__(self, context: Context) -> None:
        self.id = uuid.uuid4().hex[:12]
        self.settings = context.settings.ocpp
        self.guard_s = context.settings.control.guard_s
        self.shadow = context.settings.shadow
        self.admits_any = context.settings.servers.admit_any_charger
        # An idle connector counts as 0 only for the start wait after its last proof.
        self.proof_s = context.settings.control.start_wait_s / context.clock.pacing.proofs_per_wait
        self.declared = frozenset(charger.id for charger in context.settings.chargers)
        self.now = context.clock.now
        self.boot_grace_s = self.settings.boot_grace_s / context.clock.speed
        self.publish = context.publish
        self.metrics = GatewayMetrics(context.registry)
        self.outbox = Outbox(context.publish)
        self.tracer = Tracer(context.clock)
        self.metrics.unreceipted.set_function(self.outbox.__len__)

        self.store, self.storage = context.store, Storage(context)
        self.stored = self.storage.use

        self.notes: deque[tuple[str, Json]] = deque(maxlen=10_000)
        # As last read from the store.
        self.memory: dict[str, Memory] = {}
        self.last_fleet = Fleet({})
        self.roster = Roster([], context.settings.timezone)
        self.tag_list: tuple[int, dict[str, Tag]] = 0, {}
        """Its version, and the tags by their ids in upper case."""

    @property
    def checks_tags(self) -> bool:
        return self.settings.authorize == "list" and not self.admits_any

    async def authorize(self, tag: str) -> TagStatus:
        if not self.checks_tags:
            return "Accepted"
        verdict = tag_status(self.tag_list[1].get(tag.upper()))
        if tag:
            with suppress(*STORE_ERRORS):
                verdict = await self.stored(self.store.tags.authorize, tag, self.now())
        # In shadow mode an unknown tag is listed for the operator, and charges.
        return "Accepted" if self.shadow and verdict == "Invalid" else verdict

    def close(self) -> None:
        self.storage.close()
