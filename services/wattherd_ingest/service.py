"""Validates what chargers and meters say, stores it, and only then answers."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from wattherd.domain.grid import TemporaryLimit
from wattherd.messaging import topics
from wattherd.messaging.message import DeadLetter, Message, PersistentSession, announcement, message
from wattherd.messaging.payloads import Event, MeterReading, Receipt, Telemetry
from wattherd.runtime.service import Context, Service
from wattherd.storage.redis.intake import Batch
from wattherd_ingest.meters import MeterTopics
from wattherd_ingest.routing import Routes
from wattherd_ingest.sharing import Share
from wattherd_ingest.validation import (
    CHARGER_KINDS,
    REASONS,
    InvalidMessageError,
    read_charger,
    read_payload,
)

if TYPE_CHECKING:
    from wattherd_ingest.modbus import Poller

LAG_BUCKETS = (0.01, 0.1, 0.5, 1, 5, 30, 300, 3600)
GATHER_S = 0.025
"""Routine messages are batched for up to this long."""
_ROUTINE = ("/telemetry", "/status", "/ack")


@dataclass
class _Sorted:
    """One step's messages, by area."""

    batches: defaultdict[str, Batch] = field(default_factory=lambda: defaultdict(Batch))
    readings: defaultdict[str, dict[str, MeterReading]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    limits: list[tuple[str, TemporaryLimit]] = field(default_factory=list)
    receipts: list[Message] = field(default_factory=list)
    refused: list[tuple[Message, InvalidMessageError]] = field(default_factory=list)
    kinds: Counter[str] = field(default_factory=Counter)
    newest_reading: float = 0.0


class Ingest(Service):
    acknowledges_after_step = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._meter_topics = MeterTopics(context.settings.meters)
        self._share = Share(context)
        if not self._share.by_area:
            self.subscriptions = (
                *(topics.every("chargers", kind) for kind in CHARGER_KINDS),
                topics.every("areas", "limit"),
                *self._meter_topics.subscriptions,
            )
        self._routes, registry = Routes(context), context.registry
        self._pollers: dict[str, Poller] = {}
        self._polled = [meter for meter in context.settings.meters if meter.modbus]
        self._has_stepped = False
        self._unannounced: set[str] = set()
        self._announced_at: defaultdict[str, float] = defaultdict(float)
        areas = registry.gauge("ingest_areas", "Areas that it listens to")
        areas.set_function(lambda: sum(map(self._share.holds, self._routes.fleet.areas)))
        self._stored = registry.counter("ingest_messages", "Messages stored", "kind")
        self._refused = registry.counter(
            "ingest_refused", "Messages kept as dead letters", "reason"
        )
        self._lag = registry.histogram(
            "ingest_lag_seconds",
            "Age of the newest meter reading in each stored batch",
            LAG_BUCKETS,
        )
        for kind in (*CHARGER_KINDS, "limit", "reading"):
            self._stored.labels(kind)
        for reason in REASONS:
            self._refused.labels(reason)

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        self._has_stepped = True
        self._refresh()
        self._place_pollers()
        if not inbox:
            return self._announce_changes(now)
        received = _Sorted()
        for each in inbox:
            try:
                received.kinds[self._sort(each, received, now)] += 1
            except InvalidMessageError as refusal:
                received.refused.append((each, refusal))
        self._write(received, now)
        self._count(received, now)
        self._unannounced |= received.batches.keys()
        with_events = sorted(id for id, batch in received.batches.items() if batch.events)
        pressing = sorted(id for id, b in received.batches.items() if b.routine < len(b.writes))
        # The dispatcher takes them in this order.
        return [
            *self._announce_changes(now, [*sorted(received.readings), *with_events, *pressing]),
            *(announcement("areas", id, "sessions", now) for id in with_events),
            *received.receipts,
        ]

    def patience_s(self, received: Message) -> float:
        return GATHER_S if received.topic.endswith(_ROUTINE) else 0.0

    def persistent_sessions(self) -> Mapping[str, PersistentSession]:
        if not self._has_stepped:
            self._refresh()
        return self._share.persistent_sessions()

    def keep_leases(self) -> None:
        self._share.leases.stay()

    def close(self) -> None:
        for poller in self._pollers.values():
            poller.stopping.set()
        self._share.close()

    def _announce_changes(self, now: float, pressing: Sequence[str] = ()) -> list[Message]:
        """A busy area's routine messages are announced together, to spare the dispatcher."""
        announced_at, gap_s = self._announced_at, self.context.clock.pacing.announcement_gap_s
        waited = {id for id in self._unannounced if not 0 <= now - announced_at[id] < gap_s}
        due = list(dict.fromkeys((*pressing, *sorted(waited))))
        self._unannounced.difference_update(due)
        announced_at.update(dict.fromkeys(due, now))
        return [announcement("areas", id, "changed", now) for id in due]

    def _refresh(self) -> None:
        self._routes.refresh()
        self._share.refresh(self._routes.fleet)

    def _sort(self, each: Message, received: _Sorted, now: float) -> str:
        """Returns the message's kind."""
        ours = each.topic.startswith(topics.PREFIX)
        group, sender, kind = topics.parse(each.topic) if ours else ("meters", "", "reading")
        if group == "chargers":
            said = read_charger(sender, kind, each.payload, now)
            area = self._routes.area_for(sender, said, now)
            received.batches[area].add(sender, said, now, each.payload.decode())
            if isinstance(said, Telemetry):
                received.newest_reading = max(received.newest_reading, said.at)
            elif isinstance(said, Event):
                received.receipts.append(
                    message("chargers", sender, "receipt", Receipt(id=said.id))
                )
        elif group == "meters":
            for meter, reading in self._meter_topics.read(each, now):
                area = self._routes.fleet.area_of_node[meter.node].id
                received.readings[area][meter.id] = reading
        else:
            limit = read_payload(TemporaryLimit, each.payload)
            found = self._routes.fleet.area_of_node.get(limit.node)
            if found is None or found.id != sender:
                raise InvalidMessageError("unknown", "there is no such area, or no such node in it")
            received.limits.append((sender, limit))
        return kind

    def _write(self, received: _Sorted, now: float) -> None:
        for area, limit in received.limits:
            self._share.put_limit(area, limit)
            # A lower limit is announced before the other messages are stored.
            self.context.publish(announcement("areas", area, "limits", now))
        for area, readings in received.readings.items():
            if self._share.holds(area):
                self.context.store.meters.put(area, readings)
        self.context.store.intake.write(received.batches)
        if received.refused:
            letters = (DeadLetter(now, m.topic, str(why), m.payload) for m, why in received.refused)
            self.context.store.dead_letters.put(letters)

    def _count(self, received: _Sorted, now: float) -> None:
        for kind, count in received.kinds.items():
            self._stored.labels(kind).inc(count)
        for _, refusal in received.refused:
            self._refused.labels(refusal.reason).inc()
        if received.newest_reading:
            self._lag.observe(max(0.0, now - received.newest_reading))

    def _place_pollers(self) -> None:
        """Only the holder of a meter's area polls it: many take one connection at a time."""
        url = self.context.settings.servers.mqtt_url
        for meter in self._polled:
            if not self._share.holds(self._routes.fleet.area_of_node[meter.node].id):
                if meter.id in self._pollers:
                    self._pollers.pop(meter.id).stopping.set()
            elif meter.id not in self._pollers and meter.modbus and url:
                from wattherd_ingest.modbus import Poller

                self._pollers[meter.id] = Poller(meter.id, meter.modbus, url, self.context.clock)
                self._pollers[meter.id].start()
