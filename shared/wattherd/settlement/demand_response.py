"""What a grid operator's event asked for, what was delivered, and what that pays."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from math import fsum
from typing import Literal

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.grid_events import (
    EventPeriod,
    EventRecord,
    Kind,
    Method,
    NodePrice,
    quarter_pieces,
    shed_to_kw,
)
from wattherd.domain.model import Instant, Strict
from wattherd.domain.series import Series
from wattherd.domain.time import DAY, HOUR, Slots
from wattherd.settlement.metering import Booked
from wattherd.settlement.money import to_cents, to_money

REBOUND_S = HOUR
OPEN_S = DAY
"""For how long late meter readings still change a report."""
_KEPT_WITHIN = 0.02
_KEPT_WITHIN_KW = 0.05
"""Meters are read now and then, so a little of the energy beside an edge falls across it."""


class ReportLine(Strict):
    """At most a quarter-hour. Powers are the chargers' means."""

    start: Instant
    end: Instant
    kind: Kind
    baseline_kw: float
    allowed_kw: float | None
    """None under a price."""
    measured_kw: float
    asked_kwh: float
    delivered_kwh: float
    """The baseline less what was measured."""
    excess_kwh: float
    paid_kwh: float
    payment: float
    fine: float
    fee: float
    """What a price added to the cost of the energy."""


class EventReport(Strict):
    format: Literal[1] = 1
    id: str
    area: str
    node: str
    revision: int
    """The event's."""
    made_at: Instant
    status: Literal["running", "provisional", "final"]
    baseline: Method
    currency: str
    baseline_kwh: float
    measured_kwh: float
    asked_kwh: float
    delivered_kwh: float
    excess_kwh: float
    paid_kwh: float
    payment: Decimal
    fine: Decimal
    fee: Decimal
    rebound_peak_kw: float | None
    """The chargers' highest quarter-hour in the hour after the end, once that has passed."""
    lines: tuple[ReportLine, ...]


@dataclass(frozen=True, eq=False)
class NodeMeters:
    """The registers of the sessions under a node."""

    imported: Sequence[Booked]
    exported: Sequence[Booked]

    def kwh_between(self, start: Floats, end: Floats) -> Floats:
        net, instants = np.zeros(2 * len(start)), np.r_[start, end]
        for sign, registers in ((1, self.imported), (-1, self.exported)):
            for register in registers:
                if len(register.at):
                    net += sign * np.interp(instants, register.at, register.kwh)
        return net[len(start) :] - net[: len(start)]


@dataclass(frozen=True, eq=False)
class Evidence:
    """What an event is judged by."""

    meters: NodeMeters
    base_load_kw: Series
    """The node's other loads."""
    energy_prices: Series
    currency: str
    paid_already: Sequence[ReportLine] = ()
    """Of the events that go first, on this node or above or below it."""


def prices_in_force(records: Iterable[EventRecord]) -> dict[str, list[NodePrice]]:
    """By event. Where prices for one node overlap, the event that ranks first sets the price."""
    taken: dict[str, list[EventPeriod]] = {}
    found = {}
    for record in sorted(records, key=lambda record: record.rank):
        node, own = record.event.node, [p for p in record.periods if p.kind == "price"]
        left = [part for period in own for part in _outside(period, taken.get(node, []))]
        found[record.event.id] = [NodePrice(node, period) for period in left]
        taken[node] = sorted((*taken.get(node, []), *left), key=lambda period: period.start)
    return found


def _outside(period: EventPeriod, taken: list[EventPeriod]) -> list[EventPeriod]:
    """The parts of it that `taken`, which is in order, leaves free."""
    first = bisect_right(taken, period.start, key=lambda other: other.end)
    last = bisect_left(taken, period.end, key=lambda other: other.start)
    if first == last:
        return [period]
    starts = (period.start, *(other.end for other in taken[first:last]))
    ends = (*(other.start for other in taken[first:last]), period.end)
    return [part for gap in zip(starts, ends, strict=True) if (part := period.within(*gap))]


def settled_until(before: EventReport | None) -> float:
    """Lines that end by then stay as they are, so that their readings need not be kept."""
    closed = (
        (line.end for line in before.lines if line.end <= before.made_at - OPEN_S) if before else ()
    )
    return max(closed, default=-np.inf)


