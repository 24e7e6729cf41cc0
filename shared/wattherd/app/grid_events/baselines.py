"""From grid operators' events to baselines, limits and prices."""

from collections.abc import Iterable, Sequence
from math import inf

import numpy as np

from wattherd.control.plan_in_force import PlanInForce
from wattherd.domain.arrays import Bools, Floats
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Area, TemporaryLimit
from wattherd.domain.grid_events import (
    MAX_NOTICE_DAYS,
    EventBaseline,
    EventPeriod,
    EventRecord,
    GridEvent,
    Method,
    OutdatedRevisionError,
    quarter_pieces,
    shed_to_kw,
)
from wattherd.domain.needs import LiveSession
from wattherd.domain.tariffs import Hours, within
from wattherd.domain.time import DAY, HOUR, QUARTER_HOUR, Slots

SHORT_NOTICE_S = HOUR
BASELINE_MARGIN_S = 6 * HOUR
"""The baseline is also fixed around an event, since a revision would find the plan changed."""
_WEEKEND = (Hours(days="weekends"),)


def next_revision(held: EventRecord | None, event: GridEvent, now: float) -> GridEvent | None:
    """The event with its revision number, or None if it says nothing new."""
    if any(period.start > now + MAX_NOTICE_DAYS * DAY for period in event.periods):
        raise InputError(f"an event starts at most {MAX_NOTICE_DAYS} days ahead")
    if held is None:
        if not event.cancelled and all(period.end <= now for period in event.periods):
            raise InputError("the event is over already")
        return event.model_copy(update={"revision": event.revision or 0})
    before, number = held.event, held.event.revision or 0
    if event.node != before.node:
        raise InputError(f"event {event.id!r} is for node {before.node!r}; use a new id")
    if event.cancelled:
        # The terms still hold for the part that has run.
        event = before.model_copy(update={"cancelled": True, "revision": event.revision})
    same = event.model_copy(update={"revision": number}) == before
    if same and event.revision in (None, number):
        return None
    if event.revision is not None and event.revision <= number:
        raise OutdatedRevisionError(f"event {event.id!r} is at revision {number}; send a later one")
    if not (event.cancelled or held.event.cancelled) and held.end + DAY < now:
        raise InputError(f"event {event.id!r} is over and settled; use a new id")
    return event.model_copy(update={"revision": event.revision or number + 1})


def periods_in_force(
    held: EventRecord | None, event: GridEvent, now: float
) -> tuple[EventPeriod, ...]:
    """The past as it was, and from now on what `event` says."""
    past = (period.within(-inf, now) for period in (held.periods if held else ()))
    coming = (period.within(now, inf) for period in (() if event.cancelled else event.periods))
    return tuple(sorted(filter(None, (*past, *coming)), key=lambda period: period.start))


def baseline_method(event: GridEvent, now: float) -> Method:
    """A plan knows the cars that are here, and so serves only for the next few hours."""
    if event.periods[0].baseline_kw is not None:
        return "stated"
    start, end = min(p.start for p in event.periods), max(p.end for p in event.periods)
    soon = start <= now + SHORT_NOTICE_S and end <= now + BASELINE_MARGIN_S
    return event.baseline or ("plan" if soon else "history")


def baseline_slots(periods: Sequence[EventPeriod], now: float) -> Slots:
    start = max(min(period.start for period in periods) - BASELINE_MARGIN_S, now)
    return Slots.covering(start, max(now, *(p.end for p in periods)) + BASELINE_MARGIN_S)


def planned_kw(
    in_force: PlanInForce | None, sessions: Iterable[LiveSession], slots: Slots, expected: bool
) -> Floats:
    """What the plan has these cars draw, and the `expected` ones. Others keep their power."""
    kw, edges = np.zeros(slots.count), slots.edges
    for session in sessions:
        if in_force and session.id in in_force.basis:
            plan = in_force.plan
            window = in_force.basis[session.id].window(plan)
            kw += _mean_kw(plan.kw_of(session.id), np.clip(plan.slots.edges, *window), edges)
        else:
            kw += session.power_kw or 0.0
    if in_force and expected:
        plan = in_force.plan
        kw += _mean_kw(plan.expected_kw, np.maximum(plan.slots.edges, plan.made_at), edges)
    return np.maximum(kw, 0.0)


