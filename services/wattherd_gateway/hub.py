"""What all connections of one gateway share."""

import uuid
from collections import deque
from dataclasses import dataclass, field

from wattherd.domain.credentials import Access
from wattherd.domain.drivers import Roster
from wattherd.domain.fleet import Fleet
from wattherd.domain.stations import StationRecord
from wattherd.domain.tags import Tag
from wattherd.domain.transactions import Transaction
from wattherd.messaging.payloads import Command
from wattherd.runtime.service import Context
from wattherd_gateway.csms.fields import Json
from wattherd_gateway.csms.outbox import Outbox
from wattherd_gateway.metrics import GatewayMetrics
from wattherd_gateway.storage import Storage
from wattherd_gateway.trace import Tracer


@dataclass(slots=True)
class Memory:
    """A charger's cached state, in case it reconnects while the store is away."""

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
        self.checks_tags = self.settings.authorize == "list" and not self.admits_any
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
        self.tags_version = 0
        self.tags: dict[str, Tag] = {}
        """By id, in upper case."""
