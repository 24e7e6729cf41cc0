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
from wattherd.storage.redis.connection import STORE_ERRORS
from wattherd.storage.redis.plans import encode_plan, plan_key
from wattherd_optimizer.area_planner import AreaPlanner, Sources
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
        self._fleet = context.store.fleet
        self._leases = context.store.leases("planning")
        self._sources, self._flex = Sources(context), Flexibility(context, self._leases)
        self._planners: dict[str, tuple[int, AreaPlanner]] = {}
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
        for id, (_, planner) in self._planners.items():
            planner.notice(news["areas", id] | news["portfolios", planner.portfolio.id], now)
        due = [planner for _, planner in self._planners.values() if planner.is_due(now)]
        give_way_at = time.monotonic() + self._context.clock.pacing.planning_budget_s
        for planner in sorted(due, key=lambda planner: planner.tried_at):
            self._replan(planner, now)
            if time.monotonic() > give_way_at:
                break

    def keep_leases(self) -> None:
        self._leases.stay()

    def close(self) -> None:
        self._leases.release()

    def _replan(self, planner: AreaPlanner, now: float) -> None:
        id = planner.area.id
        try:
            in_force = planner.plan(now)
            if in_force and self._leases.write(id, plan_key(id), encode_plan(in_force)):
                self._context.publish(announcement("areas", id, "plan", now))
                self._measure(in_force)
            self._flex.refresh(planner.area, now, planner.planned if in_force else None)
        except STORE_ERRORS:
            del self._planners[id]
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
        areas, before = self._fleet.load().areas, self._planners
        self._planners = {}
        for id, epoch in self._leases.hold(areas).items():
            if id in before and before[id][0] == epoch and before[id][1].area is areas[id]:
                self._planners[id] = before[id]
            else:
                self._planners[id] = epoch, AreaPlanner(self._context, self._sources, areas[id])
        for id in before.keys() - self._planners.keys():
            self._flex.forget(id)
            for gauge in (self._made, self._shortfall):
                gauge.remove_by_labels({"area": id})
