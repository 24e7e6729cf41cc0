"""Costs, settled days and drivers' monthly statements."""

from datetime import date
from decimal import Decimal
from typing import Annotated

from fastapi import APIRouter, Query, Response

from wattherd.app import costs, export
from wattherd.app.billing import Billing
from wattherd.domain.errors import InputError
from wattherd.domain.model import Figure, Instant, View
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import MINUTE, local_day
from wattherd.files.write import csv_text
from wattherd.settlement.billing.months import parse_month
from wattherd.settlement.billing.records import BilledMonth, total
from wattherd.settlement.statement import DayTotals
from wattherd_console.api.common import (
    Page,
    Paging,
    Search,
    TheActor,
    TheContext,
    ThePortfolio,
    download,
    matches,
    not_found,
)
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


class Statements(Page[BillView]):
    closed: bool
    is_over: bool
    amount: Decimal
    """Of all of the month's statements in this scope."""
    unmatched_kwh: Decimal
    unmatched_amount: Decimal
    """What the month's sessions with no account would have been billed."""


class Costs(Page[costs.DayCost]):
    currency: str
    energy_kwh: Figure
    cost: Decimal


class Unmatched(View):
    session: str
    area: str
    charger: str
    connector: int
    tag: str
    arrival: Instant
    energy_kwh: Figure


class Unsettled(View):
    energy_kwh: Figure
    unmatched_kwh: Figure
    """The part of it that has no account."""
    next_round_at: Instant


