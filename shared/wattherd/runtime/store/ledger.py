"""The ledger's statements, and the books that they are drawn up from.

Per portfolio: the hashes `statements` (recent days, whole), `totals` (a year of days) and `quotes`.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from redis import Redis

from wattherd.decisions.settle import MarketDay, settle
from wattherd.domain.grid import Area
from wattherd.domain.needs import resolve_need
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.market.metering import MeterLog, rating_kw
from wattherd.market.statement import DayTotals, Statement, restate
from wattherd.runtime.store.connection import portfolio_key
from wattherd.runtime.store.fleet import FleetStore
from wattherd.runtime.store.grid_events import GridEventStore
from wattherd.runtime.store.market import MarketStore
from wattherd.runtime.store.meters import BaseLoadStore
from wattherd.runtime.store.prices import PriceStore
from wattherd.runtime.store.sessions import Readings, SessionRecord, SessionStore

if TYPE_CHECKING:
    from wattherd.files.archive import Archive

KEEP_TOTALS_DAYS = 400


class LedgerStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, statement: Statement) -> None:
        portfolio, day = statement.totals.portfolio, str(statement.totals.day)
        with self._redis.pipeline() as transaction:
            transaction.hset(
                portfolio_key(portfolio, "statements"), day, statement.model_dump_json()
            )
            transaction.hset(
                portfolio_key(portfolio, "totals"), day, statement.totals.model_dump_json()
            )
            transaction.execute()

    def statement(self, portfolio: str, day: date) -> Statement | None:
        """The day as last settled; None once it has moved to the archive."""
        stored = self._redis.hget(portfolio_key(portfolio, "statements"), str(day))
        return None if stored is None else Statement.model_validate_json(stored)

    def days(self, portfolio: str) -> list[date]:
        """The days whose statement is in the store."""
        stored = self._redis.hkeys(portfolio_key(portfolio, "statements"))
        return sorted(date.fromisoformat(day.decode()) for day in stored)

    def totals(self, portfolio: str) -> list[DayTotals]:
        stored = self._redis.hvals(portfolio_key(portfolio, "totals"))
        return sorted(map(DayTotals.model_validate_json, stored), key=lambda totals: totals.day)

    def month_peak_kw(self, portfolio: str, day: date, *, base: bool = False) -> dict[str, float]:
        """Each area's peak on the earlier days of the month; with `base`, its base load's."""
        earlier = [str(day.replace(day=number)) for number in range(1, day.day)]
        stored = self._redis.hmget(portfolio_key(portfolio, "totals"), earlier) if earlier else []
        return dict(_highest_kw(tuple(filter(None, stored)), base))

    def drop(self, portfolio: str, day: date) -> None:
        """Drop an archived day's statement, and the totals that are too old."""
        self._redis.hdel(portfolio_key(portfolio, "statements"), str(day))
        key, oldest = portfolio_key(portfolio, "totals"), day - timedelta(days=KEEP_TOTALS_DAYS)
        if old := [each for each in self._redis.hkeys(key) if each.decode() < str(oldest)]:
            self._redis.hdel(key, *old)

    def put_quote(self, portfolio: str, session: str, price_per_mwh: float) -> None:
        """Bill this session at the price that its driver was quoted, VAT included."""
        self._redis.hset(portfolio_key(portfolio, "quotes"), session, repr(float(price_per_mwh)))

    def quotes(self, portfolio: str) -> dict[str, float]:
        stored = self._redis.hgetall(portfolio_key(portfolio, "quotes"))
        return {session.decode(): float(price) for session, price in stored.items()}

    def quoted(self, portfolio: str, sessions: Sequence[str]) -> set[str]:
        """Those of `sessions` that have a quote."""
        stored = self._redis.hmget(portfolio_key(portfolio, "quotes"), sessions) if sessions else []
        return {session for session, price in zip(sessions, stored, strict=True) if price}

    def drop_quotes(self, portfolio: str, sessions: Sequence[str]) -> None:
        if sessions:
            self._redis.hdel(portfolio_key(portfolio, "quotes"), *sessions)


@lru_cache(maxsize=8)
def _highest_kw(days: tuple[bytes, ...], base: bool) -> dict[str, float]:
    """Each re-plan asks, and earlier days seldom change."""
    peaks: dict[str, float] = {}
    for totals in map(DayTotals.model_validate_json, days):
        by_area = totals.base_peak_kw if base else totals.peak_kw
        peaks |= {area: max(kw, peaks.get(area, 0.0)) for area, kw in by_area.items()}
    return peaks


def archive_folder(settings: Settings) -> Path:
    return settings.ledger.archive or settings.servers.state_dir / "archive"


def open_archive(settings: Settings) -> "Archive":
    from wattherd.files.archive import Archive

    return Archive(archive_folder(settings))


