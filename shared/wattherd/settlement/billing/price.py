"""The price of a session's energy. Offers, receipts and statements all take it from here."""

from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from wattherd.domain.settings.billing import DriverTerms
from wattherd.settlement.billing.records import BillBasis, Flag, Item, PriceBasis, rounded, total
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.money import exact

_KWH = Decimal("0.001")
_NOTICEABLE_KWH = 0.1


class DayPart(NamedTuple):
    day: date
    energy_kwh: float
    cost: Decimal
    """At the site's tariff."""


class SessionPrice(NamedTuple):
    basis: PriceBasis
    quoted_share: Decimal
    """The part of its energy that is billed at its quote. The rest is at the standard price."""
    flag: Flag | None
    """Why that is not all of it."""
    fixed_per_mwh: float | None
    """Its mean price, unless that depends on what the energy cost."""
    items: list[Item]
    """One for each VAT rate."""


def amount_at(energy_kwh: float, price_per_mwh: float) -> Decimal:
    return rounded(exact(energy_kwh).quantize(_KWH) * exact(price_per_mwh) / 1000)


def price_session(log: MeterLog, parts: Sequence[DayPart], basis: BillBasis) -> SessionPrice:
    """For its days in the month of `basis`."""
    terms, month = basis.terms, parts[0].day.replace(day=1)
    quote, flat = exact(log.quoted_per_mwh or 0.0), exact(terms.flat_per_mwh or 0.0)
    share, flag = _quoted_share(log, terms)
    items = []
    for rate in dict.fromkeys(basis.vat_rates[part.day] for part in parts):
        here = [part for part in parts if basis.vat_rates[part.day] == rate]
        kwh = exact(sum(part.energy_kwh for part in here)).quantize(_KWH)
        standard = kwh * flat / 1000 if terms.price == "flat" else total(p.cost for p in here)
        amount = rounded(share * kwh * quote / 1000 + (1 - share) * standard)
        items.append(Item(kind="energy", month=month, energy_kwh=kwh, amount=amount, vat_rate=rate))
    fixed = None
    if share == 1 or terms.price == "flat":
        fixed = round(float(share * quote + (1 - share) * flat), 4)
    return SessionPrice("quoted" if share else terms.price, share, flag, fixed, items)


def _quoted_share(log: MeterLog, terms: DriverTerms) -> tuple[Decimal, Flag | None]:
    if log.quoted_per_mwh is None:
        return Decimal(0), None
    if log.asked_kwh is not None:
        beyond_kwh = log.energy_kwh - log.asked_kwh
        left_early = log.ended and log.deadline is not None and log.last < log.deadline
        if beyond_kwh > _NOTICEABLE_KWH and terms.overrun == "standard":
            return exact(log.asked_kwh / log.energy_kwh), "overrun"
        if beyond_kwh < -_NOTICEABLE_KWH and left_early and terms.abandoned == "standard":
            return Decimal(0), "abandoned"
    return Decimal(1), None
