"""Bids, settled days and drivers' monthly statements, to read and to export."""

from datetime import date
from decimal import Decimal
from typing import Annotated

from fastapi import APIRouter, Query, Response

from wattherd.app import export
from wattherd.app.billing import Billing
from wattherd.domain.errors import InputError
from wattherd.domain.positions import Bid
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.files.write import csv_line
from wattherd.settlement.billing.months import parse_month
from wattherd.settlement.billing.records import BilledMonth
from wattherd.settlement.statement import DayTotals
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
    if (bid := context.store.market.bid(portfolio.id, day)) is None:
        raise not_found("bid for", str(day))
    return bid


@router.get("/settlement")
def list_settled_days(
    context: TheContext, portfolio: ThePortfolio, paging: Paging
) -> Page[DayTotals]:
    """The newest first, as of the ledger's last round."""
    return paging.of(context.store.ledger.totals(portfolio.id)[::-1], list)


@router.get("/settlement/{table}.csv", response_class=Response)
def export_settlement(
    context: TheContext,
    portfolio: ThePortfolio,
    table: export.TableName,
    first: Annotated[date | None, Query(alias="from", ge=date(1971, 1, 1))] = None,
    last: Annotated[date | None, Query(alias="to", ge=date(1971, 1, 1))] = None,
) -> Response:
    """By default, the last seven days."""
    first, last = export.period(first, last, local_day(context.now(), portfolio.timezone))
    if (last - first).days >= MAX_EXPORT_DAYS:
        raise InputError(f"an export covers 1 to {MAX_EXPORT_DAYS} days")
    if not (days := export.settled_days(context.store, portfolio, first, last, context.now())):
        raise not_found("settled day in", f"{first} to {last}")
    text = "".join(map(csv_line, (export.COLUMNS[table], *export.table_rows(table, days))))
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
    text = "".join(map(csv_line, (export.ACCOUNTING_COLUMNS, *export.accounting_rows(billed))))
    return _download(text, f"statements-{billed.month:%Y-%m}.csv", "text/csv")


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


def _download(text: str, name: str, media_type: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(text.encode(errors="backslashreplace"), headers=headers, media_type=media_type)
