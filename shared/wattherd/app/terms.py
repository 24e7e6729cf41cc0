"""Keeps what each day and session is settled under, so that an edit applies only from then on."""

from collections.abc import Iterator
from datetime import date, timedelta
from shlex import quote

from wattherd.app.first_layout import inferred_layout
from wattherd.app.ports import Store
from wattherd.app.sessions import SessionRecord
from wattherd.domain.fleet import Fleet
from wattherd.domain.series import Prices
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.messaging.payloads import SETTLE_DAYS
from wattherd.settlement.billing.months import days_of
from wattherd.settlement.layout import Layout
from wattherd.settlement.terms import PriceSource, Terms

_A_DAY = timedelta(days=1)


def configured_terms(store: Store, portfolio: Portfolio) -> Terms:
    settings, every = store.settings, store.fleet.load().areas.values()
    areas = (area for area in every if settings.portfolio_of(area).id == portfolio.id)
    return Terms.of(portfolio, settings.timezone, areas)


def terms_on(store: Store, portfolio: Portfolio, day: date) -> Terms:
    """A day from before any were kept has the first that were, and until then the config's."""
    id = portfolio.id
    if terms := store.terms.on(id, day):
        return terms
    first = min(store.terms.starts(id), default=None)
    if first and (archived := store.archive.terms(id, day)):
        return archived
    return (first and store.terms.on(id, first)) or configured_terms(store, portfolio)


def month_terms(store: Store, portfolio: Portfolio, month: date) -> Terms:
    """Their dated tables say what held on each of the month's days."""
    return terms_on(store, portfolio, days_of(month)[-1])


def with_kept_prices(store: Store, portfolio: Portfolio, fed: Prices, now: float) -> Prices:
    """A feed gives its history again at each start. Days under another zone or rate keep theirs."""
    id, source = portfolio.id, PriceSource.model_validate(portfolio.feeds)
    until = local_day(now, portfolio.timezone) + _A_DAY
    for start in reversed([day for day in store.terms.starts(id) if day < until]):
        if len(fed) and (terms := store.terms.on(id, start)) and terms.price_source != source:
            end = terms.portfolio.settlement_slots(until).start
            stored = store.prices.get(id, fed.start[0], fed.end[-1])
            return fed.overlaid(stored.between(fed.start[0], end))
        until = start
    return fed


def keep_terms(store: Store, now: float) -> None:
    """Put the config and the fleet in force. Only for a config that `check_edits` lets through."""

    def following(recorded: Layout | None) -> Layout:
        before = recorded or inferred_layout(store)
        return before.followed_by(Layout.of(store.settings, store.fleet.load()), now)

    store.terms.change_layout(following)
    for portfolio in store.settings.portfolios:
        _keep_for(store, portfolio, now)


def keep_fleet_change(store: Store, before: Fleet, after: Fleet, now: float) -> None:
    """Nothing else of the caller's config is taken: the services may be running on another."""
    old, new = (Layout.of(store.settings, fleet) for fleet in (before, after))
    store.terms.change_layout(lambda layout: layout and layout.changed(old, new, now))


def _keep_for(store: Store, portfolio: Portfolio, now: float) -> None:
    id, today = portfolio.id, local_day(now, portfolio.timezone)
    new, tomorrow = configured_terms(store, portfolio), today + _A_DAY
    if not store.terms.starts(id):
        # After the store was lost, the archive knows what the earlier days had.
        last = max(store.archive.days(id), default=None)
        archived = store.archive.terms(id, last) if last else None
        since = min([today - _A_DAY, *store.ledger.days(id)])
        store.terms.put({since: archived.followed_by(new, since) if archived else new})
    latest, old = (terms_on(store, portfolio, day) for day in (date.max, today))
    if _say_the_same(latest, new, tomorrow):
        return
    layout, midnight = store.terms.layout() or Layout(), portfolio.settlement_slots(today).start
    forgotten = {*store.archive.days(id)} - {each.day for each in store.ledger.totals(id)}
    if last_used(store, layout, id) is None and not forgotten:
        store.terms.put({min([today - _A_DAY, *store.terms.starts(id)]): new}, only=True)
        return
    sessions = sessions_of(store, layout, id)
    used_today = any(not each.ended or each.ended.at >= midnight for each in sessions)
    since = tomorrow if used_today and not new.is_dated_for(today, old) else today
    store.terms.put({since: old.followed_by(new, since)})


def _say_the_same(kept: Terms, new: Terms, since: date) -> bool:
    return kept.followed_by(new, since) == kept.followed_by(kept, since)


def sessions_of(store: Store, layout: Layout, portfolio: str) -> Iterator[SessionRecord]:
    """Those in the store."""
    for area in layout.areas_ever_in(portfolio):
        for record in store.sessions.records(area, store.sessions.changed_since(area, 0)[1]):
            if layout.portfolio_at(area, record.arrival) == portfolio:
                yield record


def last_used(
    store: Store, layout: Layout, portfolio: str, *, with_positions: bool = True
) -> date | None:
    """The last day with a session or a position, as far as the store remembers."""
    days = _used_days(store, portfolio)
    days += (local_day(each.arrival, "UTC") for each in sessions_of(store, layout, portfolio))
    positions = store.market.positions(portfolio) if with_positions else {}
    days += (d for d in positions if (abs(store.market.day_position(portfolio, d).value) > 0).any())
    return max(days, default=None)


def _used_days(store: Store, portfolio: str) -> list[date]:
    totals = store.ledger.totals(portfolio)
    return [each.day for each in totals if each.import_kwh or each.export_kwh or each.position_kwh]


def kept_apart(store: Store, now: float) -> list[str]:
    """Says which days keep other terms than the config gives them, if any can still be restated."""
    return [note for p in store.settings.portfolios if (note := days_kept_apart(store, p, now))]


def days_kept_apart(
    store: Store, portfolio: Portfolio, now: float, month: date | None = None
) -> str | None:
    id, today = portfolio.id, local_day(now, portfolio.timezone)
    new = configured_terms(store, portfolio)
    recent = (day for day in _used_days(store, id) if (today - day).days < SETTLE_DAYS)
    wanted = (day for day in recent if month in (None, day.replace(day=1)))
    differing = {day: terms_on(store, portfolio, day).differences(new, day) for day in wanted}
    if not (days := [day for day, keys in differing.items() if keys]):
        return None
    keys = dict.fromkeys(key for day in days for key in differing[day])
    # Drivers' terms and the peak charge change only with a month.
    monthly = not keys.keys().isdisjoint({"driver_terms", "peak_per_kw_month"})
    since = max(days[0].replace(day=1), today - timedelta(SETTLE_DAYS - 1)) if monthly else days[0]
    return (
        f"portfolio {id!r}: the days from {days[0]} to {days[-1]} keep the {', '.join(keys)} that "
        "they were settled under. After a change of prices that is right. Only to correct a "
        "mistake, and charge or refund drivers for those days, run "
        f"`wattherd restate --portfolio {quote(id)} --since {since}`"
    )