def _mean_kw(kw: Floats | None, given: Floats, edges: Floats) -> Floats:
    """Power between the `given` edges as means between `edges`, from the first given on."""
    energy = np.r_[0.0, np.cumsum(kw * np.diff(given))] if kw is not None else 0 * given
    seconds = np.diff(edges)
    seconds[0] = max(edges[1] - max(edges[0], given[0]), 1e-9)
    mean: Floats = np.diff(np.interp(edges, given, energy)) / seconds
    return mean


def usual_kw(
    area: Area, past: Slots, past_kw: Floats, events: Iterable[EventRecord], slots: Slots
) -> Floats:
    """The mean at each time of day over `past`, which is a day or more.

    It leaves out the times of other `events` and keeps weekdays and weekends apart, wherever
    that leaves something to go by.
    """
    undisturbed = np.ones(past.count, bool)
    for period in (period for record in events for period in record.periods):
        undisturbed &= (past.starts >= period.end) | (past.starts + past.step_s <= period.start)
    then, quarter = area.quarter_of_day(past.starts), area.quarter_of_day(slots.starts)
    was_weekend, weekend = (within(_WEEKEND, each.starts, area.timezone) for each in (past, slots))

    def mean(chosen: Bools) -> Floats:
        count = np.bincount(then[chosen], minlength=96)
        total = np.bincount(then[chosen], past_kw[chosen], 96)
        means: Floats = np.divide(total, count, out=np.full(96, np.nan), where=count > 0)[quarter]
        return means

    kw = np.where(weekend, mean(undisturbed & was_weekend), mean(undisturbed & ~was_weekend))
    for wider in (undisturbed, np.ones(past.count, bool)):
        kw = np.where(np.isnan(kw), mean(wider), kw)
    usual: Floats = np.maximum(np.nan_to_num(kw), 0.0)
    return usual


def fixed_baseline(
    held: EventRecord | None, method: Method, slots: Slots, kw: Floats
) -> EventBaseline:
    """`kw`, except where an earlier revision has fixed the baseline already."""
    if held and held.baseline.kw:
        earlier = held.baseline.series
        start = min(
            slots.start, max(held.baseline.start, held.start // QUARTER_HOUR * QUARTER_HOUR)
        )
        kw = np.r_[np.zeros(round((slots.start - start) / QUARTER_HOUR)), kw]
        slots = Slots(start, QUARTER_HOUR, len(kw))
        fixed = earlier.mean_on(slots)
        kw = np.where(np.isnan(fixed), kw, fixed)
    return EventBaseline(method=method, start=slots.start, kw=tuple(kw.round(3).tolist()))


def limits_of(record: EventRecord, now: float) -> list[TemporaryLimit]:
    """The hard limits that are left of its caps and sheds."""
    spans: list[tuple[float, float, float, bool]] = []
    for period in (period for period in record.periods if period.end > now):
        if period.limit_kw is not None:
            parts = [(period, period.limit_kw)]
        elif period.shed_kw or period.shed_fraction:
            pieces = quarter_pieces(period)
            parts = [(each, shed_to_kw(each, record.baseline.kw_in(each))) for each in pieces]
        else:
            continue
        for part, kw in parts:
            start, level = part.start, (round(kw, 3), period.kind == "cap")
            if spans and spans[-1][1:] == (start, *level):
                start = spans.pop()[0]
            spans.append((start, part.end, *level))
    event = record.event
    return [
        TemporaryLimit(
            id=event.id, node=event.node, start=start, end=end, limit_kw=kw, whole_load=whole
        )
        for start, end, kw, whole in spans
        if end > now
    ]