def report_event(
    record: EventRecord,
    prices: Sequence[NodePrice],
    evidence: Evidence,
    before: EventReport | None,
    now: float,
) -> EventReport:
    """The event as far as it has run. `prices` are its own, where it is not overruled."""
    since = settled_until(before)
    limiting = (period for period in record.periods if period.kind != "price")
    periods = sorted((*limiting, *(each.period for each in prices)), key=lambda p: p.start)
    run = filter(None, (period.within(since, now) for period in periods))
    pieces = [piece for period in run for piece in quarter_pieces(period)]
    start, end = np.array([(piece.start, piece.end) for piece in pieces]).reshape(-1, 2).T
    measured_kwh = evidence.meters.kwh_between(start, end)
    paid_kwh = _spread(evidence.paid_already, "paid_kwh", start, end)
    lines = (
        *(line for line in (before.lines if before else ()) if line.end <= since),
        *(
            _line(record, evidence, *each)
            for each in zip(pieces, measured_kwh.tolist(), paid_kwh.tolist(), strict=True)
        ),
    )

    def energy(kwh: Iterable[float]) -> float:
        return round(fsum(kwh), 3) + 0.0

    def money(amounts: Iterable[float]) -> Decimal:
        return to_money(to_cents(fsum(amounts)))

    over = "final" if now >= record.end + OPEN_S else "provisional"
    after = np.linspace(record.end, record.end + REBOUND_S, 5)
    rebound_kw = evidence.meters.kwh_between(after[:-1], after[1:]) / np.diff(after) * HOUR
    return EventReport(
        id=record.event.id,
        area=record.area,
        node=record.event.node,
        revision=record.event.revision or 0,
        made_at=now,
        status="running" if now < record.end else over,
        baseline=record.baseline.method,
        currency=evidence.currency,
        baseline_kwh=energy(x.baseline_kw * (x.end - x.start) / HOUR for x in lines),
        measured_kwh=energy(x.measured_kw * (x.end - x.start) / HOUR for x in lines),
        asked_kwh=energy(line.asked_kwh for line in lines),
        delivered_kwh=energy(line.delivered_kwh for line in lines),
        excess_kwh=energy(line.excess_kwh for line in lines),
        paid_kwh=energy(line.paid_kwh for line in lines),
        payment=money(line.payment for line in lines),
        fine=money(line.fine for line in lines),
        fee=money(line.fee for line in lines),
        rebound_peak_kw=round(float(rebound_kw.max()), 3) if now >= after[-1] else None,
        lines=lines,
    )


def _line(
    record: EventRecord, evidence: Evidence, piece: EventPeriod, kwh: float, paid_already: float
) -> ReportLine:
    event, hours = record.event, (piece.end - piece.start) / HOUR
    quarter = Slots.covering(piece.start, piece.end)
    baseline_kw = record.baseline.kw_in(piece)
    delivered_kwh = baseline_kw * hours - kwh
    allowed_kw, fee = None, 0.0
    if piece.limit_kw is not None:
        allowed_kw = max(piece.limit_kw - float(evidence.base_load_kw.mean_on(quarter)[0]), 0.0)
    elif piece.shed_kw or piece.shed_fraction:
        allowed_kw = shed_to_kw(piece, baseline_kw)
    elif piece.kind == "price":
        price = NodePrice(event.node, piece).surcharge_per_mwh(
            evidence.energy_prices.mean_on(quarter)
        )
        fee = kwh * float(price[0]) / 1000
    asked_kwh = excess_kwh = paid_kwh = payment = 0.0
    if allowed_kw is not None:
        asked_kwh = max(baseline_kw - allowed_kw, 0.0) * hours
        kept = kwh / hours <= allowed_kw * (1 + _KEPT_WITHIN) + _KEPT_WITHIN_KW
        excess_kwh = 0.0 if kept else kwh - allowed_kw * hours
        if event.payment_per_mwh:
            paid_kwh = min(max(delivered_kwh - paid_already, 0.0), asked_kwh)
        payment = paid_kwh * event.payment_per_mwh / 1000 + kept * hours * event.payment_per_hour
    figures = {
        "baseline_kw": baseline_kw,
        "measured_kw": kwh / hours,
        "asked_kwh": asked_kwh,
        "delivered_kwh": delivered_kwh,
        "excess_kwh": excess_kwh,
        "paid_kwh": paid_kwh,
        "payment": payment,
        "fine": excess_kwh * event.fine_per_mwh / 1000,
        "fee": fee,
    }
    return ReportLine(
        start=piece.start,
        end=piece.end,
        kind=piece.kind,
        allowed_kw=None if allowed_kw is None else round(allowed_kw, 6),
        **{name: round(value, 6) + 0.0 for name, value in figures.items()},
    )


def event_money(lines: Sequence[ReportLine], slots: Slots) -> list[Floats]:
    """The payments, the fines and the fees in each slot."""
    start, end = slots.edges[:-1], slots.edges[1:]
    return [_spread(lines, figure, start, end) for figure in ("payment", "fine", "fee")]


def _spread(lines: Sequence[ReportLine], figure: str, start: Floats, end: Floats) -> Floats:
    """The part of the lines' `figure` that falls between each start and end."""
    total = np.zeros(len(start))
    for line in lines:
        if amount := getattr(line, figure):
            shared_s = np.minimum(end, line.end) - np.maximum(start, line.start)
            total += amount * np.maximum(shared_s, 0.0) / (line.end - line.start)
    return total
