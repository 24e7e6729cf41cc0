"""The ledger's days over a period, and the tables that days and bills are exported as."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any, Literal

from pydantic import BaseModel

from wattherd.app.ports import Archive, Store
from wattherd.app.settle import SettlementReader
from wattherd.domain.errors import InputError
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.settlement.billing.records import BilledMonth
from wattherd.settlement.statement import Costs, Energy, SessionLine, Statement, whole_sessions

TableName = Literal["days", "intervals", "sessions"]
_ENERGY, _COSTS = Energy.model_fields, Costs.model_fields
COLUMNS: dict[TableName, tuple[str, ...]] = {
    "days": (
        *("day", "revision", "waiting_for", *_ENERGY, "short_kwh", "long_kwh", *_COSTS),
        *("unallocated_cost", "currency", "format", "portfolio"),
    ),
    "intervals": ("start", "end", *_ENERGY, "price", "imbalance_price", *_COSTS, "currency"),
    "sessions": (*SessionLine.model_fields, "currency"),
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


def archived_days(archive: Archive, portfolio: str, first: date, last: date) -> list[Statement]:
    read = (archive.read(portfolio, day) for day in archive.days(portfolio) if first <= day <= last)
    return [statement for statement, _ in filter(None, read)]


def settled_days(
    store: Store, portfolio: Portfolio, first: date, last: date, now: float
) -> list[Statement]:
    """In order, from the store and the archive. Today is drawn up to this moment."""
    id, today = portfolio.id, local_day(now, portfolio.timezone)
    # In this order, a day that moves to the archive meanwhile is still found.
    found = [store.ledger.statement(id, d) for d in store.ledger.days(id) if first <= d <= last]
    if first <= today <= last:
        reader = SettlementReader(store, portfolio)
        reader.refresh()
        found.append(reader.statement(today, now))
    found[:0] = archived_days(store.archive, id, first, last)
    by_day = {statement.totals.day: statement for statement in found if statement}
    return [by_day[day] for day in sorted(by_day)]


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
