"""What a session costs its driver: what the statement will say, also before it is drawn up."""

from dataclasses import dataclass
from decimal import Decimal
from itertools import groupby

from wattherd.app.ports import Store
from wattherd.app.sessions import SessionEntry
from wattherd.app.settle import meter_logs
from wattherd.domain.errors import SetupError
from wattherd.domain.settings.market import Portfolio
from wattherd.settlement.billing.price import DayPart, price_session
from wattherd.settlement.billing.records import ZERO, BillBasis, PriceBasis, total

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
    quote = store.ledger.quote(portfolio.id, entry.id)
    if not (logs := meter_logs(store, [entry], {} if quote is None else {entry.id: quote})):
        raise SetupError("this session has moved to the archive")
    log, parts, credit, settled = logs[0], [], ZERO, logs[0].ended
    for day in log.days(portfolio.timezone, now):
        slots = portfolio.settlement_slots(day)
        kwh = round(float(log.imported.on(slots).sum() - log.exported.on(slots).sum()), 6)
        line = store.ledger.session_line(portfolio.id, day, log.session) if log.ended else None
        settled &= abs((line.energy_kwh if line else 0.0) - kwh) < _SETTLED_KWH
        parts.append(DayPart(day, kwh, line.energy_cost if line else ZERO))
        credit += line.v2g_credit if line else ZERO
    months = groupby(parts, lambda part: part.day.replace(day=1))
    prices = [price_session(log, list(its), BillBasis.of(portfolio, m)) for m, its in months]
    known = settled or all(price.fixed_per_mwh is not None for price in prices)
    amount = total(item.amount for price in prices for item in price.items) if known else None
    per_mwh = prices[0].fixed_per_mwh
    if per_mwh is None or any(price.fixed_per_mwh != per_mwh for price in prices):
        has_mean = amount is not None and log.energy_kwh > _SETTLED_KWH
        per_mwh = round(1000 * float(amount or 0) / log.energy_kwh, 4) if has_mean else None
    if quote is not None and not log.ended:
        per_mwh = quote  # The driver's page shows it as the price that was fixed.
    return SessionReceipt(prices[0].basis, per_mwh, amount, credit, portfolio.currency)
