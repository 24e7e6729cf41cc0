"""Draws up a portfolio's days from the sessions and prices in the store."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date

import numpy as np

from wattherd.app.ports import Store
from wattherd.app.sessions import SessionEntry, SessionRecord
from wattherd.domain.grid import Area, Charger
from wattherd.domain.needs import resolve_need
from wattherd.domain.offers import Quote
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.settlement.costs import MarketDay
from wattherd.settlement.metering import MeterLog, rating_kw
from wattherd.settlement.settle import settle
from wattherd.settlement.statement import Statement, restate


class SettlementReader:
    """One portfolio's sessions, kept up to date by reading only what changed. It writes nothing.

    For figures of this moment: `reader.refresh()`, then `reader.statement(day, now)`.
    """

    def __init__(self, store: Store, portfolio: Portfolio) -> None:
        self.portfolio, self._store = portfolio, store
        self.areas: list[Area] = []
        self.versions: dict[str, int] = {}
        """For each area, the version of its sessions that has been read."""
        self.logs: dict[str, MeterLog] = {}

    def refresh(self) -> list[tuple[SessionRecord, MeterLog]]:
        """Returns the sessions that changed since the last call."""
        store = self._store
        every = store.fleet.load().areas.values()
        self.areas = [a for a in every if store.settings.portfolio_of(a).id == self.portfolio.id]
        quotes = store.ledger.quotes(self.portfolio.id)
        requoted: dict[str, list[str]] = {}
        for session, accepted in quotes.items():
            if (log := self.logs.get(session)) and log.quotes != accepted:
                requoted.setdefault(log.area, []).append(session)
        changed: list[tuple[SessionRecord, MeterLog]] = []
        versions = {}
        for area in self.areas:
            since = self.versions.get(area.id, 0)
            versions[area.id], ids = store.sessions.changed_since(area.id, since)
            if ids := sorted({*ids, *requoted.get(area.id, [])}):
                changed += _read(store, area.id, area.chargers, ids, quotes)
        self.versions = versions
        self.logs |= {log.session: log for _, log in changed}
        return changed

    def statement(self, day: date, now: float) -> Statement:
        """The day as the store has it now, provisional if it is not over."""
        return self.draw_up(day, now)[0]

    def draw_up(self, day: date, now: float) -> tuple[Statement, list[MeterLog]]:
        """The statement and the readings behind it, from the archive where Redis has none."""
        store, portfolio, slots = self._store, self.portfolio, self.portfolio.settlement_slots(day)
        before, logs = store.ledger.statement(portfolio.id, day), self.logs
        old = (local_day(now, portfolio.timezone) - day).days > 1
        if old and (archived := store.archive.read(portfolio.id, day)):
            before = before or archived[0]
            logs = {log.session: log for log in archived[1]} | logs
        day_ahead, short, long = (
            store.prices.get(portfolio.id, slots.start, slots.end, kind)
            for kind in ("day-ahead", "short", "long")
        )
        whole_load = portfolio.peak_tariff(day).peak_on == "whole-load"
        metered = [a.id for a in self.areas if whole_load and store.base_load.version(a.id, a.id)]
        market = MarketDay(
            day,
            day_ahead,
            store.market.day_position(portfolio.id, day),
            # Where only one of the two is published, it is a single price.
            ImbalancePrices(short=short or long, long=long or short),
            store.ledger.month_peak_kw(portfolio.id, day),
            store.ledger.month_peak_kw(portfolio.id, day, base=True) if whole_load else {},
            {id: store.base_load.get(id, id, slots.start, slots.end) for id in metered},
            store.grid_events.lines((area.id for area in self.areas), slots.start, slots.end),
        )
        used = [log for log in logs.values() if log.touches(slots)]
        return restate(before, settle(portfolio, market, used, self.areas, now)), used


def meter_logs(
    store: Store, entries: Iterable[SessionEntry], quotes: Mapping[str, tuple[Quote, ...]] = {}
) -> list[MeterLog]:
    """As the ledger reads them. A session that has left the store is left out."""
    by_area, areas = defaultdict(list), store.fleet.load().areas
    for entry in entries:
        by_area[entry.area].append(entry.id)
    return [
        log
        for area, ids in by_area.items()
        for _, log in _read(store, area, areas[area].chargers if area in areas else {}, ids, quotes)
    ]


def _read(
    store: Store,
    area: str,
    chargers: Mapping[str, Charger],
    ids: Sequence[str],
    quotes: Mapping[str, tuple[Quote, ...]],
) -> Iterator[tuple[SessionRecord, MeterLog]]:
    settings, records = store.settings, store.sessions.records(area, ids)
    readings = store.sessions.readings(area, [record.id for record in records])
    for record, read in zip(records, readings, strict=True):
        charger = chargers.get(record.charger)
        heard = np.r_[record.arrival, read.at, record.ended.at if record.ended else record.arrival]
        need = resolve_need(record.request, record.arrival, settings.products, settings.needs)
        log = MeterLog(
            session=record.id,
            area=area,
            node=charger.node if charger else area,
            user=record.user,
            rated_kw=rating_kw(charger),
            first=float(heard.min()),
            last=float(heard.max()),
            ended=record.ended is not None,
            quotes=quotes.get(record.id, ()),
            connector=record.connector,
            asked_kwh=record.request.stated_kwh,
            deadline=None if need.source == "default" else need.deadline,
            **vars(read),
        )
        yield record, log
