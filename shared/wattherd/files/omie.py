"""OMIE's `marginalpdbc` files and its daily price report."""

import re
from collections import defaultdict
from dataclasses import replace
from datetime import date

import numpy as np

from wattherd.domain.errors import InputError
from wattherd.domain.time import HOUR, QUARTER_HOUR, Slots
from wattherd.files import limits
from wattherd.files.joining import FileIntervals
from wattherd.files.names import plain
from wattherd.files.numbers import to_number
from wattherd.files.reading import Findings, ReadOptions
from wattherd.files.sheets import Row
from wattherd.files.source import Source
from wattherd.files.tables import read_rows
from wattherd.files.units import price_factor
from wattherd.files.zones import choose_series

_TIMEZONE = "Europe/Madrid"
_FIRST_QUARTER_HOUR_DAY = date(2025, 10, 1)

Point = tuple[int, int, float, str]
"""The line, the period from 1, the price, and the row's text."""


def is_omie(source: Source) -> bool:
    head = source.data[:2000].lower()
    return source.syntax == "text" and (
        re.search(rb'(?m)^[ "]*marginalpdbc\w*[ ";,\t]*$', head) is not None
        or (b"omie" in head and b"precio marginal" in head)
    )


def read_omie(source: Source, options: ReadOptions) -> FileIntervals:
    found = Findings(timezone=_TIMEZONE)
    zone = ("ES", "PT")[choose_series(("ES", "PT"), options, found, source.name, "ES")]
    separator = ";" if source.data.count(b";") > 5 else None
    rows = [
        (line, [cell.strip() for cell in cells]) for line, cells in read_rows(source, separator)
    ]
    is_report = b"precio marginal" in source.data[:2000].lower()
    found.format = "OMIE daily report" if is_report else "OMIE marginalpdbc"
    days = (_report if is_report else _marginal)(source, rows, zone)
    columns: list[tuple[float, float, float, int]] = []
    unpriced = []
    for day, points in days.items():
        slots = _slots(source, day, points)
        for line, period, price, text in points:
            start = slots.start + (period - 1) * slots.step_s
            if abs(price) < limits.PRICE_PER_MWH:
                columns.append((start, start + slots.step_s, price, line))
            else:
                unpriced.append((line, text))
    found.rows = len(columns) + len(unpriced)
    found.skip(source.name, "no_price", (n for n, _ in unpriced), [text for _, text in unpriced])
    starts, ends, prices, lines = np.array(columns).reshape(-1, 4).T
    return FileIntervals(
        source.name, starts, ends, prices, lines.astype(np.int64), found, "EUR", zone
    )


def _slots(source: Source, day: date, points: list[Point]) -> Slots:
    """Periods count from midnight in Spain, for Portugal too."""
    line, last = max(((point[0], point[1]) for point in points), key=lambda pair: pair[1])
    hours = Slots.of_day(day, _TIMEZONE, HOUR)
    quarterly = last > 25 or (day >= _FIRST_QUARTER_HOUR_DAY and last != hours.count)
    slots = Slots.of_day(day, _TIMEZONE, QUARTER_HOUR) if quarterly else hours
    if last > slots.count:
        cause = f"{day} has {slots.count} periods, so there is no period {last}"
        raise InputError(cause, file=source.name, line=line)
    return slots


def _day(source: Source, line: int, year: str, month: str, day: str) -> date:
    if not 1990 <= int(year) < 2200:
        raise InputError(f"{year} is not a market year", file=source.name, line=line)
    try:
        return date(int(year), int(month), int(day))
    except ValueError:
        raise InputError(f"{year}-{month}-{day} is no date", file=source.name, line=line) from None


def _marginal(source: Source, rows: list[Row], zone: str) -> dict[date, list[Point]]:
    days = defaultdict(list)
    for line, cells in rows:
        if not cells or not cells[0][:1].isdecimal():
            continue
        cells[:4] = (cell.removesuffix(".0") for cell in cells[:4])
        text = ";".join(cells)
        if not re.match(r"\d{4};\d\d?;\d\d?;0*[1-9]\d{0,2};", text) or len(cells) < 6:
            cause = f"{text[:80]!r} is not year;month;day;period;Portugal;Spain"
            raise InputError(cause, file=source.name, line=line)
        price = to_number(cells[4 if zone == "PT" else 5], ".")
        days[_day(source, line, *cells[:3])].append((line, int(cells[3]), price, text))
    return days


def _report(source: Source, rows: list[Row], zone: str) -> dict[date, list[Point]]:
    cells = (cell for _, row in rows[:5] for cell in row)
    dated = next(filter(None, (re.fullmatch(r"(\d\d?)/(\d\d?)/(\d{4})", c) for c in cells)), None)
    priced = [row for row in rows if row[1] and plain(row[1][0]).startswith("precio marginal")]
    system = "portugu" if zone == "PT" else "espa"
    # Before Portugal joined in 2007 there was one price, with no system named.
    own = [
        row for row in priced if system in plain(row[1][0]) or (zone == "ES" and len(priced) == 1)
    ]
    if dated is None or not own:
        raise InputError(f"found no delivery date or no prices for {zone}", file=source.name)
    line, (name, *texts) = own[0]
    while texts and not texts[-1]:
        texts.pop()
    factor = price_factor(name) or 1.0
    points = [
        (line, n, round(to_number(text, ",") * factor, 9), text) for n, text in enumerate(texts, 1)
    ]
    return {_day(source, 1, *dated.groups()[::-1]): points} if points else {}


def latest_versions(per_file: list[FileIntervals]) -> list[FileIntervals]:
    """Set `marginalpdbc_20230528.1` aside where there is a `.2`."""
    names = [re.search(r"(?i)(marginalpdbc\w*_\d{8})\.(\d{1,3})(\.gz)?$", p.file) for p in per_file]
    latest: dict[str, int] = defaultdict(int)
    for day, version, _ in (name.groups() for name in names if name):
        latest[day] = max(latest[day], int(version))
    kept = []
    for each, name in zip(per_file, names, strict=True):
        if name and int(name[2]) < latest[name[1]]:
            texts, none = list(map(str, each.value)), np.empty(0)
            each.found.skip(each.file, "replaced_by_a_later_version", each.lines, texts)
            each = replace(each, start=none, end=none, value=none, lines=each.lines[:0])
        kept.append(each)
    return kept
