"""Settles past days again under today's config, when the operator asks for it."""

from datetime import date, timedelta
from decimal import Decimal

from wattherd.app.audit import Actor
from wattherd.app.edits import check_edits
from wattherd.app.ledger import PortfolioLedger
from wattherd.app.terms import configured_terms, keep_terms, terms_on
from wattherd.domain.errors import InputError
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.messaging.payloads import SETTLE_DAYS


def restate_days(
    actor: Actor, portfolio: Portfolio, since: date
) -> list[tuple[date, Decimal, Decimal]]:
    """Returns each day that changed, with its cost before and now. A rerun finishes it."""
    store, now, id = actor.store, actor.now, portfolio.id
    if not 0 <= (local_day(now, portfolio.timezone) - since).days < SETTLE_DAYS:
        raise InputError(f"the day must be one of the last {SETTLE_DAYS}")
    check_edits(store, now)
    if not store.terms.starts(id):
        keep_terms(store, now)
    actor.record("restate days", {"portfolio": id, "since": str(since)})
    eve, new = since - timedelta(days=1), configured_terms(store, portfolio)
    starts = [since, *(day for day in store.terms.starts(id) if day > since)]
    kept = {day: terms_on(store, portfolio, day) for day in (eve, *starts)}
    restated = {} if store.terms.on(id, eve) else {eve: kept[eve]}
    for day in starts:
        # Each day keeps the areas that it had, with the limits and loads that they have now.
        areas = {name: new.areas.get(name, area) for name, area in kept[day].areas.items()}
        restated[day] = kept[eve].followed_by(new.model_copy(update={"areas": areas}), since)
    store.terms.put(restated)

    ledger, changed = PortfolioLedger(store, portfolio), []
    ledger.take_in(now)
    for totals in store.ledger.totals(id):
        if totals.day >= since and (statement := ledger.settle(totals.day, now)):
            changed.append((totals.day, totals.cost, statement.totals.cost))
    return changed
