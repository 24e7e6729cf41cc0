"""What each session of a month is charged, whoever it belongs to."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cached_property

import numpy as np

from wattherd.domain.errors import InputError
from wattherd.domain.settings.billing import DriverTerms
from wattherd.domain.time import Slots
from wattherd.settlement.billing.price import DayPart, SessionPrice, price_session
from wattherd.settlement.billing.records import ZERO, BillBasis, Item, Kind, rounded, total
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.money import apportion, to_money
from wattherd.settlement.statement import SessionLine, Statement, whole_sessions

SETTLED_KWH = 0.001
"""The ledger has a session once it is within this of the readings."""


@dataclass(frozen=True, eq=False)
class LedgerMonth:
    """A month's days as the ledger last settled them, and the readings of their sessions."""

    month: date
    days: Sequence[Statement]
    logs: Mapping[str, MeterLog]

    @property
    def cost(self) -> Decimal:
        return total(day.totals.cost for day in self.days)

    @cached_property
    def spans(self) -> dict[date, tuple[float, float]]:
        """From when to when each day has been settled."""
        begun = (day for day in self.days if day.intervals)
        return {day.totals.day: (day.intervals[0].start, day.intervals[-1].end) for day in begun}

    def require_prices(self) -> None:
        """The ledger takes a missing price as 0, which must reach no statement."""
        for day in (day for day in self.days if "prices" in day.totals.waiting_for):
            unpriced = (each for each in day.intervals if each.price is None)
            if any(each.import_kwh or each.export_kwh or each.position_kwh for each in unpriced):
                raise InputError(
                    f"day-ahead prices are missing for {day.totals.day}; add them with "
                    "`wattherd import --prices`, and wait for the ledger's next round"
                )

    def unsettled_kwh(self, logs: Iterable[MeterLog], start: float, end: float) -> dict[str, float]:
        """By session, what it has drawn in this period beyond what has been settled."""
        lines, edges = whole_sessions(self.days), np.array([start, end])
        found = {}
        for log in (log for log in logs if log.first < end and log.last >= start):
            settled_kwh = line.import_kwh if (line := lines.get(log.session)) else 0.0
            if (kwh := float(log.imported.between(edges)[0]) - settled_kwh) >= SETTLED_KWH:
                found[log.session] = kwh
        return found

    def lacks(self, logs: Iterable[MeterLog], start: float, end: float) -> list[str]:
        """Those sessions whose energy or quote in this period has yet to be settled."""
        lines = whole_sessions(self.days)

        def is_settled(log: MeterLog) -> bool:
            edges, line = np.array([start, end]), lines.get(log.session)
            kwh = np.r_[log.imported.between(edges), log.exported.between(edges)]
            if line is None or not kwh.any():
                return bool(kwh.max() < SETTLED_KWH)
            same = np.abs(kwh - (line.import_kwh, line.export_kwh)).max() < SETTLED_KWH
            return bool(same) and (line.quoted_per_mwh is None) == (not log.quotes)

        here = (log for log in logs if log.first < end and log.last >= start)
        return sorted(log.session for log in here if not is_settled(log))


@dataclass(eq=False)
class Charged:
    """A session's part of the month."""

    log: MeterLog
    lines: dict[date, SessionLine]
    parts: list[DayPart]
    price: SessionPrice
    items: list[Item]

    @property
    def import_kwh(self) -> float:
        return sum(line.import_kwh for line in self.lines.values())

    @property
    def cost(self) -> Decimal:
        return total(line.energy_cost for line in self.lines.values())


def charge_sessions(ledger: LedgerMonth, basis: BillBasis) -> list[Charged]:
    """In order of arrival. With pass-through prices alone, the items sum to the month's cost."""
    by_id: defaultdict[str, dict[date, SessionLine]] = defaultdict(dict)
    for statement in ledger.days:
        for line in statement.sessions:
            if line.import_kwh or line.export_kwh:
                by_id[line.session][statement.totals.day] = line
    sessions = []
    for id in sorted(by_id, key=lambda id: (ledger.logs[id].first, id)):
        log, lines = ledger.logs[id], by_id[id]
        parts = [
            DayPart(
                day,
                line.energy_kwh,
                line.energy_cost,
                log.kwh_by_quote(*ledger.spans[day]) if log.quotes else np.zeros(1),
                line.before_quote_cost,
            )
            for day, line in lines.items()
        ]
        price = price_session(log, parts, basis)
        sessions.append(Charged(log, lines, parts, price, list(price.items)))
        if credit := total(line.v2g_credit for line in lines.values()):
            sessions[-1].items.append(_item("v2g-credit", ledger.month, -credit, Decimal(0)))
    if basis.terms.price == "pass-through" and sessions:
        _share_the_rest(ledger, basis, sessions)
    return sessions


def as_billed(ledger: LedgerMonth, basis: BillBasis) -> list[Statement]:
    """Its days, with each session's `billed` as the statements have it, shares included."""
    billed: dict[tuple[str, date], Decimal] = {}
    for charged in charge_sessions(ledger, basis):
        amount, lines = total(item.amount for item in charged.items), charged.lines.values()
        by_day = (price_session(charged.log, [part], basis).items[0] for part in charged.parts)
        own = np.array([float(i.amount - x.v2g_credit) for i, x in zip(by_day, lines, strict=True)])
        kwh = np.array([line.import_kwh + line.export_kwh for line in lines])
        cents = apportion(own + (float(amount) - own.sum()) * kwh / kwh.sum(), int(amount * 100))
        for day, its_cents in zip(charged.lines, cents, strict=True):
            billed[charged.log.session, day] = to_money(its_cents)

    def restated(day: Statement) -> Statement:
        lines = tuple(
            line.model_copy(update={"billed": billed.get((line.session, day.totals.day), ZERO)})
            for line in day.sessions
        )
        return day.model_copy(update={"sessions": lines})

    return list(map(restated, ledger.days))


def _share_the_rest(ledger: LedgerMonth, basis: BillBasis, sessions: Sequence[Charged]) -> None:
    """The ledger books a peak on the day that it rises. Here the whole month shares it."""
    rates = basis.vat_rates
    peak = rounded(total(d.totals.peak_charge * (1 + rates[d.totals.day]) for d in ledger.days))
    other = ledger.cost - peak - total(charged.cost for charged in sessions)
    shares: dict[Kind, list[Decimal]] = {
        "other": _apportioned(other, [charged.import_kwh for charged in sessions])
    }
    if basis.terms.peak_share != "operator":
        shares["peak"] = _apportioned(peak, _peak_weights(ledger, basis.terms, sessions))
    for kind, amounts in shares.items():
        for charged, amount in zip(sessions, amounts, strict=True):
            # A quote is all that its energy costs the driver, so that share is the operator's.
            if own := rounded(amount * (1 - charged.price.quoted_share)):
                charged.items.append(_item(kind, ledger.month, own, rates[max(charged.lines)]))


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


def _apportioned(amount: Decimal, weights: Sequence[float]) -> list[Decimal]:
    if not any(weights):
        return [ZERO] * len(weights)
    cents = apportion(np.array(weights) / sum(weights) * float(amount), int(amount * 100))
    return [to_money(each) for each in cents]


def _item(kind: Kind, month: date, amount: Decimal, rate: Decimal) -> Item:
    return Item(kind=kind, month=month, energy_kwh=ZERO, amount=amount, vat_rate=rate)
