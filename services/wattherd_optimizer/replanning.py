"""Decides when each area is planned anew, and stores and announces the plans."""

import logging
import time
from collections import defaultdict
from collections.abc import Sequence

from prometheus_client import Counter, Gauge, Histogram

from wattherd.control.plan_in_force import PlanInForce
from wattherd.messaging import topics
from wattherd.messaging.message import Message, announcement
from wattherd.runtime.service import Context
from wattherd.runtime.units import JOULES_PER_KWH
from wattherd.storage.errors import STORE_ERRORS
from wattherd_optimizer.area_schedule import AreaSchedule
from wattherd_optimizer.flex import Flexibility

log = logging.getLogger(__name__)

SOLVE_BUCKETS = (0.005, 0.025, 0.1, 0.5, 2.5, 10, 30, 120)


class Replanning:
    subscriptions = (
        *(
            topics.every("areas", kind)
            for kind in ("sessions", "cars", "limits", "forecast", "share")
        ),
        topics.every("portfolios", "forecast"),
    )

    def __init__(self, context: Context) -> None:
        self._context, registry = context, context.registry
        self._leases = context.store.leases("planning")
        self._flex = Flexibility(context, self._leases)
        self._schedules: dict[str, tuple[int, AreaSchedule]] = {}
        self._durations = Histogram(
            "wattherd_plan_solve_seconds",
            "Time to solve one area's plan",
            ["engine"],
            buckets=SOLVE_BUCKETS,
            registry=registry,
        )
        self._failures = Counter(
            "wattherd_plan_failures",
            "Re-plans that failed or ran out of time, leaving the last plan in force",
            registry=registry,
        )
        self._made = Gauge(
            "wattherd_plan_timestamp_seconds", "When the plan was made", ["area"], registry=registry
        )
        self._shortfall = Gauge(
            "wattherd_plan_shortfall_joules",
            "Energy that the plan cannot deliver to the connected cars in time",
            ["area"],
            registry=registry,
        )

    def step(self, now: float, inbox: Sequence[Message]) -> None:
        news: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
        for received in inbox:
            group, id, kind = topics.parse(received.topic)
            news[group, id].add(kind)
        self._take_areas()
        for id, (_, schedule) in self._schedules.items():
            schedule.notice(news["areas", id] | news["portfolios", schedule.portfolio.id], now)
        due = [schedule for _, schedule in self._schedules.values() if now >= schedule.due_at]
        give_way_at = time.monotonic() + self._context.clock.pacing.planning_budget_s
        for schedule in sorted(due, key=lambda schedule: schedule.tried_at):
            self._replan(schedule, now)
            if time.monotonic() > give_way_at:
                break

    def keep_leases(self) -> None:
        self._leases.stay()

    def close(self) -> None:
        self._leases.release()

    def _replan(self, schedule: AreaSchedule, now: float) -> None:
        id = schedule.area.id
        try:
            in_force = schedule.plan(now)
            if in_force and self._context.store.plans.put(in_force, self._leases):
                self._context.publish(announcement("areas", id, "plan", now))
                self._measure(in_force)
            self._flex.refresh(schedule.area, now, schedule.planner.solved if in_force else None)
        except STORE_ERRORS:
            del self._schedules[id]
            raise
        except Exception:
            # Whatever the cause, the other areas are still planned.
            log.exception("planning failed; the last plan stays in force", extra={"area": id})
            self._failures.inc()

    def _measure(self, in_force: PlanInForce) -> None:
        plan = in_force.plan
        self._durations.labels(plan.engine).observe(plan.solve_seconds)
        self._made.labels(plan.area).set(plan.made_at)
        self._shortfall.labels(plan.area).set(plan.shortfall_kwh.sum() * JOULES_PER_KWH)

    def _take_areas(self) -> None:
        areas, before = self._context.store.fleet.load().areas, self._schedules
        self._schedules = {}
        for id, epoch in self._leases.hold(areas).items():
            if id in before and before[id][0] == epoch and before[id][1].area is areas[id]:
                self._schedules[id] = before[id]
            else:
                self._schedules[id] = epoch, AreaSchedule(self._context.store, areas[id])
        for id in before.keys() - self._schedules.keys():
            self._flex.forget(id)
            for gauge in (self._made, self._shortfall):
                gauge.remove_by_labels({"area": id})
