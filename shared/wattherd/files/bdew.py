"""BDEW's standard load profiles of 2025: typical days by month and type of day."""

import re
from datetime import date, timedelta
from itertools import islice

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.errors import InputError
from wattherd.domain.series import Series
from wattherd.domain.time import DAY, QUARTER_HOUR, Slots, local_instant, to_wall
from wattherd.files.numbers import decimal_mark, to_number
from wattherd.files.sheets import Row
from wattherd.files.source import Source
from wattherd.files.spelling import month_number, split_range
from wattherd.files.tables import read_rows

_DAY_TYPES = ("WT", "SA", "FT")
_SEASON = (-3.92e-10, 3.2e-7, -7.02e-5, 0.0021, 1.24)
"""BDEW's factor on the household profile, as a polynomial in the day of the year."""


def _type_row(rows: list[Row]) -> int | None:
    counts = (sum(cell.strip().upper() in _DAY_TYPES for cell in cells) for _, cells in rows)
    return next((row for row, count in enumerate(counts) if count == 36 and row), None)


def is_bdew(source: Source) -> bool:
    if source.syntax == "text" and not re.search(rb"(?i)\bFT\b", source.data[:4000]):
        return False
    return (
        source.syntax in ("text", "workbook")
        and _type_row(list(islice(read_rows(source), 12))) is not None
    )


def typical_days(source: Source) -> Floats:
    """kWh by month, type of day and quarter-hour."""
    rows = list(islice(read_rows(source), 300))
    top = _type_row(rows) or 0
    places, month = {}, None
    for column, kind in enumerate(cell.strip().upper() for cell in rows[top][1]):
        above = rows[top - 1][1][column : column + 1]
        month = _month(above[0].strip()) if above and above[0].strip() else month
        if kind in _DAY_TYPES and month:
            places[month - 1, _DAY_TYPES.index(kind)] = column
    quarters = [row for row in rows[top + 1 :] if any(map(split_range, row[1][:2] + row[1][-1:]))]
    if len(places) != 36 or len(quarters) != 96:
        cause = "a BDEW profile has 12 months of 3 types of day, and 96 quarter-hours"
        raise InputError(cause, file=source.name, line=rows[top][0])
    mark = decimal_mark(cell for _, cells in quarters[:9] for cell in cells) or "."
    kwh = np.empty((12, 3, 96))
    for quarter, (line, cells) in enumerate(quarters):
        for place, column in places.items():
            kwh[*place, quarter] = to_number("".join(cells[column : column + 1]), mark)
        if not np.isfinite(kwh[:, :, quarter]).all():
            raise InputError("a value is missing or is not a number", file=source.name, line=line)
    return kwh


def _month(text: str) -> int | None:
    dated = re.match(r"\d{4}-(0[1-9]|1[0-2])-", text)
    return int(dated[1]) if dated else month_number(text)


def profile_year(kwh: Floats, year: int, timezone: str) -> Series:
    """A calendar year in kW, with Germany's national holidays as Sundays."""
    import holidays

    first = date(year, 1, 1)
    days = [first + timedelta(days=n) for n in range((date(year + 1, 1, 1) - first).days)]
    free = holidays.country_holidays("DE", years=year)

    def kind(day: date) -> int:
        if day in free or day.weekday() == 6:
            return 2
        return int(day.weekday() == 5 or (day.month, day.day) in ((12, 24), (12, 31)))

    by_day = np.array([kwh[day.month - 1, kind(day)] for day in days])
    by_day *= np.polyval(_SEASON, np.arange(1, len(days) + 1))[:, None]
    start, end = (local_instant(date(y, 1, 1), timezone) for y in (year, year + 1))
    slots = Slots.covering(start, end)
    wall = to_wall(slots.starts, timezone) - (first - date(1970, 1, 1)).days * DAY
    return Series.on(slots, 4 * by_day.ravel()[(wall // QUARTER_HOUR).astype(np.int64)])
