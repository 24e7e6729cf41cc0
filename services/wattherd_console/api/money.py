"""Bids, settled days and drivers' monthly statements, to read and to export."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from decimal import Decimal
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel

from wattherd.app.billing import Billing
from wattherd.domain.errors import InputError
from wattherd.domain.positions import Bid
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.files.bills import accounting_csv
from wattherd.files.write import csv_line
from wattherd.settlement.billing.months import parse_month
from wattherd.settlement.billing.records import BilledMonth
from wattherd.settlement.statement import DayTotals, Statement, whole_sessions
from wattherd.storage.redis.ledger import open_archive
from wattherd_console.api.common import Page, Paging, TheContext, ThePortfolio, View, not_found
from wattherd_console.context import ConsoleContext

router = APIRouter(tags=["money"])

MAX_EXPORT_DAYS = 93


class MonthView(View):
    month: str
    closed: bool


class BillView(View):
    number: str | None
    """Null in a draft."""
    account: str
    name: str
    sessions: int
    energy_kwh: Decimal
    total: Decimal
    currency: str


@router.get("/bids/{day}")
def get_bid(context: TheContext, portfolio: ThePortfolio, day: date) -> Bid:
    """The order for a delivery day."""
    if (bid := context.market.bid(portfolio.id, day)) is None:
        raise not_found("bid for", str(day))
    return bid


@router.get("/settlement")
def list_settled_days(
    context: TheContext, portfolio: ThePortfolio, paging: Paging
) -> Page[DayTotals]:
    """The newest first, as of the ledger's last round."""
    return paging.of(context.ledger.totals(portfolio.id)[::-1], list)


@router.get("/settlement/{table}.csv", response_class=Response)
def export_settlement(
    context: TheContext,
    portfolio: ThePortfolio,
    table: Literal["days", "intervals", "sessions"],
    first: Annotated[date | None, Query(alias="from", ge=date(1971, 1, 1))] = None,
    last: Annotated[date | None, Query(alias="to", ge=date(1971, 1, 1))] = None,
) -> Response:
    """By default, the last seven days."""
    last = last or local_day(context.now(), portfolio.timezone)
    first = first or last - timedelta(days=6)
    if not 0 <= (last - first).days < MAX_EXPORT_DAYS:
        raise InputError(f"an export covers 1 to {MAX_EXPORT_DAYS} days, from the earlier")
    if not (days := list(_statements(context, portfolio, first, last))):
        raise not_found("settled day in", f"{first} to {last}")
    lines: Sequence[BaseModel] = [day.totals for day in days]
    if table == "intervals":
        lines = [line for day in days for line in day.intervals]
    elif table == "sessions":
        lines = list(whole_sessions(days).values())
    rows = [_flat(line.model_dump(mode="json"), portfolio) for line in lines]
    text = "".join(map(csv_line, (*rows[:1], *(list(row.values()) for row in rows))))
    return _download(text, f"{table}-{first}-{last}.csv", "text/csv")


@router.get("/statements")
def list_months(context: TheContext, portfolio: ThePortfolio, paging: Paging) -> Page[MonthView]:
    """The months that can be billed, the newest first."""
    months = Billing(context.store, portfolio).months()
    rows = [MonthView(month=f"{month:%Y-%m}", closed=closed) for month, closed in months.items()]
    return paging.of(rows[::-1], list)


@router.get("/statements/{month}.csv", response_class=Response)
def export_accounting(context: TheContext, portfolio: ThePortfolio, month: str) -> Response:
    """One row for each item of each statement. A month is written YYYY-MM."""
    billed = _month(context, portfolio, month)
    return _download(accounting_csv(billed), f"statements-{billed.month:%Y-%m}.csv", "text/csv")


@router.get("/statements/{month}.html", response_class=Response)
def export_statements(
    context: TheContext, portfolio: ThePortfolio, month: str, account: str | None = None
) -> Response:
    """To print: all of the month's statements, or one account's."""
    from wattherd.reports.bill import render_bills

    billed = _month(context, portfolio, month)
    bills = [bill for bill in billed.bills if account in (None, bill.account)]
    if not bills:
        raise not_found("statement in", month)
    name = f"statements-{billed.month:%Y-%m}.html"
    return _download(render_bills(billed, bills), name, "text/html")


@router.get("/statements/{month}")
def list_statements(
    context: TheContext, portfolio: ThePortfolio, paging: Paging, month: str
) -> Page[BillView]:
    billed = _month(context, portfolio, month)
    views = [
        BillView(
            **bill.model_dump(include={"number", "account", "name"}),
            sessions=len(bill.sessions),
            energy_kwh=bill.energy_kwh,
            total=bill.total,
            currency=billed.currency,
        )
        for bill in billed.bills
    ]
    return paging.of(views, list)


def _month(context: ConsoleContext, portfolio: Portfolio, month: str) -> BilledMonth:
    return Billing(context.store, portfolio).month(parse_month(month))


def _statements(
    context: ConsoleContext, portfolio: Portfolio, first: date, last: date
) -> Iterator[Statement]:
    for day in (first + timedelta(days=n) for n in range((last - first).days + 1)):
        if stored := context.ledger.statement(portfolio.id, day):
            yield stored
        elif archived := open_archive(context.settings).read(portfolio.id, day):
            yield archived[0]


def _flat(line: dict[str, Any], portfolio: Portfolio) -> dict[str, Any]:
    """Without the figures by area, which have no column."""
    cells = {k: " ".join(v) if isinstance(v, list) else v for k, v in line.items()}
    kept = {name: cell for name, cell in cells.items() if not isinstance(cell, dict)}
    first = {name: kept[name] for name in ("day", "start", "end") if name in kept}
    return first | kept | {"currency": portfolio.currency}


def _download(text: str, name: str, media_type: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(text.encode(errors="backslashreplace"), headers=headers, media_type=media_type)
