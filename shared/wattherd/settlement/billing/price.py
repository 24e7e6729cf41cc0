"""The price of a session's energy. Offers, receipts and statements all take it from here."""

from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.settings.billing import DriverTerms
from wattherd.settlement.billing.records import (
    ZERO,
    BillBasis,
    Flag,
    Item,
    PriceBasis,
    rounded,
    total,
)
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.money import exact

_KWH = Decimal("0.001")
_NOTICEABLE_KWH = 0.1


class DayPart(NamedTuple):
    day: date
    energy_kwh: float
    cost: Decimal
    """At the site's tariff."""
    kwh_by_quote: Floats
    """The energy from before the session's first quote, and then that under each."""
    before_quote_cost: Decimal


class SessionPrice(NamedTuple):
    basis: PriceBasis
    quoted_share: Decimal
    """The part of its energy that is billed at a quote. The rest is at the standard price."""
    flags: tuple[Flag, ...]
    """Why not all of it is at the newest quote."""
    fixed_per_mwh: float | None
    """Its mean price, unless that depends on what the energy cost."""
    items: list[Item]
    """One for each VAT rate."""


def amount_at(energy_kwh: float, price_per_mwh: float) -> Decimal:
    return rounded(exact(energy_kwh).quantize(_KWH) * exact(price_per_mwh) / 1000)


def price_session(log: MeterLog, parts: Sequence[DayPart], basis: BillBasis) -> SessionPrice:
    """For its days in the month of `basis`. Energy keeps the price under which it was drawn."""
    terms, month = basis.terms, parts[0].day.replace(day=1)
    kept, flag = _kept_share(log, terms)
    flat = exact(terms.flat_per_mwh or 0.0)
    prices = [exact(quote.price_per_mwh) for quote in log.quotes]

    def mixed(here: Sequence[DayPart]) -> tuple[Decimal, Decimal, Decimal]:
        """The share that is quoted, what that adds to the mean price, and the cost of the rest."""
        cost = total(part.cost for part in here)
        if not prices:
            return Decimal(0), Decimal(0), cost
        kwh = np.sum([part.kwh_by_quote for part in here], axis=0)
        before, *shares = _shares(kwh)
        lapsed = shares[-1] * (1 - kept)
        shares[-1] -= lapsed
        rest_cost = total(part.before_quote_cost for part in here)
        if lapsed and before != 1:
            rest_cost += (cost - rest_cost) * lapsed / (1 - before)
        mean = total(share * price for share, price in zip(shares, prices, strict=True))
        return 1 - before - lapsed, mean, rest_cost

    items = []
    for rate in dict.fromkeys(basis.vat_rates[part.day] for part in parts):
        here = [part for part in parts if basis.vat_rates[part.day] == rate]
        kwh = exact(sum(part.energy_kwh for part in here)).quantize(_KWH)
        share, per_mwh, rest_cost = mixed(here)
        standard = (1 - share) * kwh * flat / 1000 if terms.price == "flat" else rest_cost
        amount = rounded(kwh * per_mwh / 1000 + standard)
        items.append(Item(kind="energy", month=month, energy_kwh=kwh, amount=amount, vat_rate=rate))
    share, per_mwh, _ = mixed(parts)
    fixed = None
    if share == 1 or terms.price == "flat":
        fixed = round(float(per_mwh + (1 - share) * flat), 4)
    flags: list[Flag] = [flag] if flag else []
    if sum(np.abs(part.kwh_by_quote[:-1]).sum() for part in parts) > _NOTICEABLE_KWH:
        flags.append("chosen-later")
    # Energy that was given back can take the share outside these bounds.
    bounded = min(max(share, Decimal(0)), Decimal(1))
    return SessionPrice("quoted" if share else terms.price, bounded, tuple(flags), fixed, items)


def _shares(kwh: Floats) -> list[Decimal]:
    """They sum to 1. With no energy, all counts as under the newest quote."""
    earlier = [exact(each / kwh.sum()) if abs(kwh.sum()) > 1e-9 else ZERO for each in kwh[:-1]]
    return [*earlier, 1 - total(earlier)]


def _kept_share(log: MeterLog, terms: DriverTerms) -> tuple[Decimal, Flag | None]:
    """The part of the energy under the newest quote that is billed at it."""
    if log.quotes and log.asked_kwh is not None:
        beyond_kwh = log.energy_kwh - log.asked_kwh
        left_early = log.ended and log.deadline is not None and log.last < log.deadline
        if beyond_kwh > _NOTICEABLE_KWH and terms.overrun == "standard":
            quoted_kwh = log.kwh_by_quote(log.first, log.last + 1)[-1]
            return exact(1 - beyond_kwh / max(quoted_kwh, beyond_kwh)), "overrun"
        if beyond_kwh < -_NOTICEABLE_KWH and left_early and terms.abandoned == "standard":
            return Decimal(0), "abandoned"
    return Decimal(1), None
