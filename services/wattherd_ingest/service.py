"""Validates what chargers say, stores it, and only then answers."""

from collections import Counter as Tally
from collections import defaultdict
from collections.abc import Sequence

from prometheus_client import Counter, Histogram

from wattherd.domain.grid import Area, TemporaryLimit
from wattherd.runtime import topics
from wattherd.runtime.messages import Event, Receipt, Telemetry
from wattherd.runtime.service import Context, Message, Service, announcement, message
from wattherd.runtime.store.dead_letters import DeadLetter, DeadLetters
from wattherd.runtime.store.fleet import Fleet, FleetStore
from wattherd.runtime.store.intake import Batch, Intake
from wattherd.runtime.store.limits import LimitStore
from wattherd_ingest.validation import (
    CHARGER_KINDS,
    REASONS,
    RefusedError,
    read_charger,
    read_limit,
)

LAG_BUCKETS = (0.01, 0.1, 0.5, 1, 5, 30, 300, 3600)


class Ingest(Service):
    subscriptions = (
        *(topics.every("chargers", kind) for kind in CHARGER_KINDS),
        topics.every("areas", "limit"),
    )
    acknowledges_after_step = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._fleet = FleetStore(context.redis, context.settings)
        self._intake = Intake(context.redis)
        self._limits = LimitStore(context.redis)
        self._dead_letters = DeadLetters(context.redis)
        registry = context.registry
        self._stored = Counter(
            "wattherd_ingest_messages", "Messages stored", ["kind"], registry=registry
        )
        self._refused = Counter(
            "wattherd_ingest_refused",
            "Messages kept as dead letters",
            ["reason"],
            registry=registry,
        )
        self._lag = Histogram(
            "wattherd_ingest_lag_seconds",
            "Age of the newest meter reading in each stored batch",
            buckets=LAG_BUCKETS,
            registry=registry,
        )
        for kind in (*CHARGER_KINDS, "limit"):
            self._stored.labels(kind)
        for reason in REASONS:
            self._refused.labels(reason)

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        if not inbox:
            return []
        fleet = self._fleet.load()
        batches: defaultdict[str, Batch] = defaultdict(Batch)
        replies: list[Message] = []
        refused: list[tuple[Message, RefusedError]] = []
        kinds: Tally[str] = Tally()
        newest_reading = 0.0
        for mail in inbox:
            group, sender, kind = topics.parse(mail.topic)
            try:
                if group == "areas":
                    replies += self._set_limit(sender, read_limit(mail.payload), fleet, now)
                else:
                    said = read_charger(sender, kind, mail.payload, now)
                    area = fleet.area_of.get(sender)
                    if area is None or said.connector > area.chargers[sender].connectors:
                        area = self._admit(sender, said.connector, now)
                        fleet = self._fleet.load()
                    batches[area.id].add(sender, said, now, mail.payload.decode())
                    if isinstance(said, Telemetry):
                        newest_reading = max(newest_reading, said.at)
                    elif isinstance(said, Event):
                        replies.append(message("chargers", sender, "receipt", Receipt(id=said.id)))
                kinds[kind] += 1
            except RefusedError as refusal:
                refused.append((mail, refusal))

        for area_id, batch in batches.items():
            self._intake.write(area_id, batch)
        if refused:
            self._dead_letters.put(DeadLetter(now, m.topic, str(r), m.payload) for m, r in refused)
        self._count(kinds, [refusal.reason for _, refusal in refused], newest_reading, now)
        return [
            *(announcement("areas", id, "changed", now) for id in batches),
            *(announcement("areas", id, "sessions", now) for id, b in batches.items() if b.events),
            *replies,
        ]

    def _admit(self, charger: str, connector: int, now: float) -> Area:
        area = self._fleet.load().area_of.get(charger)
        if self.context.settings.servers.admit_any_charger:
            self._fleet.admit_unplaced(charger, connector)
            return self._fleet.load().area_of[charger]
        if area is not None:
            raise RefusedError("unknown", f"the charger has no connector {connector}")
        self._fleet.note_waiting(charger, now)
        raise RefusedError("unknown", "the charger is not admitted")

    def _set_limit(
        self, area: str, limit: TemporaryLimit, fleet: Fleet, now: float
    ) -> list[Message]:
        if area not in fleet.areas or limit.node not in fleet.areas[area].nodes:
            raise RefusedError("unknown", "there is no such area, or no such node in it")
        self._limits.put(area, limit)
        return [announcement("areas", area, "limits", now)]

    def _count(self, kinds: Tally[str], reasons: list[str], newest: float, now: float) -> None:
        for kind, count in kinds.items():
            self._stored.labels(kind).inc(count)
        for reason in reasons:
            self._refused.labels(reason).inc()
        if newest:
            self._lag.observe(max(0.0, now - newest))
