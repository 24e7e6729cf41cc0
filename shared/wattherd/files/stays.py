"""When each session in a table began and ended."""

from dataclasses import dataclass, replace

import numpy as np

from wattherd.domain.arrays import Bools, Floats
from wattherd.domain.errors import InputError
from wattherd.domain.time import DAY, HOUR, MINUTE, from_wall, zone
from wattherd.files import spelling
from wattherd.files.clocks import zone_in_name
from wattherd.files.names import words
from wattherd.files.numbers import map_distinct
from wattherd.files.session_columns import DUNDEE, PATTERNS, SessionLayout, find_column
from wattherd.files.table import Table
from wattherd.files.times import TimeReader, Times, content_of, read_clocks, zone_for_zoneless

_SECONDS_PER = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minutes", "minuten"), MINUTE),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std", "stunden"), HOUR),
}


@dataclass(frozen=True)
class TimeColumns:
    """Where one moment is written: a date with or without its time, and a separate time of day."""

    date: int | None
    clock: int | None = None


def find_time_columns(table: Table, ours: str) -> TimeColumns | None:
    given, given_date = table.named(ours), table.named(f"{ours}_date")
    usual = table.find(*PATTERNS[ours])
    if ours == "arrival":
        has_clock = any(content_of(table, column) in ("clock", "stamp") for column in usual)
        usual += table.find(*PATTERNS["date"], *(() if has_clock else PATTERNS["time"]))
    contents = {c: content_of(table, c) for c in ([given] if given is not None else []) + usual}
    dates = [
        c
        for c in contents
        if contents[c] == "date" or (contents[c] == "stamp" and _at_midnight(table, c))
    ]
    clocks = [c for c in contents if contents[c] == "clock"]
    stamps = [c for c in contents if contents[c] == "stamp" and not (clocks and c in dates)]
    date = given_date if given_date is not None else next(iter(dates), None)
    if given is not None:
        if given in clocks or given_date is not None:
            return TimeColumns(date, given)
        return TimeColumns(given, clocks[0] if clocks and given in dates else None)
    if stamps and given_date is None:
        return TimeColumns(stamps[0])
    if clocks:
        return TimeColumns(date, clocks[0])
    if date is not None:
        raise table.lacks(f"the time of day that goes with {table.names[date]!r}", ours)
    # A column with our own name is ours even if no cell can be read, so that rows get named.
    return next(
        (TimeColumns(c) for c, name in enumerate(table.names) if name.lower() == ours), None
    )


def _at_midnight(table: Table, column: int) -> bool:
    matches = filter(None, map(spelling.match_stamp, table.sample(column)))
    stamps = [spelling.to_stamp(m, "dmy") or spelling.to_stamp(m, "mdy") for m in matches]
    return bool(stamps) and all(stamp.wall % DAY == 0 for stamp in stamps if stamp)


def read_stays(table: Table, layout: SessionLayout, stated: int | None) -> dict[str, Floats]:
    """`arrival`, `departure` and, if there is a column for it, `stated_departure`."""
    plug_in, plug_out = find_time_columns(table, "arrival"), find_time_columns(table, "departure")
    if plug_in is None:
        raise table.lacks("the plug-in time", "arrival")
    if plug_in.date is None:
        raise table.lacks("the date of plug-in", "arrival_date")
    if table.named("duration") is not None and table.named("departure") is None:
        plug_out = None
    dated = (plug_in.date, plug_out.date if plug_out else None)
    reader = TimeReader(table, [table.cells[c] for c in dated if c is not None], layout.date_order)
    table.use("arrival", plug_in.date, plug_in.clock)
    start = _read(table, reader, plug_in, None, ("zone",))
    end = None
    if plug_out is not None:
        table.use("departure", plug_out.date, plug_out.clock)
        end = _read(table, reader, plug_out, start, ("end_zone", "zone"))
        if table.options.date_order is None:
            start, end = _repair_swapped(table, layout, start, end)
    said = None if stated is None else _read(table, reader, TimeColumns(stated), start, ())
    clock = _resolve_zone(table, layout, reader, plug_in, [t for t in (start, end, said) if t])
    arrival = start.instants(clock)
    # Databases write the first moment of 1970 for "never".
    arrival[arrival < DAY] = np.nan
    departure = arrival + _durations(table) if end is None else end.instants(clock)
    if end is not None and end.zoneless:
        # Rescue stays that seem to end before they begin because one end is in a changed hour.
        rows = (departure <= arrival) & (start.wall != end.wall) & np.isnan(end.offset)
        arrival[rows] = np.fmin(arrival[rows], from_wall(start.wall[rows], clock, fold=True))
        departure[rows] = np.fmax(departure[rows], from_wall(end.wall[rows], clock, fold=True))
    stays = {"arrival": arrival, "departure": departure}
    return stays | {"stated_departure": said.instants(clock)} if said else stays


