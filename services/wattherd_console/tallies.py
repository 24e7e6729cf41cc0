"""What the console adds up in the background: the load over time, and the savings."""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from datetime import timedelta
from itertools import groupby

import numpy as np

from wattherd.app.sessions import SessionEntry
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, MINUTE, QUARTER_HOUR, Slots, local_day, local_instant
from wattherd.settlement.billing.arrival import arrival_saving
from wattherd.settlement.metering import MeterLog
from wattherd_console.context import ConsoleContext, Saved
from wattherd_console.live import AreaNow
from wattherd_console.session_views import meter_logs

_LONGEST_GAP_S = 30 * MINUTE
_SESSIONS_A_STEP = 250
_RECOUNT_S = 15 * MINUTE


class LoadRecorder:
    """Takes the power last reported as having held since the look before."""

    def __init__(self, context: ConsoleContext) -> None:
        self._history = context.load_history
        self._looked_at = -np.inf
        self._quarter, self._seconds = 0.0, 0.0
        self._kws: defaultdict[str, float] = defaultdict(float)

    def record(self, areas: dict[str, AreaNow], now: float) -> None:
        since, self._looked_at = self._looked_at, now
        if not 0 < now - since <= _LONGEST_GAP_S:
            return
        for start in Slots.covering(since, now).starts.tolist():
            if start != self._quarter:
                self._quarter, self._seconds, self._kws = start, 0.0, defaultdict(float)
            seconds = min(now, start + QUARTER_HOUR) - max(since, start)
            self._seconds += seconds
            for id, state in areas.items():
                self._kws[id] += state.charging_kw * seconds
            self._history.put(start, {id: kws / self._seconds for id, kws in self._kws.items()})


@dataclass(frozen=True, slots=True)
class _Counted:
    at: float
    final: bool
    portfolio: str
    kwh: float
    cost: float
    saving: float


class Savings:
    """For the sessions that the store still holds, a few at each step."""

    def __init__(self, context: ConsoleContext) -> None:
        self._desk = context
        self._counted: dict[str, _Counted] = {}
        self.by_portfolio: dict[str, Saved] = {}

    def count(self, now: float) -> None:
        context, known = self._desk, self._counted
        since = {
            portfolio.id: self._since(portfolio, now) for portfolio in context.settings.portfolios
        }
        of_area = {id: context.settings.portfolio_of(a) for id, a in context.fleet().areas.items()}
        entries = [
            e
            for e in context.entries()
            if e.area in of_area and e.arrival >= since[of_area[e.area].id]
        ]
        self._counted = known = {e.id: known[e.id] for e in entries if e.id in known}

        def counted_at(entry: SessionEntry) -> float:
            return known[entry.id].at if entry.id in known else -np.inf

        def is_due(entry: SessionEntry) -> bool:
            if (before := known.get(entry.id)) is None or before.final:
                return before is None
            return now - before.at >= _RECOUNT_S

        due = heapq.nsmallest(_SESSIONS_A_STEP, filter(is_due, entries), key=counted_at)
        logs = sorted(meter_logs(context, due), key=lambda log: of_area[log.area].id)
        for portfolio, its in groupby(logs, key=lambda log: of_area[log.area]):
            spot = context.price_store.get(portfolio.id, since[portfolio.id] - DAY, now + DAY)
            known |= {log.session: self._count(log, portfolio, spot, now) for log in its}
        self.by_portfolio = {p.id: self._sum(p, since[p.id]) for p in context.settings.portfolios}

    def _since(self, portfolio: Portfolio, now: float) -> float:
        days = timedelta(days=min(self._desk.settings.ledger.keep_days, 7) - 1)
        return local_instant(local_day(now, portfolio.timezone) - days, portfolio.timezone)

    def _count(self, log: MeterLog, portfolio: Portfolio, spot: Series, now: float) -> _Counted:
        timezone, step_s = self._desk.settings.timezone, portfolio.imbalance.period_minutes * MINUTE
        slots = Slots.covering(log.first, log.last + 1, step_s)
        prices = portfolio.prices_on(slots, timezone, spot.mean_on(slots))
        imported, exported = log.imported.on(slots), log.exported.on(slots)
        cost = float(imported @ prices.imported - exported @ prices.exported) / 1000
        if np.isnan(cost):
            return _Counted(now, False, portfolio.id, 0.0, 0.0, 0.0)
        saving = arrival_saving(log, portfolio, timezone, spot)
        kwh = float(imported.sum() - exported.sum())
        return _Counted(now, log.ended, portfolio.id, kwh, cost, saving)

    def _sum(self, portfolio: Portfolio, since: float) -> Saved:
        its = [c for c in self._counted.values() if c.portfolio == portfolio.id and c.kwh]
        first, cost = local_day(since, portfolio.timezone), sum(c.cost for c in its)
        days = (totals for totals in self._desk.ledger.totals(portfolio.id) if totals.day >= first)
        penalties = float(sum(totals.penalty for totals in days))
        direct_cost = cost + sum(c.saving for c in its)
        return Saved(since, len(its), sum(c.kwh for c in its), cost + penalties, direct_cost)
