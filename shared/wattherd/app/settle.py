"""Draws up a portfolio's days from the sessions and prices in the store."""

from datetime import date, timedelta

import numpy as np

from wattherd.app.ports import Store
from wattherd.app.sessions import Readings, SessionRecord
from wattherd.domain.grid import Area
from wattherd.domain.needs import resolve_need
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.settlement.metering import MeterLog, rating_kw
from wattherd.settlement.settle import MarketDay, settle
from wattherd.settlement.statement import Statement, restate


class SettlementReader:
    """One portfolio's sessions, kept up to date by reading only what changed. It writes nothing.

    For figures of this moment: `reader.refresh()`, then `reader.statement(day, now)`.
    """

    def __init__(
        self,
        store: Store,
        portfolio: Portfolio,
    ) -> None:
        self.portfolio, self._store, self._settings = portfolio, store, store.settings
        self._fleet = store.fleet
        self._sessions, self._prices = store.sessions, store.prices
        self._market, self._ledger = store.market, store.ledger
        self._base_load, self._events = store.base_load, store.grid_events
        self.areas: list[Area] = []
        self.versions: dict[str, int] = {}
        """For each area, the version of its sessions that has been read."""
        self.logs: dict[str, MeterLog] = {}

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
        if old and (archived := self._store.archive.read(portfolio.id, day)):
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
