"""What each session of a month is charged, whoever it belongs to."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal

import numpy as np

from wattherd.domain.settings.billing import DriverTerms
from wattherd.domain.time import Slots
from wattherd.settlement.billing.records import ZERO, BillBasis, Flag, Item, Kind, rounded, total
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.money import apportion, to_money
from wattherd.settlement.statement import SessionLine, Statement

_KWH = Decimal("0.001")
_NOTICEABLE_KWH = 0.1


@dataclass(frozen=True, eq=False)
class LedgerMonth:
    """A month's days as the ledger last settled them, and the readings of their sessions."""

    month: date
    days: Sequence[Statement]
    logs: Mapping[str, MeterLog]

    @property
    def cost(self) -> Decimal:
        return total(day.totals.cost for day in self.days)


@dataclass(eq=False)
class Charged:
    """A session's part of the month."""

    log: MeterLog
    parts: list[tuple[Decimal, SessionLine]] = field(default_factory=list)
    """The ledger's line for each day, with that day's VAT rate."""
    items: list[Item] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)
    quoted_share: float = 0.0
    """The part of its energy that is billed at its quote."""

    @property
    def import_kwh(self) -> float:
        return sum(line.import_kwh for _, line in self.parts)

    @property
    def cost(self) -> Decimal:
        return total(line.energy_cost for _, line in self.parts)


def charge_sessions(ledger: LedgerMonth, basis: BillBasis) -> list[Charged]:
    """In order of arrival. With pass-through prices alone, the items sum to the month's cost."""
    by_id: dict[str, Charged] = {}
    for day in ledger.days:
        for line in day.sessions:
            if line.import_kwh or line.export_kwh:
                charged = by_id.setdefault(line.session, Charged(ledger.logs[line.session]))
                charged.parts.append((basis.vat_rates[day.totals.day], line))
    sessions = sorted(by_id.values(), key=lambda each: (each.log.first, each.log.session))
    for charged in sessions:
        _apply_quote(charged, basis.terms)
        _charge_energy(charged, basis.terms, ledger.month)
    if basis.terms.price == "pass-through" and sessions:
        _share_the_rest(ledger, basis, sessions)
    return sessions


def _apply_quote(charged: Charged, terms: DriverTerms) -> None:
    log = charged.log
    if not log.ended:
        charged.flags.append("unfinished")
    if log.quoted_per_mwh is None:
        return
    charged.quoted_share = 1.0
    if log.asked_kwh is None:
        return
    left_early = log.ended and log.deadline is not None and log.last < log.deadline
    if log.energy_kwh > log.asked_kwh + _NOTICEABLE_KWH and terms.overrun == "standard":
        charged.flags.append("overrun")
        charged.quoted_share = log.asked_kwh / log.energy_kwh
    short = log.energy_kwh < log.asked_kwh - _NOTICEABLE_KWH
    if left_early and short and terms.abandoned == "standard":
        charged.flags.append("abandoned")
        charged.quoted_share = 0.0


def _charge_energy(charged: Charged, terms: DriverTerms, month: date) -> None:
    share, quote = _exact(charged.quoted_share), _exact(charged.log.quoted_per_mwh or 0.0)
    for rate in dict.fromkeys(rate for rate, _ in charged.parts):
        lines = [line for its_rate, line in charged.parts if its_rate == rate]
        kwh = _exact(sum(line.energy_kwh for line in lines)).quantize(_KWH)
        standard = total(line.energy_cost for line in lines)
        if terms.price == "flat":
            standard = kwh * _exact(terms.flat_per_mwh or 0.0) / 1000
        amount = rounded(share * kwh * quote / 1000 + (1 - share) * standard)
        charged.items.append(_item("energy", month, amount, rate, kwh))
    if credit := total(line.v2g_credit for _, line in charged.parts):
        charged.items.append(_item("v2g-credit", month, -credit, Decimal(0)))


def _share_the_rest(ledger: LedgerMonth, basis: BillBasis, sessions: Sequence[Charged]) -> None:
    """The ledger charges a peak on the day that it rises, which is no fair way to share it."""
    rates = basis.vat_rates
    peak = rounded(total(d.totals.peak_charge * (1 + rates[d.totals.day]) for d in ledger.days))
    other = ledger.cost - peak - total(charged.cost for charged in sessions)
    shares: dict[Kind, list[Decimal]] = {
        "other": _deal(other, [charged.import_kwh for charged in sessions])
    }
    if basis.terms.peak_share != "operator":
        shares["peak"] = _deal(peak, _peak_weights(ledger, basis.terms, sessions))
    for kind, amounts in shares.items():
        for charged, amount in zip(sessions, amounts, strict=True):
            # A quote is all that its energy costs the driver, so that share is the operator's.
            if own := rounded(amount * (1 - _exact(charged.quoted_share))):
                charged.items.append(_item(kind, ledger.month, own, charged.parts[-1][0]))


def _peak_weights(
    ledger: LedgerMonth, terms: DriverTerms, sessions: Sequence[Charged]
) -> list[float]:
    """Each area's sessions share the kW that it is charged for."""
    by_area = defaultdict(list)
    for charged in sessions:
        by_area[charged.log.area].append(charged)
    weights: dict[Charged, float] = {}
    for area, here in by_area.items():
        totals = [day.totals for day in ledger.days]
        peak_kw = max(each.peak_kw.get(area, 0.0) for each in totals)
        peak_kw -= max(each.base_peak_kw.get(area, 0.0) for each in totals)
        parts = [charged.import_kwh for charged in here]
        if terms.peak_share == "contribution":
            at_peak = _drawn_at_peak(ledger, area, here)
            parts = at_peak if any(at_peak) else parts
        for charged, part in zip(here, parts, strict=True):
            weights[charged] = abs(peak_kw) * part / (sum(parts) or 1.0)
    return [weights[charged] for charged in sessions]


def _drawn_at_peak(ledger: LedgerMonth, area: str, sessions: Sequence[Charged]) -> list[float]:
    day = max(ledger.days, key=lambda each: each.totals.peak_kw.get(area, 0.0))
    if area not in day.totals.peak_at:
        return []
    interval = Slots(
        day.totals.peak_at[area], round(day.intervals[0].end - day.intervals[0].start), 1
    )
    return [float(charged.log.imported.on(interval)[0]) for charged in sessions]


def _deal(amount: Decimal, weights: Sequence[float]) -> list[Decimal]:
    if not any(weights):
        return [ZERO] * len(weights)
    cents = apportion(np.array(weights) / sum(weights) * float(amount), int(amount * 100))
    return [to_money(each) for each in cents]


def _item(kind: Kind, month: date, amount: Decimal, rate: Decimal, kwh: Decimal = ZERO) -> Item:
    return Item(kind=kind, month=month, energy_kwh=kwh, amount=amount, vat_rate=rate)


def _exact(value: float) -> Decimal:
    return Decimal(f"{value:.9f}")
