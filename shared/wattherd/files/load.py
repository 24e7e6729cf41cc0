"""Base load from a table of times and power or energy, or from a standard profile."""

import re
from dataclasses import replace
from functools import reduce

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.domain.series import Series
from wattherd.domain.time import CENTRAL_EUROPE, DAY, HOUR, Slots, from_wall, local_day, to_wall
from wattherd.files import bdew, limits
from wattherd.files.axis import TimeAxis, read_axis, unfold_hours
from wattherd.files.intervals import read_intervals
from wattherd.files.joining import FileIntervals, join_intervals
from wattherd.files.names import listed, plain
from wattherd.files.price_table import names_a_price, value_columns
from wattherd.files.reading import REPEAT, Findings, ReadOptions, ReadResult
from wattherd.files.source import Paths, Source, open_sources
from wattherd.files.table import Table
from wattherd.files.tables import read_table
from wattherd.files.times import zone_for_zoneless
from wattherd.files.units import KW_PER, KWH_PER, unit_in

Period = tuple[float, float]

_E_REDES = "E-REDES profile"
_UNITS = KW_PER | KWH_PER
_LOAD_WORD = re.compile(r"load|power|demand|consum|usage|last|leistung|verbr|forbruk|effekt|potenc")
_METER_WORD = re.compile(r"reading|cumul|register|stand\b|index|total")
_RISES_A_FALL = 5
_HOURS_A_YEAR = 8760
_LARGEST_KW = 1e9


def read_base_load(
    paths: Paths, options: ReadOptions | None = None, period: Period | None = None
) -> ReadResult[Series]:
    """Load in kW. A standard profile is laid over `period`, whichever year that is in."""
    options, sources = options or ReadOptions(), list(open_sources(paths))
    if period and period[1] - period[0] > limits.SPAN_YEARS * 366 * DAY:
        raise InputError(f"the period is longer than the limit of {limits.SPAN_YEARS} years")
    if len(sources) == 1 and bdew.is_bdew(sources[0]):
        return read_bdew(sources[0], options, period)
    return load_in([read_table(source, options) for source in sources], period)


def is_e_redes(table: Table) -> bool:
    return table.has("btna", "btnb", "btnc")


def names_a_load(name: str) -> bool:
    return bool(_LOAD_WORD.search(plain(name)) or unit_in(_UNITS, name)) and not names_a_price(name)


def load_in(tables: list[Table], period: Period | None = None) -> ReadResult[Series]:
    options, file = tables[0].options, tables[0].file
    hint = "if the clocks changed then, name the zone with --timezone"
    load, found = join_intervals([_read_table(table) for table in tables], 1e-6, hint)
    hours = (load.end - load.start) / HOUR
    if found.format == _E_REDES:
        # Each column shares out 1,000 kWh over its year.
        load = replace(load, value=load.value * _yearly_kwh(options, found, file, 1000) / 1000)
        if period and load.gaps(*period) and hours.sum() > 364 * 24:
            load = _moved(load, found, period, "Europe/Lisbon", options.timezone or "Europe/Lisbon")
    elif options.yearly_kwh is not None:
        mean_kw = np.average(load.value, weights=hours)
        if mean_kw <= 0:
            raise InputError("a load whose mean is not above 0 cannot be scaled", file=file)
        year_hours = hours.sum() if hours.sum() == _HOURS_A_YEAR + 24 else _HOURS_A_YEAR
        load = replace(load, value=load.value * options.yearly_kwh / year_hours / mean_kw)
        found.assume(f"scaled the load so that a year at its mean uses {options.yearly_kwh:g} kWh")
    return ReadResult(load, found)


def _yearly_kwh(options: ReadOptions, found: Findings, file: str, published: float) -> float:
    if options.yearly_kwh is not None:
        return options.yearly_kwh
    cause = "a standard profile has no size of its own; give one with --base-load-yearly-kwh"
    if not options.inspecting:
        raise InputError(cause, file=file)
    found.assume(f"{cause}. It is shown here for {published:,.0f} kWh a year")
    return published


def _read_table(table: Table) -> FileIntervals:
    table = unfold_hours(table)
    found, standard = table.found, is_e_redes(table)
    found.format, found.rows = _E_REDES if standard else "table of load", len(table.lines)
    axis = read_axis(table, "dmy" if standard else None)
    if standard and axis.end is None:
        axis = replace(axis, labels_end=True)
    column = _load_column(table, axis)
    table.use("load", column)
    unit = "kwh" if standard else _unit(table, column)
    values = table.amounts(column, unit, KWH_PER if unit in KWH_PER else KW_PER)
    start, end = read_intervals(table, axis, _resolve_zone(table, axis), values, "load")
    table.skip("no_load", ~(np.abs(values) < _LARGEST_KW))
    rows = np.flatnonzero(table.kept)
    rows = rows[np.argsort(start[rows], kind="stable")]
    if unit in KWH_PER and _is_running_total(table, column, values[rows]):
        read_at = end if axis.labels_end else start
        rows, following = _pairs_of_readings(table, rows, read_at, values)
        start, end, values = read_at[rows], read_at[following], values[following] - values[rows]
    else:
        start, end, values = start[rows], end[rows], values[rows]
    load_kw = values * _UNITS[unit] / ((end - start) / HOUR if unit in KWH_PER else 1)
    return FileIntervals(table.file, start, end, load_kw, table.lines[rows], found)