class Books:
    """One portfolio's sessions, kept up to date by reading only what changed. It writes nothing.

    For figures of this moment: `books.refresh()`, then `books.statement(day, now)`.
    """

    def __init__(
        self,
        redis: Redis,
        settings: Settings,
        portfolio: Portfolio,
        fleet: FleetStore | None = None,
    ) -> None:
        self.portfolio, self._settings = portfolio, settings
        self._fleet = fleet or FleetStore(redis, settings)
        self._sessions, self._prices = SessionStore(redis), PriceStore(redis)
        self._market, self._ledger = MarketStore(redis), LedgerStore(redis)
        self._base_load, self._events = BaseLoadStore(redis), GridEventStore(redis)
        self.areas: list[Area] = []
        self.versions: dict[str, int] = {}
        """For each area, the version of its sessions that has been read."""
        self.logs: dict[str, MeterLog] = {}

    @property
    def archive(self) -> "Archive":
        return open_archive(self._settings)

    def refresh(self) -> list[tuple[SessionRecord, MeterLog]]:
        """Returns the sessions that changed since the last call."""
        every = self._fleet.load().areas.values()
        self.areas = [a for a in every if self._settings.portfolio_of(a).id == self.portfolio.id]
        quotes = self._ledger.quotes(self.portfolio.id)
        requoted: dict[str, list[str]] = {}
        for session, price in quotes.items():
            if (log := self.logs.get(session)) and log.quoted_per_mwh != price:
                requoted.setdefault(log.area, []).append(session)
        changed, versions = [], {}
        for area in self.areas:
            since = self.versions.get(area.id, 0)
            versions[area.id], ids = self._sessions.changed_since(area.id, since)
            if ids := sorted({*ids, *requoted.get(area.id, [])}):
                records = self._sessions.records(area.id, ids)
                readings = self._sessions.readings(area.id, [record.id for record in records])
                changed += [
                    (record, _log(self._settings, area, record, read, quotes.get(record.id)))
                    for record, read in zip(records, readings, strict=True)
                ]
        self.versions = versions
        self.logs |= {log.session: log for _, log in changed}
        return changed

    def days_of(self, log: MeterLog, now: float) -> list[date]:
        ends = (min(instant, now) for instant in (log.first, log.last))
        first, last = (local_day(instant, self.portfolio.timezone) for instant in ends)
        return [first + timedelta(days=n) for n in range((last - first).days + 1)]

    def statement(self, day: date, now: float) -> Statement:
        """The day as the store has it now, provisional if it is not over."""
        return self.draw_up(day, now)[0]

    def draw_up(self, day: date, now: float) -> tuple[Statement, list[MeterLog]]:
        """The statement and the readings behind it, from the archive where Redis has none."""
        portfolio, slots = self.portfolio, self.portfolio.settlement_slots(day)
        before, logs = self._ledger.statement(portfolio.id, day), self.logs
        old = (local_day(now, portfolio.timezone) - day).days > 1
        if old and (archived := self.archive.read(portfolio.id, day)):
            before = before or archived[0]
            logs = {log.session: log for log in archived[1]} | logs
        day_ahead, short, long = (
            self._prices.get(portfolio.id, slots.start, slots.end, kind)
            for kind in ("day-ahead", "short", "long")
        )
        whole_load = portfolio.peak_tariff(day).peak_on == "whole-load"
        metered = [a.id for a in self.areas if whole_load and self._base_load.version(a.id, a.id)]
        market = MarketDay(
            day,
            day_ahead,
            self._market.day_position(portfolio.id, day),
            # Where only one of the two is published, it is a single price.
            ImbalancePrices(short=short or long, long=long or short),
            self._ledger.month_peak_kw(portfolio.id, day),
            self._ledger.month_peak_kw(portfolio.id, day, base=True) if whole_load else {},
            {id: self._base_load.get(id, id, slots.start, slots.end) for id in metered},
            self._events.lines((area.id for area in self.areas), slots.start, slots.end),
        )
        used = [log for log in logs.values() if log.touches(slots)]
        return restate(before, settle(portfolio, market, used, self.areas, now)), used


def _log(
    settings: Settings, area: Area, record: SessionRecord, read: Readings, quote: float | None
) -> MeterLog:
    charger = area.chargers.get(record.charger)
    heard = np.r_[record.arrival, read.at, record.ended.at if record.ended else record.arrival]
    need = resolve_need(record.request, record.arrival, settings.products, settings.needs)
    return MeterLog(
        session=record.id,
        area=area.id,
        node=charger.node if charger else area.id,
        user=record.user,
        rated_kw=rating_kw(charger),
        first=float(heard.min()),
        last=float(heard.max()),
        ended=record.ended is not None,
        at=read.at,
        import_kwh=read.import_kwh,
        export_kwh=read.export_kwh,
        quoted_per_mwh=quote,
        connector=record.connector,
        asked_kwh=record.request.stated_kwh,
        deadline=None if need.source == "default" else need.deadline,
    )
