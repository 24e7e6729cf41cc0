"""Draws up a portfolio's days from the sessions and prices in the store."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date

import numpy as np

from wattherd.app.ports import Store
from wattherd.app.sessions import SessionEntry, SessionRecord
from wattherd.app.terms import terms_on
from wattherd.domain.grid import Charger
from wattherd.domain.needs import resolve_need
from wattherd.domain.offers import Quote
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.settlement.costs import MarketDay
from wattherd.settlement.layout import Layout, Place
from wattherd.settlement.metering import MeterLog, rating_kw
from wattherd.settlement.settle import settle
from wattherd.settlement.statement import Statement, restate


class SettlementReader:
    """One portfolio's sessions, kept up to date by reading only what changed. It writes nothing.

    For figures of this moment: `reader.refresh()`, then `reader.statement(day, now)`.
    """

    def __init__(self, store: Store, portfolio: Portfolio) -> None:
        self.portfolio, self._store = portfolio, store
        self.versions: dict[str, int] = {}
        """For each area, the version of its sessions that has been read."""
        self.logs: dict[str, MeterLog] = {}

    def refresh(self) -> list[tuple[SessionRecord, MeterLog]]:
        """Returns the sessions that changed since the last call."""
        store, own = self._store, self.portfolio.id
        fleet, layout = store.fleet.load(), store.terms.layout() or Layout()
        named = {id: store.settings.portfolio_of(area).id for id, area in fleet.areas.items()}
        unrecorded = [a for a, id in named.items() if id == own and a not in layout.areas]
        quotes = store.ledger.quotes(self.portfolio.id)
        requoted: dict[str, list[str]] = {}
        for session, accepted in quotes.items():
            if (log := self.logs.get(session)) and log.quotes != accepted:
                requoted.setdefault(log.area, []).append(session)
        changed: list[tuple[SessionRecord, MeterLog]] = []
        versions = {}
        for area in (*layout.areas_ever_in(own), *unrecorded):
            versions[area], ids = store.sessions.changed_since(area, self.versions.get(area, 0))
            if ids := sorted({*ids, *requoted.get(area, [])}):
                for record, log in _read(store, area, ids, quotes):
                    if layout.portfolio_at(area, record.arrival) in (own, None):
                        changed.append((record, log))
                    else:
                        self.logs.pop(log.session, None)
        self.versions = versions
        self.logs |= {log.session: log for _, log in changed}
        return changed

    def statement(self, day: date, now: float) -> Statement:
        """The day as the store has it now, provisional if it is not over."""
        return self.draw_up(day, now)[0]

    def draw_up(self, day: date, now: float) -> tuple[Statement, list[MeterLog]]:
        """The statement and the readings behind it, from the archive where Redis has none."""
        store, terms = self._store, terms_on(self._store, self.portfolio, day)
        portfolio, slots = terms.portfolio, terms.portfolio.settlement_slots(day)
        layout = store.terms.layout() or Layout()

        def is_ours(area: str, instant: float) -> bool:
            return layout.portfolio_at(area, instant) in (portfolio.id, None)

        # An area that changes portfolio is paid for its soft limits once on that day.
        areas = [area for area in terms.trees() if is_ours(area.id, slots.start)]
        events = [
            line
            for area in dict.fromkeys((*terms.areas, *self.versions))
            for line in store.grid_events.lines([area], slots.start, slots.end)
            if is_ours(area, line.start)
        ]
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
        metered = [a.id for a in areas if whole_load and store.base_load.version(a.id, a.id)]
        market = MarketDay(
            day,
            day_ahead,
            store.market.day_position(portfolio.id, day),
            # Where only one of the two is published, it is a single price.
            ImbalancePrices(short=short or long, long=long or short),
            store.ledger.month_peak_kw(portfolio.id, day),
            store.ledger.month_peak_kw(portfolio.id, day, base=True) if whole_load else {},
            {id: store.base_load.get(id, id, slots.start, slots.end) for id in metered},
            events,
        )
        used = [log for log in logs.values() if log.touches(slots)]
        return restate(before, settle(portfolio, market, used, areas, now, terms.timezone)), used


def meter_logs(
    store: Store, entries: Iterable[SessionEntry], quotes: Mapping[str, tuple[Quote, ...]] = {}
) -> list[MeterLog]:
    """As the ledger reads them. A session that has left the store is left out."""
    by_area = defaultdict(list)
    for entry in entries:
        by_area[entry.area].append(entry.id)
    return [log for area, ids in by_area.items() for _, log in _read(store, area, ids, quotes)]


def _read(
    store: Store,
    area: str,
    ids: Sequence[str],
    quotes: Mapping[str, tuple[Quote, ...]],
) -> Iterator[tuple[SessionRecord, MeterLog]]:
    settings, records = store.settings, store.sessions.records(area, ids)
    readings = store.sessions.readings(area, [record.id for record in records])
    areas, layout = store.fleet.load().areas, store.terms.layout() or Layout()
    for record, read in zip(records, readings, strict=True):
        charger = areas[area].chargers.get(record.charger) if area in areas else None
        place = layout.place_at(record.charger, area, record.arrival)
        rules = layout.rules_at(record.arrival) or settings
        heard = np.r_[record.arrival, read.at, record.ended.at if record.ended else record.arrival]
        need = resolve_need(record.request, record.arrival, rules.products, rules.needs)
        log = MeterLog(
            session=record.id,
            area=area,
            node=then.node if (then := place or charger) else area,
            user=record.user,
            rated_kw=_rating_kw(place, charger),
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


def _rating_kw(then: Place | None, now: Charger | None) -> float:
    """Correcting a rating that was too low books what it held back. Lowering one loses nothing."""
    if then is None:
        return rating_kw(now)
    return max(then.rated_kw, rating_kw(now)) if now else then.rated_kw
