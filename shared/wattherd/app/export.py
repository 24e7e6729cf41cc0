"""The ledger's days over a period, and the tables that days and bills are exported as."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any, Literal

from pydantic import BaseModel

from wattherd.app.billing import Billing
from wattherd.app.ports import Archive, Store
from wattherd.app.settle import SettlementReader
from wattherd.domain.errors import InputError
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.settlement.billing.charges import LedgerMonth, as_billed
from wattherd.settlement.billing.months import days_of
from wattherd.settlement.billing.records import BillBasis, BilledMonth
from wattherd.settlement.statement import Costs, Energy, SessionLine, Statement, whole_sessions

TableName = Literal["days", "intervals", "sessions"]
_ENERGY, _COSTS = Energy.model_fields, Costs.model_fields
COLUMNS: dict[TableName, tuple[str, ...]] = {
    "days": (
        *("day", "revision", "waiting_for", *_ENERGY, "short_kwh", "long_kwh", *_COSTS),
        *("unallocated_cost", "currency", "format", "portfolio"),
    ),
    "intervals": ("start", "end", *_ENERGY, "price", "imbalance_price", *_COSTS, "currency"),
    "sessions": (
        *(name for name in SessionLine.model_fields if name != "before_quote_cost"),
        *("currency", "before_quote_cost"),
    ),
}
ACCOUNTING_COLUMNS = (
    *("number", "date", "account", "name", "email", "item", "month"),
    *("energy_kwh", "net", "vat_rate", "vat", "gross", "currency"),
)


def period(first: date | None, last: date | None, today: date) -> tuple[date, date]:
    """By default, the seven days up to today."""
    last = last or today
    first = first or date.fromordinal(max(1, last.toordinal() - 6))
    if last < first:
        raise InputError(f"the period ends on {last}, before it starts on {first}")
    return first, last


def archived_days(
    archive: Archive, portfolio: Portfolio, first: date, last: date
) -> list[Statement]:
    """For when the store is away. A month's shares are then of its archived days alone."""
    days, found = archive.days(portfolio.id), []
    for month in _months(days, first, last):
        its_days = (day for day in days if day.replace(day=1) == month)
        read = list(filter(None, (archive.read(portfolio.id, day) for day in its_days)))
        logs = {log.session: log for _, its_logs in read for log in its_logs}
        ledger = LedgerMonth(month, [statement for statement, _ in read], logs)
        terms = archive.terms(portfolio.id, ledger.days[-1].totals.day)
        found += as_billed(ledger, BillBasis.of(terms.portfolio if terms else portfolio, month))
    return [each for each in found if first <= each.totals.day <= last]


def settled_days(
    store: Store, portfolio: Portfolio, first: date, last: date, now: float
) -> list[Statement]:
    """In order, from the store and the archive. Today is drawn up to this moment."""
    id, today = portfolio.id, local_day(now, portfolio.timezone)
    billing, found = Billing(store, portfolio), []
    for month in _months([today, *store.ledger.days(id), *store.archive.days(id)], first, last):
        is_live = first <= today <= last and today in days_of(month)
        statements, logs = billing.settled([d for d in days_of(month) if d < today or not is_live])
        if is_live:
            reader = SettlementReader(store, portfolio)
            reader.refresh()
            statements.append(reader.statement(today, now))
            logs |= reader.logs
        found += as_billed(LedgerMonth(month, statements, logs), billing.basis(month))
    return [each for each in found if first <= each.totals.day <= last]


def _months(days: Sequence[date], first: date, last: date) -> list[date]:
    """A session's shares depend on all of its month, so whole months are read."""
    return sorted({day.replace(day=1) for day in days if first <= day <= last})


def table_rows(name: TableName, days: Sequence[Statement]) -> list[list[Any]]:
    """Under `COLUMNS[name]`."""
    lines: Sequence[BaseModel] = [day.totals for day in days]
    if name == "intervals":
        lines = [line for day in days for line in day.intervals]
    elif name == "sessions":
        lines = list(whole_sessions(days).values())
    records = ({"currency": days[0].totals.currency} | x.model_dump(mode="json") for x in lines)
    rows = ((record[column] for column in COLUMNS[name]) for record in records)
    return [[" ".join(cell) if isinstance(cell, list) else cell for cell in row] for row in rows]


def accounting_rows(month: BilledMonth) -> Iterator[tuple[Any, ...]]:
    """One for each item of each statement. A draft has no numbers and no date."""
    for bill in month.bills:
        for item in bill.items:
            yield (
                *(bill.number, month.issued, bill.account, bill.name, bill.email),
                *(item.kind, f"{item.month:%Y-%m}", f"{item.energy_kwh:.3f}"),
                *(item.net, item.vat_rate, item.vat, item.amount, month.currency),
            )
