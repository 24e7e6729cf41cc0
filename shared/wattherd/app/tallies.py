"""Figures that are added up a step at a time: each area's load and limits, and the savings."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from itertools import groupby

import numpy as np

from wattherd.app.ports import Store
from wattherd.app.sessions import SessionEntry
from wattherd.app.settle import meter_logs
from wattherd.domain.grid import TemporaryLimit
from wattherd.domain.model import Instant
from wattherd.domain.plans import AreaPlan
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, MINUTE, QUARTER_HOUR, Slots, local_day, local_instant
from wattherd.settlement.billing.arrival import cost_and_saving

_LONGEST_GAP_S = 30 * MINUTE
_SESSIONS_A_STEP = 250
_RECOUNT_S = 15 * MINUTE


class PlanRecorder:
    """Keeps what was planned as each quarter-hour began, since later plans follow the draw."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._noted: dict[str, float] = {}

    def record(self, plans: Iterable[AreaPlan], now: float) -> None:
        start, planned_kw = now - now % QUARTER_HOUR, {}
        for plan in plans:
            slot = plan.slots.index(now)
            if self._noted.get(plan.area) != start and 0 <= slot < plan.slots.count:
                planned_kw[plan.area] = float(plan.total_kw[slot] + plan.expected_kw[slot])
        if planned_kw:
            self._store.plan_history.put(start, planned_kw)
            self._noted |= dict.fromkeys(planned_kw, start)


class LoadRecorder:
    """Each power counts as having held since the call before. One that is unknown leaves a gap."""

    def __init__(self, store: Store) -> None:
        self._store, self._looked_at = store, -np.inf
        self._quarter = 0.0
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._kws: defaultdict[str, float] = defaultdict(float)

    def record(self, charging_kw: Mapping[str, float | None], now: float) -> None:
        since, self._looked_at = self._looked_at, now
        if not 0 < now - since <= _LONGEST_GAP_S:
            return
        for start in Slots.covering(since, now).starts.tolist():
            if start != self._quarter:
                self._quarter = start
                self._seconds, self._kws = defaultdict(float), defaultdict(float)
            seconds = min(now, start + QUARTER_HOUR) - max(since, start)
            for id, kw in charging_kw.items():
                if kw is not None:
                    self._seconds[id] += seconds
                    self._kws[id] += kw * seconds
            mean_kw = {id: kws / self._seconds[id] for id, kws in self._kws.items()}
            self._store.load_history.put(start, mean_kw)


class LimitRecorder:
    """Keeps the temporary limits of whole areas for the chart, since they go when they end."""

    def __init__(self, store: Store) -> None:
        self._store, self._looked_at = store, np.inf
        self._before: dict[str, list[TemporaryLimit]] = {}

    def record(self, limits: Mapping[str, Iterable[TemporaryLimit]], now: float) -> None:
        since = min(max(self._looked_at, now - _LONGEST_GAP_S), now)
        before, self._looked_at = self._before, now
        self._before = {id: [x for x in its if x.node == id] for id, its in limits.items()}
        for start in Slots.covering(since, now + 1).starts.tolist():
            first, last = max(start, since), min(start + QUARTER_HOUR - 1, now)
            for id, its in self._before.items():
                ended = (x for x in before.get(id, ()) if x.end <= now)
                if held := [x for x in (*its, *ended) if x.start <= last and x.end > first]:
                    self._store.limits.note_in_force(id, start, held)


@dataclass(frozen=True, slots=True)
class _Counted:
    at: float
    final: bool
    portfolio: str
    kwh: float
    cost: float
    saving: float


@dataclass(frozen=True)
class Saved:
    """For the whole portfolio."""

    since: Instant
    sessions: int
    energy_kwh: float
    cost: float
    """The sessions' energy at the site's tariff, and the imbalance penalties of these days."""
    direct_cost: float
    """The same energy, drawn from plug-in at each car's own power with no limit."""


class Savings:
    """For the sessions that the store still holds, a few at each step."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._counted: dict[str, _Counted] = {}
        self.by_portfolio: dict[str, Saved] = {}

    def count(self, entries: Iterable[SessionEntry], now: float) -> None:
        store, settings, known = self._store, self._store.settings, self._counted
        since = {portfolio.id: self._since(portfolio, now) for portfolio in settings.portfolios}
        of_area = {id: settings.portfolio_of(a) for id, a in store.fleet.load().areas.items()}
        entries = [e for e in entries if (p := of_area.get(e.area)) and e.arrival >= since[p.id]]
        self._counted = known = {e.id: known[e.id] for e in entries if e.id in known}

        def counted_at(entry: SessionEntry) -> float:
            return known[entry.id].at if entry.id in known else -np.inf

        unfinished = (e for e in entries if not (e.id in known and known[e.id].final))
        due = (entry for entry in unfinished if now - counted_at(entry) >= _RECOUNT_S)
        logs = meter_logs(store, heapq.nsmallest(_SESSIONS_A_STEP, due, key=counted_at))
        logs.sort(key=lambda log: of_area[log.area].id)
        for portfolio, its in groupby(logs, key=lambda log: of_area[log.area]):
            spot = store.prices.get(portfolio.id, since[portfolio.id] - DAY, now + DAY)
            for log in its:
                cost, saving = cost_and_saving(log, portfolio, settings.timezone, spot)
                # With a price missing it is left out, until it is counted again.
                final, kwh = (False, 0.0) if np.isnan(cost) else (log.ended, log.energy_kwh)
                known[log.session] = _Counted(now, final, portfolio.id, kwh, cost, saving)
        self.by_portfolio = {p.id: self._sum(p, since[p.id]) for p in settings.portfolios}

    def _since(self, portfolio: Portfolio, now: float) -> float:
        days = timedelta(days=min(self._store.settings.ledger.keep_days, 7) - 1)
        return local_instant(local_day(now, portfolio.timezone) - days, portfolio.timezone)

    def _sum(self, portfolio: Portfolio, since: float) -> Saved:
        its = [c for c in self._counted.values() if c.portfolio == portfolio.id and c.kwh]
        first, cost = local_day(since, portfolio.timezone), sum(c.cost for c in its)
        days = (totals for totals in self._store.ledger.totals(portfolio.id) if totals.day >= first)
        penalties = float(sum(totals.penalty for totals in days))
        figures = sum(c.kwh for c in its), cost + penalties, cost + sum(c.saving for c in its)
        return Saved(since, len(its), *(round(figure, 4) + 0.0 for figure in figures))
