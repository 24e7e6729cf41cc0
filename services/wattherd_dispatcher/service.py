"""Turns the plan and the live state into safe commands, with no solver."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import inf

from wattherd.domain.grid import Area
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.runtime.service import Context, Service
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.redis.leases import LeaseLostError
from wattherd_dispatcher.agenda import Agenda
from wattherd_dispatcher.metrics import AreaMetrics
from wattherd_dispatcher.steering import AreaSteering, Urgency

log = logging.getLogger(__name__)

ROUNDS_PER_RENEWAL = 9
DECISION_BUCKETS = (0.001, 0.005, 0.01, 0.025, 0.1, 0.25, 0.5, 1, 2.5)
LATENCY_BUCKETS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)
_NEWS = ("changed", "plan", "limits")
_ALL_NEWS = tuple(topics.every("areas", kind) for kind in _NEWS)


class Dispatcher(Service):
    subscriptions = _ALL_NEWS
    shares_a_thread_with_the_broker = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._leases = context.store.leases("dispatcher")
        self._areas: dict[str, AreaSteering] = {}
        self._known: dict[str, Area] = {}
        self._epochs: dict[str, int] = {}
        self._plans_come = False
        self._pacing = pacing = context.clock.pacing
        self._take_areas_at = -inf
        round_s = context.settings.control.renew_before_s / ROUNDS_PER_RENEWAL
        self._agenda = Agenda(round_s, pacing.round_delay_s)
        self.period_s = min(round_s, context.clock.speed * (pacing.round_delay_s or 1.0))
        registry = context.registry
        registry.register(AreaMetrics(context, lambda: list(self._areas.values())))
        self._commands = registry.counter("dispatcher_commands", "Commands sent, repeats included")
        self._durations = registry.histogram(
            "dispatcher_decision_duration_seconds",
            "Time to decide and store one area's commands",
            DECISION_BUCKETS,
        )
        self._latencies = registry.histogram(
            "dispatcher_command_latency_seconds",
            "Time from deciding a command to hearing its acknowledgement",
            LATENCY_BUCKETS,
        )

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        news: defaultdict[str, set[str]] = defaultdict(set)
        for received in inbox:
            _, area, kind = topics.parse(received.topic)
            news[area].add(kind)
        began = time.monotonic()
        for id, kinds in sorted(news.items(), key=lambda item: "limits" not in item[1]):
            if id in self._areas:
                with self._steering(id) as steering:
                    self._take_news(steering, kinds, now)
        news_s = time.monotonic() - began
        if began >= self._take_areas_at or len(self._areas) != len(self._epochs):
            self._take_areas(now)
            self._take_areas_at = began + self._pacing.fleet_poll_s
        # Rounds get as much time as the news took, so that much news cannot delay renewals.
        give_way_at = time.monotonic() + max(self._pacing.round_budget_s, news_s)
        # Announcements only save time: each round reads the store, whatever was announced.
        due = self._agenda.due(self._areas, now)
        while due and time.monotonic() <= give_way_at:
            with self._steering(due.pop()) as steering:
                steering.listen(now)
                self._agenda.round_made(steering.area.id, self._send(steering.decide, now))
        self.has_work_left = bool(due)
        return []

    def keep_leases(self) -> None:
        self._leases.stay()

    def close(self) -> None:
        self._leases.release()

    @contextmanager
    def _steering(self, id: str) -> Iterator[AreaSteering]:
        steering = self._areas[id]
        try:
            yield steering
        except LeaseLostError:
            log.warning("another dispatcher has taken over", extra={"area": id})
            del self._areas[id]
        except STORE_ERRORS:
            # Commands that were not stored were not sent, so start again from the store.
            del self._areas[id]
            raise
        while steering.latencies_s:
            self._latencies.observe(steering.latencies_s.pop())

    def _take_news(self, steering: AreaSteering, kinds: set[str], now: float) -> None:
        id = steering.area.id
        urgency = steering.listen(now) if "changed" in kinds else Urgency.ROUTINE
        pressing = urgency is Urgency.AT_ONCE or "limits" in kinds
        if pressing and not self.context.settings.shadow and self._agenda.has_had_round(id):
            if "limits" in kinds:
                steering.read_limits(now)
            self._agenda.reacted(id, self._send(steering.react, now))
        elif pressing or urgency is Urgency.SOON or "plan" in kinds:
            self._agenda.hasten(id)

    def _send(self, decide: Callable[[float], list[Message]], now: float) -> float:
        """Returns the instant of the decision."""
        now = max(now, self.context.clock.now())
        with self._durations.time():
            commands = decide(now)
        for command in commands:
            self.context.publish(command)
        self._commands.inc(sum(each.topic.endswith("/command") for each in commands))
        return now

    def _take_areas(self, now: float) -> None:
        store = self.context.store
        areas = store.fleet.load().areas
        for id, steering in self._areas.items() if areas is not self._known else ():
            if steering.area is not areas.get(id):
                # A charger that moves here may have seen a later epoch from its old area.
                self._leases.start_over(id)
        self._known, self._plans_come = areas, store.replicas.exist("planning")
        epochs = self._leases.hold(areas)
        if epochs == self._epochs and len(epochs) == len(self._areas):
            return
        self._areas = {id: s for id, s in self._areas.items() if s.epoch == epochs.get(id)}
        for id in sorted(epochs.keys() - self._areas.keys()):
            self._areas[id] = AreaSteering(
                self.context, self._leases, areas[id], epochs[id], now, lambda: self._plans_come
            )
            self._agenda.forget(id)
        self._epochs = epochs
        # A replica that heard the whole fleet's news would soon have time for nothing else.
        own_news = (topics.topic("areas", id, kind) for id in epochs for kind in _NEWS)
        self.subscriptions = _ALL_NEWS if len(epochs) == len(areas) else tuple(own_news)
