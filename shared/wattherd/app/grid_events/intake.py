"""Takes in grid operators' events, whichever way they come, and reports on them."""

from dataclasses import dataclass
from math import inf

import numpy as np

from wattherd.app.grid_events.baselines import (
    baseline_method,
    baseline_slots,
    fixed_baseline,
    limits_of,
    next_revision,
    periods_in_force,
    planned_kw,
    usual_kw,
)
from wattherd.app.ports import Store
from wattherd.app.sessions import SessionRecord
from wattherd.domain.arrays import Floats
from wattherd.domain.base_load import base_load_kw
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Area
from wattherd.domain.grid_events import EventBaseline, EventRecord, GridEvent
from wattherd.domain.series import Series
from wattherd.domain.time import DAY, HOUR, QUARTER_HOUR, Slots
from wattherd.messaging.message import Message, announcement
from wattherd.settlement.demand_response import (
    OPEN_S,
    REBOUND_S,
    EventReport,
    Evidence,
    NodeMeters,
    prices_in_force,
    report_event,
    settled_until,
)
from wattherd.settlement.metering import book, rating_kw, with_pauses

HISTORY_DAYS = 7
MAX_OPEN_EVENTS = 200
MAX_OPEN_PERIODS = 10_000
_REPORTS_AFTER_END_S = (0, QUARTER_HOUR, REBOUND_S + QUARTER_HOUR, 6 * HOUR, OPEN_S)


@dataclass(frozen=True)
class Submitted:
    record: EventRecord
    changed: bool

    @property
    def news(self) -> Message:
        """Publish it, so that the area is re-planned and steered at once."""
        return announcement("areas", self.record.area, "limits", self.record.changed_at)