def _read(
    table: Table,
    reader: TimeReader,
    moment: TimeColumns,
    after: Times | None,
    zones: tuple[str, ...],
) -> Times:
    if (
        after is not None
        and moment.clock is None
        and content_of(table, moment.date or 0) == "clock"
    ):
        moment = TimeColumns(None, moment.date)
    times = reader.read(table.cells[moment.date]) if moment.date is not None else after
    assert times is not None
    if moment.clock is not None:
        joined = times.at_clock(read_clocks(table.cells[moment.clock]))
        if moment.date is None:
            table.found.assume("times with no date of their own fall within 24 hours of plug-in")
            joined = replace(joined, wall=joined.wall + DAY * (joined.wall < times.wall))
        times = joined
    return times.with_offsets(table, [c for name in zones for c in table.find(*PATTERNS[name])])


def _resolve_zone(
    table: Table,
    layout: SessionLayout,
    reader: TimeReader,
    plug_in: TimeColumns,
    times: list[Times],
) -> str:
    """Record the zone of the fleet's wall clock, and return the zone of zoneless times."""
    found, given = table.found, table.options.timezone
    assert plug_in.date is not None
    stated = _zone_in_column(table)
    if not any(column.zoneless for column in times):
        own = stated or layout.timezone or reader.zone_of_offsets(table.cells[plug_in.date])
        found.timezone = given or own
        return "UTC"
    names = (table.names[column] for column in (plug_in.date, plug_in.clock) if column is not None)
    if written := zone_in_name(" ".join(names)) or stated:
        found.timezone = given or stated or (None if written == "UTC" else written)
        return written
    if given is None and layout.timezone:
        found.assume(f"times are in {layout.timezone}, as published; --timezone says otherwise")
    found.timezone = given or layout.timezone
    return zone_for_zoneless(table)


def _zone_in_column(table: Table) -> str | None:
    names = {name for c in table.find(*PATTERNS["zone"])[:1] for name in table.sample(c)}
    if len(names) != 1 or "/" not in (name := names.pop()):
        return None
    try:
        return zone(name).key
    except InputError:
        return None


def _durations(table: Table) -> Floats:
    if (column := find_column(table, "duration")) is None:
        raise table.lacks("the plug-out time or the duration", "departure")
    name, sample = table.names[column], table.sample(column)
    if words(name)[0:1] in (["charge"], ["charging"]):
        table.found.assume(f"cars leave after {name!r}; --column departure=NAME names a later time")
    if 2 * sum(not np.isnan(spelling.duration_seconds(text)) for text in sample) > len(sample):
        seconds = map_distinct(table.cells[column], spelling.duration_seconds)
    else:
        units = [word for word in words(name) if word in _SECONDS_PER]
        unit = table.options.duration_unit or (units[-1] if units else None)
        if unit is None:
            raise table.error(f"{name!r} has no unit; give it with --duration-unit s, min or h")
        seconds = np.round(table.numbers(column) * _SECONDS_PER[unit], 3)
    return np.where(np.abs(seconds) < 100 * 365 * DAY, seconds, np.nan)


def _swapped(wall: Floats) -> Floats:
    """Day and month exchanged, wherever that gives a date."""
    days = (np.nan_to_num(wall) // DAY).astype("datetime64[D]")
    months, years = days.astype("datetime64[M]"), days.astype("datetime64[Y]")
    day, month = (days - months).astype(np.int64), (months - years).astype(np.int64)
    other = (years.astype("datetime64[M]") + day).astype("datetime64[D]") + month
    return np.asarray(wall + np.where(day < 12, (other - days).astype(np.int64) * DAY, 0))


def _unlikely(start: Floats, end: Floats) -> Bools:
    stay = end - start
    return (stay < -DAY) | (stay > 14 * DAY)


def _repair_swapped(
    table: Table, layout: SessionLayout, start: Times, end: Times
) -> tuple[Times, Times]:
    """Undo a spreadsheet's habit of reading 05/03 as May 3 while leaving 13/03 alone.

    It shows in overnight stays, which then last a month or end before they begin.
    """
    odd = _unlikely(start.wall, end.wall)
    cured = int((~_unlikely(_swapped(start.wall[odd]), _swapped(end.wall[odd]))).sum())
    if (cured < 2 and layout is not DUNDEE) or 2 * cured < odd.sum():
        return start, end
    first, last = _swapped(start.wall), _swapped(end.wall)
    spoilt = int((_unlikely(first, last) & ~odd).sum())
    spans = [
        np.ptp(wall[~np.isnan(wall)]) if not np.isnan(wall).all() else 0
        for wall in (first, start.wall)
    ]
    if 10 * spoilt > cured or (not cured and spans[0] >= spans[1]):
        return start, end
    changed = int((np.abs(first - start.wall) > 0).sum())
    table.found.assume(
        f"day and month are swapped in {changed:,} plug-in dates, those up to the 12th; swapped "
        "them back. --date-order reads dates as written"
    )
    return replace(start, wall=first), replace(end, wall=last)
