"""Draws up a month's statements, with the corrections to closed months, and numbers them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import get_args

from wattherd.domain.drivers import Account, Roster
from wattherd.domain.errors import InputError
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.settlement.billing.arrival import cost_and_saving
from wattherd.settlement.billing.charges import Charged, LedgerMonth, charge_sessions
from wattherd.settlement.billing.months import month_name
from wattherd.settlement.billing.records import (
    Bill,
    BillBasis,
    BilledMonth,
    BilledSession,
    Item,
    Kind,
    total,
)
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.money import to_cents, to_money

CORRECTED_MONTHS = 3
"""A statement corrects this many months before its own: about as long as the ledger restates."""


def owner_of(log: MeterLog, roster: Roster, billed_to: Mapping[str, str]) -> str | None:
    """Once a session is billed, only an assignment moves it: a later change of tags does not."""
    match = roster.match(log.session, log.user, log.charger, log.connector, log.first)
    if match and match.by == "assignment":
        return match.account
    return billed_to.get(log.session) or (match.account if match else None)


def billed_owners(closed: Iterable[BilledMonth]) -> dict[str, str]:
    in_order = sorted(closed, key=lambda month: (month.last_number, month.closed_at))
    return {session: account for month in in_order for session, account in month.owners.items()}


def draw_up(
    settings: Settings,
    portfolio: Portfolio,
    ledger: LedgerMonth,
    roster: Roster,
    spot: Series,
    closed: Sequence[BilledMonth] = (),
    restated: Sequence[LedgerMonth] = (),
) -> BilledMonth:
    """A draft. `restated` is what the ledger says today of those `closed` months to correct."""
    month, billed_to = ledger.month, billed_owners(closed)
    basis = BillBasis.of(portfolio, month)
    owners: dict[str, str] = {}
    items: defaultdict[str, list[Item]] = defaultdict(list)
    sessions: defaultdict[str | None, list[BilledSession]] = defaultdict(list)
    for charged in charge_sessions(ledger, basis):
        _, saving = cost_and_saving(charged.log, portfolio, settings.timezone, spot)
        account = owner_of(charged.log, roster, billed_to)
        sessions[account].append(_shown(charged, saving))
        if account is not None:
            owners[charged.log.session] = account
            items[account] += charged.items
    for earlier in restated:
        for account, correction in _corrections(earlier, closed, roster, owners):
            items[account].append(correction)

    bills = []
    for id in sorted(items):
        holder = roster.accounts.get(id) or Account(id=id)
        named = holder.model_dump(include={"name", "email", "address"})
        bills.append(
            Bill(account=id, sessions=tuple(sessions[id]), items=_summed(items[id]), **named)
        )
    waiting = {cause for day in ledger.days for cause in day.totals.waiting_for}
    return BilledMonth(
        portfolio=portfolio.id,
        month=month,
        currency=portfolio.currency,
        timezone=settings.timezone,
        letterhead=settings.billing,
        basis=basis,
        revisions={day.totals.day: day.totals.revision for day in ledger.days},
        # A charger that has gone silent must not hold up everybody's statement.
        waiting_for=tuple(sorted(waiting - {"meter-readings"})),
        cost=ledger.cost,
        bills=tuple(bills),
        unmatched=tuple(sessions[None]),
        owners=owners,
    )


def numbered(draft: BilledMonth, after: int, now: float) -> BilledMonth:
    """The month closed, with its statements numbered on from `after`."""
    bills = tuple(
        bill.model_copy(update={"number": f"{draft.letterhead.number_prefix}{number:06d}"})
        for number, bill in enumerate(draft.bills, after + 1)
    )
    closing = {"bills": bills, "closed_at": now, "last_number": after + len(bills)}
    return draft.model_copy(update=closing)


def _shown(charged: Charged, whole_saving: float) -> BilledSession:
    log, energy = charged.log, charged.price.items
    part = min(charged.import_kwh / log.imported.total_kwh, 1.0) if log.imported.total_kwh else 1.0
    flags = (
        None if log.ended else "unfinished",
        *charged.price.flags,
        "part" if part < 0.9999 else None,
    )
    return BilledSession(
        session=log.session,
        charger=log.charger,
        connector=log.connector,
        tag=log.user,
        arrival=log.first,
        departure=log.last,
        energy_kwh=total(item.energy_kwh for item in energy),
        price=charged.price.basis,
        quoted_per_mwh=log.quoted_per_mwh,
        amount=total(item.amount for item in energy),
        cost=charged.cost,
        arrival_cost=charged.cost + to_money(to_cents(whole_saving * part)),
        flags=tuple(filter(None, flags)),
    )


def _corrections(
    ledger: LedgerMonth, closed: Sequence[BilledMonth], roster: Roster, owners: dict[str, str]
) -> list[tuple[str, Item]]:
    """What a closed month comes to today, less all that was billed for it. Adds to `owners`."""
    frozen = next(each for each in closed if each.month == ledger.month)
    revisions = {day.totals.day: day.totals.revision for day in ledger.days}
    for day, revision in frozen.revisions.items():
        if revisions.get(day, 0) < revision:
            raise InputError(
                f"{day} was billed for {month_name(ledger.month)}, but the ledger has lost it; "
                "restore the archive, or its sessions would be refunded"
            )
    billed_to = billed_owners(closed)
    changes: defaultdict[str, list[Item]] = defaultdict(list)
    for charged in charge_sessions(ledger, frozen.basis):
        if (account := owner_of(charged.log, roster, billed_to)) is not None:
            changes[account] += charged.items
            if billed_to.get(charged.log.session) != account:
                owners[charged.log.session] = account
    for bill in (bill for month in closed for bill in month.bills):
        changes[bill.account] += (
            item.model_copy(update={"amount": -item.amount, "energy_kwh": -item.energy_kwh})
            for item in bill.items
            if item.month == ledger.month
        )
    return [
        (account, item)
        for account, items in changes.items()
        for item in _summed(each.model_copy(update={"kind": "correction"}) for each in items)
        if item.amount or item.energy_kwh
    ]


def _summed(items: Iterable[Item]) -> tuple[Item, ...]:
    """One item for each kind, month and VAT rate."""
    groups: defaultdict[tuple[int, date, Decimal], list[Item]] = defaultdict(list)
    for item in items:
        groups[get_args(Kind).index(item.kind), item.month, item.vat_rate].append(item)
    return tuple(
        group[0].model_copy(
            update={
                "amount": total(item.amount for item in group),
                "energy_kwh": total(item.energy_kwh for item in group),
            }
        )
        for _, group in sorted(groups.items())
    )
