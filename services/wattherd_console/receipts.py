"""What a session costs its driver."""

from datetime import date, timedelta
from decimal import ROUND_HALF_UP, Decimal
from functools import lru_cache
from typing import Literal

from wattherd.app.sessions import SessionEntry
from wattherd.domain.time import local_day
from wattherd.settlement.statement import SessionLine
from wattherd.storage.redis.keys import portfolio_key
from wattherd.storage.redis.ledger import RedisLedgerStore
from wattherd_console.api.common import Figure, View
from wattherd_console.context import ConsoleContext

_CENT = Decimal("0.01")
_SETTLED_KWH = 0.01


class SessionReceipt(View):
    basis: Literal["quoted", "flat", "pass-through"]
    price_per_mwh: Figure | None
    amount: Decimal | None
    """For its energy. Null while the ledger has yet to settle a session at cost."""
    v2g_credit: Decimal
    currency: str


def amount_at(energy_kwh: float, price_per_mwh: float) -> Decimal:
    return Decimal(f"{energy_kwh * price_per_mwh / 1000:.9f}").quantize(_CENT, ROUND_HALF_UP)


def receipt_of(context: ConsoleContext, entry: SessionEntry, energy_kwh: float) -> SessionReceipt:
    portfolio = context.portfolio_of(entry)
    first = local_day(entry.arrival, portfolio.timezone)
    terms, price = portfolio.driver_terms_on(first), context.quote_of(entry)
    basis = terms.price if price is None else "quoted"
    if basis == "flat":
        price = terms.flat_per_mwh
    lines = _settled(context, entry, first) if entry.ended_at else []
    amount = None if price is None else amount_at(energy_kwh, price)
    if (
        price is None
        and lines
        and abs(sum(x.energy_kwh for x in lines) - energy_kwh) < _SETTLED_KWH
    ):
        amount = sum((line.energy_cost for line in lines), Decimal("0.00"))
        price = 1000 * float(amount) / energy_kwh if energy_kwh > _SETTLED_KWH else None
    credit = sum((line.v2g_credit for line in lines), Decimal("0.00"))
    return SessionReceipt.model_validate(
        {"basis": basis, "price_per_mwh": price, "amount": amount}
        | {"v2g_credit": credit, "currency": portfolio.currency}
    )


def _settled(context: ConsoleContext, entry: SessionEntry, first: date) -> list[SessionLine]:
    portfolio = context.portfolio_of(entry)
    last = local_day(entry.ended_at or entry.arrival, portfolio.timezone)
    days = [first + timedelta(days=n) for n in range(max((last - first).days, 0) + 1)]
    totals = context.store.redis.hmget(portfolio_key(portfolio.id, "totals"), list(map(str, days)))
    settled = (
        _lines(context.ledger, portfolio.id, day, stamp).get(entry.id)
        for day, stamp in zip(days, totals, strict=True)
        if stamp
    )
    return [line for line in settled if line]


@lru_cache(maxsize=10)
def _lines(
    ledger: RedisLedgerStore, portfolio: str, day: date, totals: bytes
) -> dict[str, SessionLine]:
    """A large fleet's statement is slow to read, and changes only along with its totals."""
    statement = ledger.statement(portfolio, day)
    return {line.session: line for line in statement.sessions} if statement else {}
