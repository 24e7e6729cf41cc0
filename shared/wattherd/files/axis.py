"""Finds the columns that give the times of a price or load table, and reads them as written."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from wattherd.domain.arrays import Floats
from wattherd.domain.time import DAY, HOUR
from wattherd.files.clocks import zone_in_name, zone_with_offsets
from wattherd.files.names import key, matching, words
from wattherd.files.numbers import to_number
from wattherd.files.reading import DateOrder
from wattherd.files.session_columns import PATTERNS
from wattherd.files.spelling import is_clock, match_stamp, split_range
from wattherd.files.table import Table
from wattherd.files.times import Content, TimeReader, Times, content_of, read_clocks, split_ranges

_TIME_NAME = re.compile(
    r"time|dat[aeou]|start|end|from|^to$|^ts$|unix|epoch|zeit|hour$|hor[ae]|tid|uhr|^day$"
)
_END_NAME = re.compile(
    r"^(?:end|to$|totime|todate|bis|until|fin|slut)|(?:end(?:ing|e|time)?|to|bis|till?|fin)$"
)
_ASIDE = re.compile(r"updat|creat|publi|issued|modif|intradayperiod|fetch")
_COUNTER = (
    r"(?:delivery|settlement|trading)?(?:hour|period)(?:ending|beginning|s)?",
    r"he|hora|periodo|stunde|heure|ora|time|uur|quarter(?:hour)?|qh|isp|mtu",
)
_DATE_PARTS = (r"year|jahr|ano|annee", r"month|monat|mes|mois", r"day|tag|dia|jour")


@dataclass(frozen=True)
class TimeAxis:
    """The times of a table's rows, before any zone is applied."""

    columns: list[int]
    """Every column that holds times, read or not."""
    label: Times
    name: str
    labels_end: bool = False
    end: Times | None = None
    period: Floats | None = None
    """The number of each row's interval within the day that `label` gives."""
    zone_of_offsets: str | None = None

    @property
    def is_bare(self) -> bool:
        """Whether nothing says which edge of its interval a time is."""
        told = self.labels_end or self.end or self.period is not None
        return not (told or re.search("start|begin|from|von|debut|inicio|fra", key(self.name)))

    @property
    def written_zone(self) -> str | None:
        """The zone of the times, if the file gives it."""
        return zone_in_name(self.name) if self.label.zoneless else self.zone_of_offsets or "UTC"


def time_columns(table: Table) -> dict[int, Content]:
    contents: dict[int, Content] = {}
    for column, name in enumerate(table.names):
        if (content := content_of(table, column)) == "other":
            continue
        # 21.15 may be a price and 45000 a load, so a bare number needs a telling name or place.
        numeric = not math.isnan(to_number(table.sample(column)[0], "."))
        if not numeric or _TIME_NAME.search(key(name)) or (column == 0 and content != "clock"):
            contents[column] = content
    return contents


def read_axis(table: Table, usual_order: DateOrder | None) -> TimeAxis:
    everything = time_columns(table)
    start, end, date = (table.named(ours, must_exist=False) for ours in ("start", "end", "date"))
    contents = {c: kind for c, kind in everything.items() if not _ASIDE.search(key(table.names[c]))}
    ranked = sorted(contents, key=lambda c: not _is_absolute(table, c))
    ends = [c for c in ranked if c == end or (c != start and _names_an_end(table.names[c]))]
    starts = [c for c in ranked if c not in ends and c != date]

    def first(columns: list[int], *kinds: Content) -> int | None:
        return next((c for c in columns if contents[c] in kinds), None)

    clock = start if start is not None else first(starts, "clock", "clock range")
    clock = clock if clock is not None else first(ends, "clock")
    if clock is not None and content_of(table, clock) not in ("clock", "clock range"):
        clock = None
    stamp = start if start is not None and clock is None else first(starts, "stamp", "stamp range")
    if start is not None and content_of(table, start) in ("other", "date"):
        stamp = None
    if date is None:
        date = start if start is not None and content_of(table, start) == "date" else None
        date = date if date is not None else first(starts + ends, "date")
    counter = _counter(table, start)
    if (
        stamp is not None
        and date is None
        and _repeats(table, stamp)
        and (clock, counter) != (None, None)
    ):
        stamp, date = None, stamp
    if stamp is None and clock is None and counter is None:
        stamp = first(ends, "stamp")
        stamp = date if stamp is None else stamp
    if stamp is not None:
        other = end if end is not None else first(ends, contents.get(stamp, "stamp"))
        axis = _from_stamps(table, stamp, other, usual_order)
    else:
        other = end if end is not None else first(ends, "clock")
        axis = _from_days(table, date, clock, other, counter, usual_order)
    return _with_zone_column(table, replace(axis, columns=[*everything, *axis.columns]))


def _names_an_end(name: str) -> bool:
    edges = {"start", "begin", "end", "ending"}.intersection(words(name))
    return bool(_END_NAME.search(key(name)) or (edges and edges <= {"end", "ending"}))


def _with_zone_column(table: Table, axis: TimeAxis) -> TimeAxis:
    """A column of zones holds offsets, such as `CEST`, or a name, such as `Europe/Berlin`."""
    columns = table.find(*PATTERNS["zone"])
    if not columns or not axis.label.zoneless:
        return axis
    label = axis.label.with_offsets(table, columns)
    if label.zoneless or axis.period is not None:
        return replace(axis, name=f"{axis.name} {table.sample(columns[0])[0]}")
    known = label.wall > DAY
    clock = zone_with_offsets(label.wall[known], label.offset[known])
    return replace(axis, label=label, zone_of_offsets=clock)


