"""What a month's charging cost, and whose it was, in a portfolio or in one of its areas."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from wattherd.app.billing import Billing
from wattherd.settlement.billing.months import days_of
from wattherd.settlement.billing.records import BilledMonth, total
from wattherd.settlement.statement import Statement


@dataclass(frozen=True)
class DayCost:
    day: date
    sessions: int
    energy_kwh: float
    cost: Decimal


def day_costs(billing: Billing, month: date, area: str | None) -> list[DayCost]:
    """An area bears its sessions' costs. What no session bears stays with the portfolio."""
    costs = []
    for day in in_area(billing.settled(days_of(month))[0], area):
        cost = day.totals.cost if area is None else total(line.cost for line in day.sessions)
        energy_kwh = round(sum(line.energy_kwh for line in day.sessions), 3)
        costs.append(DayCost(day.totals.day, len(day.sessions), energy_kwh, cost))
    return costs


def in_area(days: Sequence[Statement], area: str | None) -> list[Statement]:
    """With only that area's sessions. Totals and intervals exist only for the portfolio."""
    return [
        day.model_copy(
            update={"sessions": tuple(s for s in day.sessions if area in (None, s.area))}
        )
        for day in days
    ]


def billed_in_area(billing: Billing, month: date, area: str | None) -> BilledMonth:
    """The statements of those who charged there, each of them whole."""
    billed = billing.month(month)
    if area is None:
        return billed
    months = {month, *(item.month for bill in billed.bills for item in bill.items)}
    days = in_area(billing.settled([day for m in sorted(months) for day in days_of(m)])[0], area)
    here = {line.session for day in days for line in day.sessions}
    elsewhere = set(billed.owners.values()) - {billed.owners.get(session) for session in here}
    # A statement of corrections alone may name no session, and is then shown in every area.
    bills = tuple(bill for bill in billed.bills if bill.account not in elsewhere)
    unmatched = tuple(session for session in billed.unmatched if session.session in here)
    return billed.model_copy(update={"bills": bills, "unmatched": unmatched})
