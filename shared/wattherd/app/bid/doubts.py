"""Checks the volumes that the other party has reported."""

from datetime import date

from wattherd.app.ports import Store
from wattherd.domain.settings.market import Portfolio
from wattherd.trading.cleared import price_doubt, volume_doubt


def doubts(store: Store, portfolio: Portfolio, day: date) -> list[str]:
    """What is odd about the volumes that were reported for a delivery day."""
    slots = portfolio.delivery_slots(day)
    reported_kw = store.market.position(portfolio, slots.start, slots.end, ("reported",))
    if not len(reported_kw):
        return []
    priced = store.market.position(portfolio, slots.start, slots.end, ("priced",))
    published = store.prices.get(portfolio.id, slots.start, slots.end)
    found = (
        volume_doubt(store.market.bid(portfolio.id, day), reported_kw),
        price_doubt(priced, published, portfolio.rules_on(day)),
    )
    return [doubt for doubt in found if doubt]