def _is_absolute(table: Table, column: int) -> bool:
    match = match_stamp(table.sample(column)[0])
    return zone_in_name(table.names[column]) == "UTC" or bool(match and match["z"])


def _repeats(table: Table, column: int) -> bool:
    """Whether a column of dates and times is really one of days, all at the same time."""
    return len({match["H"] for match in map(match_stamp, table.sample(column)) if match}) == 1


def _counter(table: Table, given: int | None) -> int | None:
    columns = [given] if given is not None else table.find(*_COUNTER)
    whole = re.compile(r"[hH]?\d{1,3}([.,]0+)?")
    return next((c for c in columns if any(map(whole.fullmatch, table.sample(c)))), None)


def _from_stamps(table: Table, start: int, end: int | None, order: DateOrder | None) -> TimeAxis:
    cells, end_cells = table.cells[start], None
    if content_of(table, start) == "stamp range":
        cells, end_cells = split_ranges(cells)
    elif end is not None and end != start:
        end_cells = table.cells[end]
        table.use("end", end)
    table.use("end" if end == start else "start", start)
    reader = TimeReader(table, [cells], order)
    label, until = reader.read(cells), None
    if end_cells is not None:
        until = reader.read(end_cells)
        if np.isnan(until.wall).all():
            until = _until_clock(label, read_clocks(end_cells))
    name = table.names[start]
    return TimeAxis([start], label, name, end == start, until, None, reader.zone_of_offsets(cells))


def _until_clock(start: Times, clocks: Floats) -> Times:
    wall = start.at_clock(clocks).wall
    return Times(wall + DAY * (wall <= start.wall - 2 * HOUR), start.offset)


def _from_days(
    table: Table,
    date: int | None,
    clock: int | None,
    end: int | None,
    counter: int | None,
    order: DateOrder | None,
) -> TimeAxis:
    parts = [column for pattern in _DATE_PARTS for column in table.find(pattern)[:1]]
    if date is not None:
        cells, parts = table.cells[date], [date]
    elif len(parts) == 3:
        numbers = [pl.lit(table.cells[c].str.strip_chars()) for c in parts]
        cells = pl.select(pl.concat_str(numbers, separator="-")).to_series()
    else:
        raise table.lacks(
            *(("the time", "start") if (clock, counter) == (None, None) else ("the date", "date"))
        )
    days = TimeReader(table, [cells], order).read(cells)
    used = [*parts, *(c for c in (counter if clock is None else clock,) if c is not None)]
    table.use("start", *used)
    name = " ".join(table.names[column] for column in used)
    midnight = days.at_clock(np.zeros(len(cells)))
    if clock is not None:
        return replace(_from_clocks(table, midnight, clock, end), columns=used, name=name)
    if counter is None:
        return TimeAxis(used, midnight, name)
    digits = table.cells[counter].str.strip_chars().str.strip_chars_start("hH")
    period = digits.str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
    period = np.where((period >= 0) & (period <= 300), period, np.nan)
    for minute in table.find("minutes?")[:1]:
        seconds = period * HOUR + table.numbers(minute) * 60
        return TimeAxis(
            [*used, minute], days.at_clock(np.where(abs(seconds) <= DAY, seconds, np.nan)), name
        )
    return TimeAxis(used, midnight, name, period=period)


def _from_clocks(table: Table, days: Times, clock: int, end: int | None) -> TimeAxis:
    cells, end_cells = table.cells[clock], None if end in (None, clock) else table.cells[end or 0]
    if content_of(table, clock) == "clock range":
        cells, end_cells = split_ranges(cells)
    seconds = read_clocks(cells)
    label = days.at_clock(seconds)
    if end_cells is not None:
        return TimeAxis([], label, "", end=_until_clock(label, read_clocks(end_cells)))
    runs_to_24 = bool((seconds == DAY).any()) and not (seconds == 0).any()
    return TimeAxis([], label, "", labels_end=end == clock or runs_to_24)


def unfold_hours(table: Table) -> Table:
    """A table with a row a day and a column an hour, as one with a row an hour."""
    numbered = matching(table.names, [r"(?:h|he|hour|hora)?\d{1,3}"])
    clocks = [c for c, name in enumerate(table.names) if is_clock(name) or split_range(name)]
    hours = clocks if len(clocks) >= 23 else numbered
    days = [
        c
        for c in range(len(table.names))
        if c not in hours and content_of(table, c) in ("date", "stamp")
    ]
    if len(hours) < 23 or not days:
        return table
    labels = [
        table.names[c] if hours is clocks else re.sub(r"\D", "", table.names[c]) for c in hours
    ]
    rows = np.repeat(np.flatnonzero(table.kept), len(hours))
    across = np.resize(np.arange(len(hours)), len(rows))
    values = pl.concat([table.cells[c].rename("") for c in hours]).gather(
        across * len(table.lines) + rows
    )
    cells = [table.cells[days[0]].gather(rows), pl.Series(labels).gather(across), values]
    unfolded = replace(table, names=["date", "hour", "value"], cells=cells, lines=table.lines[rows])
    return unfolded.take(values.is_not_null().to_numpy())
