"""Turns the times of a price or load table into intervals between instants."""

import numpy as np

from wattherd.domain.arrays import Bools, Floats
from wattherd.domain.time import DAY, HOUR, MINUTE, from_wall
from wattherd.files.axis import TimeAxis
from wattherd.files.clocks import localize
from wattherd.files.table import Table
from wattherd.files.times import Times


def read_intervals(
    table: Table, axis: TimeAxis, timezone: str, values: Floats, noun: str
) -> tuple[Floats, Floats]:
    """Each row's start and end. Rows with no time, or with no value (a `noun`), are skipped."""
    if axis.period is not None:
        start, end, skipped = _numbered(table, axis.label.wall, axis.period, timezone, values)
    elif axis.labels_end:
        table.found.assume("each time is the end of its interval")
        start, end, skipped = _ending(table, axis.label, timezone, values)
    else:
        start, skipped = _instants(table, axis.label, timezone, values)
        start[skipped] = np.nan
        end = _stated_ends(axis.label, axis.end, start, timezone) if axis.end else start * np.nan
        if axis.end and not axis.end.zoneless:
            table.skip("end_not_after_start", end <= start)
        if axis.end and (late := _an_hour_late(start, end)).any():
            table.found.assume("some ends lie an hour past the next start; ended those rows there")
            end[late] -= HOUR
        if (unknown := ~(end > start) & ~np.isnan(start)).any():
            end = np.where(unknown, start + _lengths(table, start), end)
    valued = ~np.isnan(values)
    table.skip("hour_skipped_by_dst", skipped & ~valued)
    table.skip("hour_skipped_by_dst_but_" + ("priced" if noun == "price" else "filled"), skipped)
    table.skip("no_time", np.isnan(start))
    return start, end


def _instants(table: Table, times: Times, timezone: str, values: Floats) -> tuple[Floats, Bools]:
    """The instants, and which times the clock skipped."""
    first, second = times.instants(timezone), times.instants(timezone, fold=True)
    instants = first.copy()
    twice: dict[float, list[int]] = {}
    for row in np.flatnonzero(first < second).tolist():
        twice.setdefault(times.wall[row], []).append(row)
    if twice:
        steps = np.diff(times.wall)
        rising, falling = int((steps > 0).sum()), int((steps < 0).sum())
        if min(rising, falling) > len(twice) + len(steps) / 20:
            table.found.assume("the rows are unsorted; took autumn's repeated hour in file order")
        for rows in twice.values():
            later = _second_pass(rows[::-1] if falling > rising else rows, values)
            instants[later] = second[later]
    return instants, first > second


def _second_pass(rows: list[int], values: Floats) -> list[int]:
    """Of the rows that share a label in autumn's repeated hour, those of its second run."""
    others = [row for row in rows[1:] if values[row] != values[rows[0]]]
    return others or rows[1:2]


def _stated_ends(label: Times, stated: Times, start: Floats, timezone: str) -> Floats:
    first, second = localize(stated.wall, timezone)
    end = np.where(first > start, first, second)
    # The hour that is labelled 02:00 to 03:00 lasts one hour both times that autumn runs it.
    on_clock = stated.wall - label.wall
    end = np.where((on_clock > 0) & (on_clock <= 2 * HOUR), np.fmin(end, start + on_clock), end)
    end = np.where((end <= start) & (on_clock > 0), start + on_clock, end)
    end = np.where(np.isnan(stated.offset), end, stated.wall - stated.offset)
    # Some write 00:59 or 00:59:59 for the end of the first hour.
    short = (start - end) % (5 * MINUTE)
    return np.where((short <= MINUTE) & (end - start > 10 * MINUTE), end + short, end)


def _an_hour_late(start: Floats, end: Floats) -> Bools:
    """Publishers miscount ends around clock changes. An interval given twice is another matter."""
    distinct, place, count = np.unique(start, return_inverse=True, return_counts=True)
    return np.asarray((end - HOUR == np.r_[distinct[1:], np.nan][place]) & (count[place] == 1))


def _lengths(table: Table, starts: Floats) -> Floats:
    """How long each interval lasts, judged by the steps around it. A longer step is a gap."""
    distinct = np.unique(starts[~np.isnan(starts)])
    if len(distinct) < 2:
        table.found.assume("the only interval lasts an hour; an `end` column says otherwise")
        return np.full(len(starts), float(HOUR))
    steps = np.diff(distinct)
    opens = np.flatnonzero(np.r_[True, steps[1:] != steps[:-1]])
    sizes = np.diff(opens, append=len(steps))
    run, leading = np.repeat(sizes, sizes), np.arange(len(steps)) == 0
    whole_hour = (steps == HOUR) & (distinct[:-1] % HOUR == 0)
    settled = (steps <= HOUR) & (
        (run >= 3) | (steps == steps.min()) | (whole_hour & ((run > 1) | leading))
    )
    if settled.any():
        latest = np.maximum.accumulate(np.where(settled, np.arange(len(steps)), settled.argmax()))
        steps = np.minimum(steps, steps[latest])
    else:
        table.found.assume("each value holds until the next; an `end` column says otherwise")
        usual = np.median(steps)
        if np.mean(np.abs(steps - usual) <= HOUR * (usual > 12 * HOUR)) > 0.6 and usual <= DAY:
            steps = np.where(steps > 1.5 * usual, usual, steps)
    rows = np.minimum(np.searchsorted(distinct, starts), len(steps) - 1)
    return np.asarray(steps[rows])


def _ending(
    table: Table, label: Times, timezone: str, values: Floats
) -> tuple[Floats, Floats, Bools]:
    """Labels at the end of each interval.

    At a clock change some publishers show the clock at that end, and others add the length to the
    clock at the start. The reading with fewer impossible rows is the one that was meant.
    """
    length = _lengths(table, -label.wall)
    readings = []
    for shift in (np.zeros(len(length)), length):
        instants, skipped = _instants(
            table, Times(label.wall - shift, label.offset), timezone, values
        )
        end = np.where(skipped, np.nan, instants + shift)
        readings.append((end - length, end, skipped))
    return max(readings, key=lambda reading: len(np.unique(reading[1][~np.isnan(reading[1])])))


def _numbered(
    table: Table, days: Floats, period: Floats, timezone: str, values: Floats
) -> tuple[Floats, Floats, Bools]:
    """Intervals numbered through each day, from 0 or from 1."""
    from_zero = bool((period == 0).any())
    index = period if from_zero else period - 1
    _, day = np.unique(days, return_inverse=True)
    highest = np.zeros(day.max() + 1)
    np.fmax.at(highest, day, index + 1)
    count = highest[day]
    step = np.select([count <= 25, count <= 50, count <= 100], [HOUR, 1800, 900], 300)
    if not from_zero:
        table.found.assume("interval 1 of each day starts at midnight")
    midnight, next_midnight = from_wall(days, timezone), from_wall(days + DAY, timezone)
    # A day numbered 1 to 23 or 1 to 25 counts elapsed time. Otherwise the numbers are the clock's.
    elapsed = count * step == next_midnight - midnight
    clock = Times(
        np.where(elapsed | (index * step >= DAY), np.nan, days + index * step), days * np.nan
    )
    start, skipped = _instants(table, clock, timezone, values)
    start = np.where(elapsed, midnight + index * step, np.where(skipped, np.nan, start))
    return start, start + step, skipped