@router.get("/unsettled")
def get_unsettled(
    context: TheContext, portfolio: ThePortfolio, month: str | None = None, area: str | None = None
) -> Unsettled:
    """What has been charged in a month, by default this one, and is in no cost or statement yet."""
    now, round_s = context.now(), context.settings.ledger.refresh_minutes * MINUTE
    first = parse_month(month) if month else local_day(now, portfolio.timezone).replace(day=1)
    found = Billing(context.store, portfolio).unsettled(first)
    here = [(account, kwh) for log, account, kwh in found if area in (None, log.area)]
    return Unsettled(
        energy_kwh=sum(kwh for _, kwh in here),
        unmatched_kwh=sum(kwh for account, kwh in here if account is None),
        next_round_at=(now // round_s + 1) * round_s,
    )


@router.get("/costs/{month}")
def list_costs(
    context: TheContext,
    portfolio: ThePortfolio,
    paging: Paging,
    month: str,
    area: str | None = None,
) -> Costs:
    """What charging cost on each day, the newest first, as of the ledger's last round."""
    days = costs.day_costs(Billing(context.store, portfolio), parse_month(month), area)
    return Costs(
        **dict(paging.of(days[::-1], list)),
        currency=portfolio.currency,
        energy_kwh=sum(day.energy_kwh for day in days),
        cost=total(day.cost for day in days),
    )


@router.get("/unmatched-sessions")
def list_unmatched_sessions(
    context: TheContext,
    portfolio: ThePortfolio,
    paging: Paging,
    area: str | None = None,
    q: Search = "",
) -> Page[Unmatched]:
    """Those that belong to no account and can still be billed, the newest first."""
    views = [
        Unmatched(
            session=log.session,
            area=log.area,
            charger=log.charger,
            connector=log.connector,
            tag=log.user,
            arrival=log.first,
            energy_kwh=log.energy_kwh,
        )
        for log in Billing(context.store, portfolio).unmatched(context.now())
        if area in (None, log.area) and matches(q, log.charger, log.user)
    ]
    return paging.of(views[::-1], list)


@router.get("/settlement")
def list_settled_days(
    context: TheContext, portfolio: ThePortfolio, paging: Paging, month: str | None = None
) -> Page[DayTotals]:
    """The whole portfolio's days, the newest first, as of the ledger's last round."""
    if month is None:
        return paging.of(context.store.ledger.totals(portfolio.id)[::-1], list)
    days = Billing(context.store, portfolio).ledger_month(parse_month(month)).days
    return paging.of([day.totals for day in reversed(days)], list)


@router.get("/settlement/{table}.csv", response_class=Response)
def export_settlement(
    context: TheContext,
    portfolio: ThePortfolio,
    table: export.TableName,
    first: Annotated[date | None, Query(alias="from", ge=date(1971, 1, 1))] = None,
    last: Annotated[date | None, Query(alias="to", ge=date(1971, 1, 1))] = None,
    area: str | None = None,
) -> Response:
    """By default, the last seven days. Only sessions are by area; the rest is the portfolio's."""
    first, last = export.period(first, last, local_day(context.now(), portfolio.timezone))
    if (last - first).days >= MAX_EXPORT_DAYS:
        raise InputError(f"an export covers 1 to {MAX_EXPORT_DAYS} days")
    if not (days := export.settled_days(context.store, portfolio, first, last, context.now())):
        raise not_found("settled day in", f"{first} to {last}")
    text = csv_text(export.COLUMNS[table], export.table_rows(table, costs.in_area(days, area)))
    return download(text, f"{table}-{first}-{last}.csv", "text/csv")


@router.get("/statements")
def list_months(context: TheContext, portfolio: ThePortfolio, paging: Paging) -> Page[MonthView]:
    """The months that can be billed, the newest first."""
    months = Billing(context.store, portfolio).months()
    rows = [MonthView(month=f"{month:%Y-%m}", closed=closed) for month, closed in months.items()]
    return paging.of(rows[::-1], list)


@router.get("/statements/{month}.csv", response_class=Response)
def export_accounting(
    context: TheContext, portfolio: ThePortfolio, month: str, area: str | None = None
) -> Response:
    """One row for each item of each statement. A month is written YYYY-MM."""
    billed = _month(context, portfolio, month, area)
    text = csv_text(export.ACCOUNTING_COLUMNS, export.accounting_rows(billed))
    return download(text, f"statements-{billed.month:%Y-%m}.csv", "text/csv")


@router.get("/statements/{month}.html", response_class=Response)
def export_statements(
    context: TheContext,
    portfolio: ThePortfolio,
    month: str,
    account: str | None = None,
    area: str | None = None,
) -> Response:
    """To print: all of the month's statements, or one account's."""
    from wattherd.reports.bill import render_bills

    billed = _month(context, portfolio, month, area)
    bills = [bill for bill in billed.bills if account in (None, bill.account)]
    if not bills:
        raise not_found("statement in", month)
    name = f"statements-{billed.month:%Y-%m}.html"
    return download(render_bills(billed, bills), name, "text/html")


@router.get("/statements/{month}")
def list_statements(
    context: TheContext,
    portfolio: ThePortfolio,
    paging: Paging,
    month: str,
    area: str | None = None,
    q: Search = "",
) -> Statements:
    """Who owes what. With `area`, the whole statements of those who charged there."""
    billed = _month(context, portfolio, month, area)
    views = [
        BillView(
            **bill.model_dump(include={"number", "account", "name"}),
            sessions=len(bill.sessions),
            energy_kwh=bill.energy_kwh,
            total=bill.total,
            currency=billed.currency,
        )
        for bill in billed.bills
        if matches(q, bill.account, bill.name, bill.number)
    ]
    return Statements(
        **dict(paging.of(views, list)),
        closed=billed.closed,
        is_over=Billing(context.store, portfolio).is_over(billed.month, context.now()),
        amount=billed.total,
        unmatched_kwh=total(session.energy_kwh for session in billed.unmatched),
        unmatched_amount=total(session.amount for session in billed.unmatched),
    )


@router.post("/statements/{month}/close")
def close_month(actor: TheActor, portfolio: ThePortfolio, month: str) -> MonthView:
    """Number the whole portfolio's statements and freeze them. A second call changes nothing."""
    closed = Billing(actor.store, portfolio).close(parse_month(month), actor)
    return MonthView(month=f"{closed.month:%Y-%m}", closed=True)


def _month(
    context: ConsoleContext, portfolio: Portfolio, month: str, area: str | None
) -> BilledMonth:
    return costs.billed_in_area(Billing(context.store, portfolio), parse_month(month), area)
