"""Drivers' statements as HTML, for a screen and for A4 paper."""

import html
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from wattherd.domain.drivers import ERASED
from wattherd.domain.settings.billing import DriverTerms
from wattherd.domain.time import to_datetime
from wattherd.settlement.billing.months import month_name
from wattherd.settlement.billing.records import Bill, BilledMonth, Item

_ITEMS = {
    "energy": "Energy",
    "peak": "Your share of the peak charge",
    "other": "Your share of other costs",
    "v2g-credit": "Credit for energy given back",
}
_PEAK_RULES = {
    "energy": "The site's peak charge is shared by each driver's energy in the month.",
    "contribution": "The site's peak charge is shared by what each car drew at the month's peak.",
}
_FLAGS = {
    "part": "part is in another month",
    "unfinished": "no end recorded; billed to the last reading",
    "chosen-later": "energy taken before your choice keeps its earlier price",
    "overrun": "energy beyond the request is at the standard price",
    "abandoned": "left before the quoted deadline, so at the standard price",
}


def render_bills(month: BilledMonth, bills: Sequence[Bill] | None = None) -> str:
    """One page with these statements, by default all; each prints on sheets of its own."""
    bills = month.bills if bills is None else bills
    return _template().render(
        month=month,
        bills=bills,
        period=month_name(month.month),
        issued=month.issued,
        clock=lambda instant: f"{to_datetime(instant, month.timezone):%d %b %H:%M}",
        rules=lambda bill: _rules(month.basis.terms, bill, month.currency),
        item_name=_item_name,
        flags=_FLAGS,
        erased=ERASED,
    )


def account_of_draft(page: str) -> str | None:
    """Whose draft statement this page is, if it is one."""
    found = re.search(r'<p class="draft">Draft</p>.*?"quiet lines">Account (.*?)</p>', page, re.S)
    return html.unescape(found[1]) if found else None


@cache
def _template() -> Template:
    loader = PackageLoader("wattherd.reports")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    templates.filters |= {"figure": _figure, "percent": lambda rate: f"{float(rate * 100):g}%"}
    return templates.get_template("bill.html")


def _figure(value: Decimal | float, places: int = 2) -> str:
    return f"{value:,.{places}f}".replace("-", "−")


def _item_name(item: Item) -> str:
    return _ITEMS.get(item.kind) or f"Correction to {month_name(item.month)}"


def _rules(terms: DriverTerms, bill: Bill, currency: str) -> list[str]:
    if terms.price == "flat":
        price = (terms.flat_per_mwh or 0.0) / 1000
        rules = [f"The standard price is {price:g} {currency} a kWh, with VAT."]
    else:
        rules = [
            "The standard price is what the site paid while your car charged, "
            "with grid fees, tax and VAT."
        ]
        if any(item.kind == "peak" for item in bill.items):
            rules.append(_PEAK_RULES[terms.peak_share])
        if any(item.kind == "other" for item in bill.items):
            rules.append("Other costs, such as imbalance and rounding, are shared by energy.")
    if any(session.price == "quoted" for session in bill.sessions):
        rules.append("A quoted price includes VAT and every share.")
    if any(item.kind == "correction" for item in bill.items):
        rules.append("A correction follows from late readings or prices, or a reassigned session.")
    return rules