class GridEvents:
    def __init__(self, store: Store) -> None:
        self._store, self._settings = store, store.settings
        self.fleet, self.events = store.fleet, store.grid_events

    def area_of(self, node: str) -> Area:
        if (area := self.fleet.load().area_of_node.get(node)) is None:
            raise InputError(f"there is no node {node!r}")
        return area

    def submit(self, event: GridEvent, source: str, now: float) -> Submitted:
        """Put an event, a revision or a cancellation in force. Raises `InputError` if refused."""
        area, control = self.area_of(event.node), self._settings.control
        # No command that was sent before a limit is firm may last into it.
        notice_s = max(
            self._settings.grid.firm_hours * HOUR,
            control.command_lifetime_s + control.renew_before_s,
        )
        while True:
            held = self.events.get(area.id, event.id)
            revised = next_revision(held, event, now)
            if revised is None:
                assert held is not None
                return Submitted(held, changed=False)
            if not revised.cancelled:
                self._refuse_too_many(area, revised, now)
            record = EventRecord(
                area=area.id,
                event=revised,
                source=held.source if held else source,
                received_at=held.received_at if held else now,
                changed_at=now,
                changed_by=source,
                periods=periods_in_force(held, revised, now),
                baseline=self._baseline(area, held, revised, now),
            )
            limits = [(limit.start - notice_s, limit) for limit in limits_of(record, now)]
            report_at = max(now, min(record.start + HOUR, record.end))
            if self.events.put(record, held, limits, report_at):
                return Submitted(record, changed=True)

    def cancel(self, record: EventRecord, source: str, now: float) -> Submitted:
        event = GridEvent(id=record.event.id, node=record.event.node, cancelled=True)
        return self.submit(event, source, now)

    def report(self, record: EventRecord, now: float) -> EventReport | None:
        """Draw up its report and store it. None for an event that never ran."""
        area, report = self.fleet.load().areas[record.area], None
        if record.periods:
            before = self.events.report(area.id, record.event.id)
            since = max(record.start, settled_until(before))
            beside = self._related(area, record.event.node, since, record.end)
            prices = prices_in_force(beside).get(record.event.id, [])
            evidence = self._evidence(area, record, beside, since, now)
            report = report_event(record, prices, evidence, before, now)
        again = (record.end + wait_s for wait_s in _REPORTS_AFTER_END_S if report)
        again_at = next((instant for instant in again if instant > now), None)
        if again_at and now < record.end:
            again_at = min(again_at, now + HOUR)
        self.events.put_report(record, report, again_at)
        self.events.trim(area.id, now)
        return report

    def _refuse_too_many(self, area: Area, event: GridEvent, now: float) -> None:
        """Every plan reads them all."""
        others = [r for r in self.events.between(area.id, now) if r.event.id != event.id]
        if sum(record.end > now for record in others) >= MAX_OPEN_EVENTS:
            raise InputError(f"an area has at most {MAX_OPEN_EVENTS} events that are still to end")
        periods = (*event.periods, *(period for record in others for period in record.periods))
        # A shed is a limit for each quarter-hour.
        count = sum(
            Slots.covering(max(p.start, now), p.end).count if p.kind == "shed" else 1
            for p in periods
            if p.end > now
        )
        if count > MAX_OPEN_PERIODS:
            raise InputError(f"an area's events have at most {MAX_OPEN_PERIODS:,} periods to come")

    def _baseline(
        self, area: Area, held: EventRecord | None, event: GridEvent, now: float
    ) -> EventBaseline:
        if event.cancelled:
            return held.baseline if held else EventBaseline(method="stated")
        method = baseline_method(event, now)
        if method == "stated":
            return held.baseline if held and held.baseline.kw else EventBaseline(method=method)
        if held and held.baseline.kw:
            method = held.baseline.method
        slots = baseline_slots(event.periods, now)
        kw = self._usual_kw(area, event.node, slots, now) if method == "history" else None
        if kw is None:
            live = self._store.live_area(area.id, area.chargers)
            live.refresh()
            below = _chargers_below(area, event.node)
            sessions = [session for session in live.sessions if session.charger in below]
            in_force = self._store.plans.get(area.id)
            method, kw = "plan", planned_kw(in_force, sessions, slots, event.node == area.id)
        return fixed_baseline(held, method, slots, kw)

    def _usual_kw(self, area: Area, node: str, slots: Slots, now: float) -> Floats | None:
        """None until there is a whole day to go by."""
        records = self._records(area)
        end = now // QUARTER_HOUR * QUARTER_HOUR
        kept_since = end - min(HISTORY_DAYS, self._settings.ledger.keep_days) * DAY
        start = max(min((record.arrival for record in records), default=now), kept_since)
        if end - start < DAY:
            return None
        past = Slots.covering(start, end)
        meters = self._meters(area, node, records, start, end)
        past_kw = meters.kwh_between(past.edges[:-1], past.edges[1:]) / past.hours
        return usual_kw(area, past, past_kw, self._related(area, node, start, end), slots)

    def _evidence(
        self, area: Area, record: EventRecord, beside: list[EventRecord], since: float, now: float
    ) -> Evidence:
        node, portfolio = record.event.node, self._settings.portfolio_of(area)
        slots = Slots.covering(since, max(since + 1, min(record.end, now)))
        metered = self._store.base_load.get(area.id, node, slots.start, slots.end)
        declared = Series.on(slots, base_load_kw(area, slots.starts)[node])
        spot = self._store.prices.get(portfolio.id, slots.start, slots.end).mean_on(slots)
        first = (self.events.report(area.id, r.event.id) for r in beside if r.rank < record.rank)
        return Evidence(
            self._meters(area, node, self._records(area), since, record.end + REBOUND_S),
            declared.overlaid(metered),
            Series.on(slots, portfolio.prices_on(slots, area.timezone, spot).energy),
            portfolio.currency,
            [line for report in first if report for line in report.lines],
        )

    def _related(self, area: Area, node: str, start: float, end: float) -> list[EventRecord]:
        """The events of this time on the node, or above or below it."""
        return [
            record
            for record in self.events.between(area.id, start, end)
            if (other := record.event.node) in area.path(node)
            or (other in area.nodes and node in area.path(other))
        ]

    def _records(self, area: Area) -> list[SessionRecord]:
        sessions = self._store.sessions
        return sessions.records(area.id, sessions.changed_since(area.id, 0)[1])

    def _meters(
        self, area: Area, node: str, records: list[SessionRecord], start: float, end: float
    ) -> NodeMeters:
        below = _chargers_below(area, node)
        there = [
            record
            for record in records
            if record.charger in below
            and record.arrival < end
            and (record.ended.at if record.ended else inf) > start
        ]
        imported, exported = [], []
        readings = self._store.sessions.readings(area.id, [record.id for record in there])
        for record, read in zip(there, readings, strict=True):
            rated_kw = rating_kw(area.chargers[record.charger])
            imported.append(with_pauses(book(read.at, read.import_kwh, rated_kw), rated_kw))
            if np.isfinite(read.export_kwh).any():
                exported.append(with_pauses(book(read.at, read.export_kwh, rated_kw), rated_kw))
        return NodeMeters(imported, exported)


def _chargers_below(area: Area, node: str) -> set[str]:
    nodes = {id for id in area.nodes if node in area.path(id)}
    return {id for id, charger in area.chargers.items() if charger.node in nodes}
