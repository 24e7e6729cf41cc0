"""Decides when one area is planned, and feeds its planner from the store."""

from collections.abc import Collection
from math import inf

from wattherd.app.area.live import AreaReader, LiveSnapshot
from wattherd.app.flex.area import renewal_s
from wattherd.app.plan.planner import AreaPlanner
from wattherd.control.plan_in_force import PlanInForce
from wattherd.domain.grid import Area
from wattherd.domain.needs import LiveSession, Seen
from wattherd.domain.time import MINUTE
from wattherd.storage.store import LiveStore

LOOK_S = 30.0
"""How often the store is read for plug-ins whose announcement was lost."""


class AreaSchedule:
    def __init__(self, store: LiveStore, area: Area) -> None:
        self.area, self.portfolio = area, store.settings.portfolio_of(area)
        self._store, self._reader = store, AreaReader(store, area)
        self.planner = AreaPlanner(store.settings)
        self.tried_at = self._looked_at = self._checked_at = self.due_at = -inf
        self._planned_for: set[object] = set()
        self._unsteered: object = None
        self._taught: dict[str, Seen] = {}

    def notice(self, news: Collection[str], now: float) -> None:
        """Bring the next plan forward for anything but more meter readings."""
        if "sessions" in news or now - self._looked_at >= LOOK_S:
            self._looked_at, snapshot = now, self._reader.read(now)
            if _requests(snapshot) != self._planned_for:
                self.due_at = now
            # The headroom changes when a connector falls silent, and when it answers again.
            elif snapshot.to_plan and (self._unsteered or now - self._checked_at >= LOOK_S):
                self._checked_at = now
                if _unsteered(snapshot) != self._unsteered:
                    self.due_at = now
        if any(kind != "sessions" for kind in news):
            self.due_at = now

    def plan(self, now: float) -> PlanInForce | None:
        """None if there was no car to plan for, before or now."""
        planning, planner = self._store.settings.planning, self.planner
        snapshot = self._reader.read(now)
        self._teach(snapshot.to_plan)
        if self.tried_at == -inf and snapshot.in_force:
            planner.previous = snapshot.in_force.plan
        every_s = renewal_s(planning) if planning.flexibility else planning.step_minutes * MINUTE
        self.tried_at, self.due_at = now, (now // every_s + 1) * every_s
        self._planned_for, self._unsteered = _requests(snapshot), None
        if not snapshot.to_plan and not (planner.previous and planner.previous.sessions):
            return None
        self._unsteered = _unsteered(snapshot)
        in_force = planner.plan(snapshot, now, planner.cars(snapshot, now))
        self.due_at = planner.due_at.min(initial=self.due_at)
        return in_force

    def _teach(self, sessions: list[LiveSession]) -> None:
        """Tell the history what drivers have stated, and which cars are full."""
        seen = {session.id: Seen.of(session) for session in sessions}
        news = {id: each for id, each in seen.items() if self._taught.get(id) != each}
        self._store.history.put_seen(self.area.id, news)
        self._taught = seen


def _unsteered(snapshot: LiveSnapshot) -> object:
    return [*snapshot.unsteered_kw, *sorted(snapshot.unsteered)] or None


def _requests(snapshot: LiveSnapshot) -> set[object]:
    return {(session.id, session.request.checksum, session.full) for session in snapshot.to_plan}
