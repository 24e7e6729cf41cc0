"""The accounting CSV of a billed month."""

from wattherd.domain.time import local_day
from wattherd.files.write import csv_line
from wattherd.settlement.billing.records import BilledMonth

ACCOUNTING_COLUMNS = (
    *("number", "date", "account", "name", "email", "item", "month"),
    *("energy_kwh", "net", "vat_rate", "vat", "gross", "currency"),
)


def accounting_csv(month: BilledMonth) -> str:
    """One row for each item of each statement. A draft has no numbers and no date."""
    issued = None if month.closed_at is None else local_day(month.closed_at, month.timezone)
    rows = (
        (
            *(bill.number, issued, bill.account, bill.name, bill.email),
            *(item.kind, f"{item.month:%Y-%m}", f"{item.energy_kwh:.3f}"),
            *(item.net, item.vat_rate, item.vat, item.amount, month.currency),
        )
        for bill in month.bills
        for item in bill.items
    )
    return "".join(map(csv_line, (ACCOUNTING_COLUMNS, *rows)))
