"""Keeps one portfolio's statements current, and moves old days to the archive."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np

from wattherd.app.ports import Store
from wattherd.app.sessions import SessionRecord
from wattherd.app.settle import SettlementReader
from wattherd.app.terms import terms_on
from wattherd.domain.drivers import ERASED
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, local_day, local_instant
from wattherd.messaging.payloads import REPLAY_DAYS, SETTLE_DAYS
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.statement import Statement


class PortfolioLedger:
    """Its memory is only a cache: after a restart it comes to the same statements."""

    def __init__(self, store: Store, portfolio: Portfolio) -> None:
        self._store, self.portfolio = store, portfolio
        self._reader = SettlementReader(store, portfolio)
        self._due: set[date] = set()
        self._finished: list[tuple[SessionRecord, MeterLog]] = []
        self._positions: dict[date, int] = {}
        self._prices_version = -1

    def ask(self, day: date) -> None:
        """Settle this day at the next chance, whether or not anything seems to have changed."""
        self._due.add(day)

    def take_in(self, now: float) -> None:
        """Read what is new, and note the days that it makes due."""
        changed = self._reader.refresh()
        self._due.update(d for _, log in changed for d in log.days(self.portfolio.timezone, now))
        self._finished += [(record, log) for record, log in changed if log.ended]
        self._add_to_history(self._finished)
        self._finished = []

        id, today = self.portfolio.id, local_day(now, self.portfolio.timezone)
        positions, version = self._store.market.positions(id), self._store.prices.version(id)
        positions = {day: stamp for day, stamp in positions.items() if day <= today}
        moved = {day for day, stamp in positions.items() if self._positions.get(day) != stamp}
        if version != self._prices_version:
            settled = self._store.ledger.totals(id)
            if not self._positions:
                # After a restart, leave the closed days of the archive as they are.
                moved -= {totals.day for totals in settled}
            self._due.update(self._store.ledger.days(id), (t.day for t in settled if t.waiting_for))
        self._due |= moved | {today}
        self._positions, self._prices_version = positions, version
        self._due = {day for day in self._due if day <= today}

    def settle(self, day: date, now: float) -> Statement | None:
        """Returns the day's statement if it has changed."""
        id, today = self.portfolio.id, local_day(now, self.portfolio.timezone)
        before = self._store.ledger.statement(id, day)
        archived = self._store.archive.revision(id, day) if (today - day).days > 1 else 0
        if archived and (today - day).days >= SETTLE_DAYS:
            self._due.discard(day)  # Its position is gone, so it is closed for good.
            return None
        statement = self._reader.statement(day, now)
        totals = statement.totals
        changed = statement != before and (before is not None or totals.revision > archived)
        if changed:
            self._store.ledger.put(statement)
            if totals.peak_kw and (before is None or _peaks(before) != _peaks(statement)):
                self._due.update(_rest_of_month(day, today))
        if "day" not in totals.waiting_for:
            self._due.discard(day)
        return statement if changed else None

    def next_due(self, after: date) -> date | None:
        return min((day for day in self._due if day > after), default=None)

    def archive(self, now: float) -> None:
        """Move old days out of Redis. Nothing is dropped before it is safely on disk."""
        id, timezone = self.portfolio.id, self.portfolio.timezone
        first_kept = local_day(now, timezone) - timedelta(self._store.settings.ledger.keep_days)
        for day in self._store.ledger.days(id):
            if day < first_kept and day not in self._due:
                statement, logs = self._reader.draw_up(day, now)
                if statement.totals.revision > self._store.archive.revision(id, day):
                    terms = terms_on(self._store, self.portfolio, day)
                    self._store.archive.write(statement, logs, terms)
                self._store.ledger.put(statement)
                self._store.ledger.drop(id, day)
        # A day that could not be settled keeps its readings, and so do those after it.
        self._forget(local_instant(min([first_kept, *self._due]), timezone), now)

    def _forget(self, before: float, now: float) -> None:
        old: defaultdict[str, list[str]] = defaultdict(list)
        for log in self._reader.logs.values():
            # A session that never ended may yet be heard of, for as long as ingest would listen.
            if log.last < (before if log.ended else min(before, now - REPLAY_DAYS * DAY)):
                old[log.area].append(log.session)
        for area, ids in old.items():
            forgotten = self._store.sessions.forget(
                area, ids, self._reader.versions.get(area, 0), now
            )
            for session in forgotten:
                del self._reader.logs[session]
            self._store.ledger.drop_quotes(self.portfolio.id, forgotten)

    def _add_to_history(self, finished: Sequence[tuple[SessionRecord, MeterLog]]) -> None:
        """Add finished sessions to the history that the forecaster learns from."""
        rows = defaultdict(list)
        for record, log in finished:
            kwh = log.energy_kwh
            if kwh > 0 and log.last > log.first:
                asked = record.request
                rows[log.area].append(
                    {
                        "id": log.session,
                        "arrival": log.first,
                        "departure": log.last,
                        "energy_kwh": kwh,
                        "max_kw": min(log.rated_kw, asked.max_kw or np.inf),
                        "user": "" if log.user.startswith(ERASED) else log.user,
                        "site": log.node,
                        "station": record.charger,
                        "product": asked.product or "",
                        "battery_kwh": asked.battery_kwh,
                        "arrival_soc": asked.arrival_soc,
                    }
                )
        for area, each in rows.items():
            columns: dict[str, Any] = {name: [row[name] for row in each] for name in each[0]}
            self._store.history.put(area, Sessions.of(**columns))


def _peaks(statement: Statement) -> object:
    return statement.totals.peak_kw, statement.totals.base_peak_kw


def _rest_of_month(day: date, today: date) -> Iterable[date]:
    """A changed peak changes what the month's later days add to it."""
    later = (day + timedelta(days=n) for n in range(1, 31))
    return (each for each in later if each <= today and each.month == day.month)
