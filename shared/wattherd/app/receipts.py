"""What a session costs its driver: what the statement will say, also before it is drawn up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import groupby

from wattherd.app.ports import Store
from wattherd.app.sessions import SessionEntry
from wattherd.app.settle import meter_logs
from wattherd.app.terms import month_terms, terms_on
from wattherd.domain.errors import SetupError
from wattherd.domain.offers import ChargingOffer
from wattherd.domain.settings.market import Portfolio
from wattherd.settlement.billing.price import DayPart, SessionPrice, amount_at, price_session
from wattherd.settlement.billing.records import ZERO, BillBasis, PriceBasis, total
from wattherd.settlement.metering import MeterLog, cost_of
from wattherd.settlement.money import exact

_SETTLED_KWH = 0.01


@dataclass(frozen=True)
class SessionReceipt:
    basis: PriceBasis
    price_per_mwh: float | None
    amount: Decimal | None
    """For its energy. Null while the ledger has yet to settle what is billed at cost."""
    v2g_credit: Decimal
    currency: str


def receipt_of(
    store: Store, portfolio: Portfolio, entry: SessionEntry, now: float
) -> SessionReceipt:
    log = _log_of(store, portfolio, entry)
    parts = _at_tariff(store, portfolio, log, now)
    has_prices, credit = all(part.cost.is_finite() for part in parts), ZERO
    # A driver who has chosen is shown the cost so far, without waiting for the ledger.
    settled = has_prices and (log.ended or bool(log.quotes))
    for place, part in enumerate(parts if log.ended else ()):
        line = store.ledger.session_line(portfolio.id, part.day, log.session)
        settled &= abs((line.energy_kwh if line else 0.0) - part.energy_kwh) < _SETTLED_KWH
        if line:
            settled &= (line.quoted_per_mwh is None) == (not log.quotes)
            parts[place] = part._replace(
                cost=line.energy_cost, before_quote_cost=line.before_quote_cost
            )
            credit += line.v2g_credit
    prices = _priced(store, portfolio, log, parts)
    known = settled or all(price.fixed_per_mwh is not None for price in prices)
    amount = _amount(prices) if known else None
    per_mwh = prices[0].fixed_per_mwh
    if per_mwh is None or any(price.fixed_per_mwh != per_mwh for price in prices):
        has_mean = amount is not None and log.energy_kwh > _SETTLED_KWH
        per_mwh = round(1000 * float(amount or 0) / log.energy_kwh, 4) if has_mean else None
    basis = "quoted" if any(price.basis == "quoted" for price in prices) else prices[0].basis
    if log.quotes and not log.ended:
        # The driver's page shows it as the price that was fixed.
        basis, per_mwh = "quoted", log.quoted_per_mwh
    return SessionReceipt(basis, per_mwh, amount, credit, portfolio.currency)


def amounts_with(
    store: Store,
    portfolio: Portfolio,
    entry: SessionEntry,
    offers: Sequence[ChargingOffer],
    now: float,
) -> list[Decimal]:
    """What the whole session comes to under each offer: its cost so far, and the rest at that."""
    log = replace(_log_of(store, portfolio, entry), asked_kwh=None)
    parts = _at_tariff(store, portfolio, log, now)
    prices = _priced(store, portfolio, log, parts)
    known = all(p.cost.is_finite() for p in parts) or None not in (p.fixed_per_mwh for p in prices)
    # Energy whose price is not published yet is estimated at the offer's.
    so_far, taken_kwh = (_amount(prices), log.energy_kwh) if known else (ZERO, 0.0)
    return [so_far + amount_at(o.energy_kwh - taken_kwh, o.price_per_mwh) for o in offers]


def _log_of(store: Store, portfolio: Portfolio, entry: SessionEntry) -> MeterLog:
    quotes = {entry.id: store.ledger.quotes_of(portfolio.id, entry.id)}
    if not (logs := meter_logs(store, [entry], quotes)):
        raise SetupError("this session has moved to the archive")
    return logs[0]


def _at_tariff(store: Store, portfolio: Portfolio, log: MeterLog, now: float) -> list[DayPart]:
    """From the readings and the published prices. A cost is NaN where a price is missing."""
    parts = []
    for day in log.days(portfolio.timezone, now):
        terms = terms_on(store, portfolio, day)
        slots = terms.portfolio.settlement_slots(day)
        spot = store.prices.get(portfolio.id, slots.start, slots.end).mean_on(slots)
        prices = terms.portfolio.prices_on(slots, terms.timezone, spot)
        cost = cost_of(log.imported.on(slots), prices.imported)
        cost -= cost_of(log.exported.on(slots), prices.exported)
        kwh, before = log.kwh_by_quote(slots.start, slots.end), log.cost_before_quote(slots, prices)
        parts.append(DayPart(day, round(float(kwh.sum()), 6), exact(cost), kwh, exact(before)))
    return parts


def _priced(
    store: Store, portfolio: Portfolio, log: MeterLog, parts: Sequence[DayPart]
) -> list[SessionPrice]:
    """For each month. What has no price counts as free here, so the caller must not show it."""
    finite = (
        part if part.cost.is_finite() else part._replace(cost=ZERO, before_quote_cost=ZERO)
        for part in parts
    )
    months = groupby(finite, lambda part: part.day.replace(day=1))
    return [
        price_session(log, list(its), BillBasis.of(month_terms(store, portfolio, m).portfolio, m))
        for m, its in months
    ]


def _amount(prices: Sequence[SessionPrice]) -> Decimal:
    return total(item.amount for price in prices for item in price.items)