def _is_running_total(table: Table, column: int, values: Floats) -> bool:
    """`values` are in order of time."""
    rises, falls = (np.diff(values) > 0).sum(), (np.diff(values) < 0).sum()
    # A meter that was replaced or misread falls now and then; a load does about as often as not.
    if len(values) < 4 or rises <= _RISES_A_FALL * falls:
        return False
    if _METER_WORD.search(plain(table.names[column])):
        table.found.assume("the energy only ever rises, so it is read as a meter's running total")
        return True
    if not falls:
        table.found.assume(
            "the energy only ever rises, yet is read as each interval's own; if it is a running "
            "total, put `meter reading` in the column's name"
        )
    return False


def _pairs_of_readings(table: Table, rows: Ints, read_at: Floats, kwh: Floats) -> tuple[Ints, Ints]:
    """The rows that open an interval, and those that close it."""
    again, step = np.diff(read_at[rows]) == 0, np.diff(kwh[rows])
    for wrong, cause in (
        (again & (step != 0), "the meter has another reading at the same time; remove one"),
        (step < 0, "the meter's reading falls here; correct it, or give each meter its own file"),
    ):
        if wrong.any():
            raise table.error(cause, int(rows[1:][wrong][0]))
    every = np.arange(len(table.lines))
    table.skip(REPEAT, np.isin(every, rows[1:][again]))
    rows = rows[np.r_[True, ~again]]
    table.skip("last_meter_reading", every == rows[-1])
    return rows[:-1], rows[1:]


def _load_column(table: Table, axis: TimeAxis) -> int:
    numeric = value_columns(table, axis)
    likely = [column for column in numeric if names_a_load(table.names[column])] or numeric
    table.found.choices = [table.names[column] for column in likely]
    if (given := table.named("load")) is not None:
        return given
    if len(likely) == 1:
        return likely[0]
    household = table.find("btnc")
    if not likely or not (household or table.options.inspecting):
        raise table.lacks("the load" if not likely else "one load alone", "load")
    column = (household or likely)[0]
    table.found.assume(
        f"took the load in {table.names[column]!r}; --column load=NAME picks from "
        f"{listed(table.found.choices)}"
    )
    return column


def _unit(table: Table, column: int) -> str:
    beside = [text for c in table.find("units?|einheit") for text in table.sample(c)[:1]]
    stated = table.unit_in_cells(column), table.names[column], *beside, table.title
    unit = unit_in(_UNITS, table.options.load_unit or "", *stated)
    if unit is None and table.options.yearly_kwh is None:
        raise table.error(f"{table.names[column]!r} has no unit; give --load-unit kW or kWh")
    return unit or "kw"


def _resolve_zone(table: Table, axis: TimeAxis) -> str:
    found = table.found
    if written := axis.written_zone:
        found.timezone = None if written == "UTC" else written
        return written
    found.timezone = "Europe/Lisbon" if is_e_redes(table) else table.options.timezone
    return zone_for_zoneless(table)


def _moved(year: Series, found: Findings, period: Period, home: str, timezone: str) -> Series:
    """A year's profile over another period: the same weekday and time, nearest in the season."""
    slots = Slots.covering(*period)
    wall = to_wall(slots.starts, timezone)
    opening = to_wall(year.start[:1], home)[0]
    years = np.floor((wall // DAY * DAY - opening) / (365.2425 * DAY))
    wall -= np.round(years * 365.2425 / 7) * 7 * DAY
    wall += 7 * DAY * ((wall < opening).astype(int) - (wall >= opening + 365 * DAY))
    rows = np.searchsorted(year.start, from_wall(wall, home), "right") - 1
    found.assume(
        f"the profile is for {local_day(year.start[0], home).year}; other days take the nearest "
        "same weekday of that year"
    )
    return Series.on(slots, year.value[rows])


def read_bdew(
    source: Source, options: ReadOptions, period: Period | None = None
) -> ReadResult[Series]:
    timezone = options.timezone or CENTRAL_EUROPE
    found = Findings("BDEW H25 profile", rows=96, timezone=timezone, zoneless=True)
    kwh = bdew.typical_days(source)
    yearly_kwh = _yearly_kwh(options, found, source.name, 1e6)
    found.assume(
        f"laid the typical days on the clock of {timezone}, with German holidays and the "
        "seasonal factor for households"
    )
    first, last = (local_day(t, timezone).year for t in period) if period else (2025, 2025)
    years = [bdew.profile_year(kwh, year, timezone) for year in range(first, last + 1)]
    if years[0].value.sum() <= 0:
        raise InputError("a profile whose sum is not above 0 cannot be scaled", file=source.name)
    scaled = (replace(y, value=y.value * yearly_kwh / (y.value.sum() / 4)) for y in years)
    load = reduce(Series.overlaid, scaled)
    found.first, found.last = float(load.start[0]), float(load.start[-1])
    return ReadResult(load, found)
