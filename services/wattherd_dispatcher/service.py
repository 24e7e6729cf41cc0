"""Turns the plan and the live state into safe commands, with no solver."""

import logging
from collections import defaultdict
from collections.abc import Sequence

from prometheus_client import Counter, Histogram

from wattherd.runtime import topics
from wattherd.runtime.service import Context, Message, Service
from wattherd.runtime.store.connection import STORE_ERRORS, area_key
from wattherd.runtime.store.fleet import FleetStore
from wattherd.runtime.store.leases import Leases
from wattherd_dispatcher.metrics import AreaMetrics
from wattherd_dispatcher.steering import LeaseLostError, Steering

log = logging.getLogger(__name__)

ROUNDS_PER_RENEWAL = 9
DECISION_BUCKETS = (0.001, 0.005, 0.01, 0.025, 0.1, 0.25, 0.5, 1, 2.5)
LATENCY_BUCKETS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)


class Dispatcher(Service):
    subscriptions = tuple(topics.every("areas", kind) for kind in ("changed", "plan", "limits"))

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._fleet = FleetStore(context.redis, context.settings)
        self._leases = Leases(context.redis, "dispatcher", area_key)
        self._areas: dict[str, Steering] = {}
        self._round_s = context.settings.control.renew_before_s / ROUNDS_PER_RENEWAL
        self.period_s = min(self._round_s, context.clock.speed)
        registry = context.registry
        registry.register(AreaMetrics(context, lambda: list(self._areas.values())))
        self._commands = Counter(
            "wattherd_dispatcher_commands", "Commands sent, repeats included", registry=registry
        )
        self._durations = Histogram(
            "wattherd_dispatcher_decision_duration_seconds",
            "Time to decide and store one area's commands",
            buckets=DECISION_BUCKETS,
            registry=registry,
        )
        self._latencies = Histogram(
            "wattherd_dispatcher_command_latency_seconds",
            "Time from deciding a command to hearing its acknowledgement",
            buckets=LATENCY_BUCKETS,
            registry=registry,
        )

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        news: defaultdict[str, set[str]] = defaultdict(set)
        for mail in inbox:
            _, area, kind = topics.parse(mail.topic)
            news[area].add(kind)
        self._take_areas(now)
        # Areas with news go first, and their commands leave before the next area is looked at.
        for id in sorted(self._areas, key=lambda id: id not in news):
            try:
                self._steer(self._areas[id], news.get(id, set()), now)
            except LeaseLostError:
                log.warning("another dispatcher has taken over", extra={"area": id})
                del self._areas[id]
            except STORE_ERRORS:
                # Commands that were not stored were not sent, so start again from the store.
                del self._areas[id]
                raise
        return []

    def keep_leases(self) -> None:
        self._leases.stay()

    def close(self) -> None:
        self._leases.release()

    def _steer(self, steering: Steering, news: set[str], now: float) -> None:
        # Announcements only save time: each round reads the store, whatever was announced.
        due = now - steering.decided_at >= self._round_s
        if not (due or news):
            return
        if steering.listen(now) or due or news - {"changed"}:
            with self._durations.time():
                commands = steering.decide(max(now, self.context.clock.now()))
            self._commands.inc(len(commands))
            for command in commands:
                self.context.publish(command)
        while steering.latencies_s:
            self._latencies.observe(steering.latencies_s.pop())

    def _take_areas(self, now: float) -> None:
        areas = self._fleet.load().areas
        for id, steering in self._areas.items():
            if steering.area is not areas.get(id):
                # A charger that moves here may have seen a later epoch from its old area.
                self._leases.start_over(id)
        epochs = self._leases.hold(areas)
        self._areas = {id: s for id, s in self._areas.items() if s.epoch == epochs.get(id)}
        for id in sorted(epochs.keys() - self._areas.keys()):
            self._areas[id] = Steering(self.context, self._leases, areas[id], epochs[id], now)
