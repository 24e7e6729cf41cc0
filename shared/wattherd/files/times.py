"""Columns of dates and times."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from wattherd.domain.arrays import Floats
from wattherd.domain.time import DAY, from_wall, to_iso
from wattherd.files import limits, spelling
from wattherd.files.clocks import zone_with_offsets
from wattherd.files.numbers import map_distinct, tidy
from wattherd.files.reading import DateOrder
from wattherd.files.table import Table

Content = Literal["stamp", "date", "clock", "stamp range", "clock range", "other"]

_YEAR_2200 = 7_258_118_400
_EXCEL_1970 = 25_569
_SERIAL = re.compile(r"[3-7]\d{4}([.,]\d+)?")
_EPOCH = re.compile(r"[12]\d{9}(\d{3}){0,3}([.,]\d+)?|[12][.,]\d+[eE]\+?(0?9|12)")
_WINTER_TIME = re.compile(r"\b([CEW]ET|MEZ|[ECMP]ST)\b")
_DIRECTIVES = {"Y": "%Y", "m": "%m", "d": "%d", "B": "%b", "H": "%H", "M": "%M", "S": "%S%.f"}


@dataclass(frozen=True)
class Times:
    """Seconds since 1970 on the writer's clock, and that clock's offset. Unknown is NaN."""

    wall: Floats
    offset: Floats

    @cached_property
    def zoneless(self) -> bool:
        return bool((np.isnan(self.offset) & ~np.isnan(self.wall)).any())

    def instants(self, timezone: str, *, fold: bool = False) -> Floats:
        """Zoneless times are taken to be in `timezone`, as `from_wall` takes them."""
        if not self.zoneless:
            return self.wall - self.offset
        local = from_wall(self.wall, timezone, fold=fold)
        return np.subtract(self.wall, self.offset, out=local, where=~np.isnan(self.offset))

    def at_clock(self, clocks: Floats) -> "Times":
        """Join a column of dates with one of times of day."""
        return Times(self.wall // DAY * DAY + clocks, np.full(len(clocks), np.nan))

    def with_offsets(self, table: Table, columns: list[int]) -> "Times":
        """Give zoneless times the zone that the first of these columns has, such as `CEST`."""
        if not columns or not self.zoneless:
            return self
        stated = map_distinct(table.cells[columns[0]], spelling.zone_offset)
        return Times(self.wall, np.where(np.isnan(self.offset), stated, self.offset))


def content_of(table: Table, column: int) -> Content:
    """What most of a column's cells are. Bare numbers count as times only within likely years."""
    kinds = [_content(text) for text in table.sample(column)]
    known = [kind for kind in kinds if kind != "other"]
    if not known or 2 * len(known) < len(kinds):
        return "other"
    # A workbook drops the time of day from a cell at midnight.
    return "stamp" if "stamp" in known else max(known, key=known.count)


def _content(text: str) -> Content:
    if not math.isnan(spelling.clock_seconds(text)) and re.search(r"(?i):|m|h|\d\d\.\d\d$", text):
        return "clock"
    if match := spelling.match_stamp(text):
        return "stamp" if match["H"] else "date"
    if ends := spelling.split_range(text):
        return "stamp range" if spelling.match_stamp(ends[0]) else "clock range"
    if _SERIAL.fullmatch(text):
        return "date" if text.isdecimal() else "stamp"
    return "stamp" if _EPOCH.fullmatch(text) else "other"


def split_ranges(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    distinct = cells.drop_nulls().unique()
    halves = distinct.str.split_exact(" - ", 1).struct.unnest()
    if halves[:, 1].null_count() or (distinct.str.len_bytes() < 12).any():
        ends = [spelling.split_range(text) or (None, None) for text in distinct]
        halves = pl.DataFrame(ends, {"start": pl.String, "end": pl.String}, orient="row")
    start, end = (cells.replace_strict(distinct, half, default=None) for half in halves)
    return start, end


def read_clocks(cells: pl.Series) -> Floats:
    return map_distinct(cells, spelling.clock_seconds)


class TimeReader:
    """Reads the dates of one table, which all have the same order of day and month."""

    def __init__(self, table: Table, columns: Sequence[pl.Series], usual: DateOrder | None) -> None:
        self._table, self._columns, self._usual_order = table, columns, usual

    def read(self, cells: pl.Series) -> Times:
        """Polars reads the cells that are spelled like the first; the rest are read one by one."""
        wall, offset = np.full(len(cells), np.nan), np.full(len(cells), np.nan)
        left = cells.is_not_null().to_numpy(writable=True)
        for _ in range(3):
            part, rows = (cells, slice(None)) if left.all() else (cells.filter(left), left)
            if len(part) < 50 or (read := self._read_alike(part)) is None:
                break
            wall[rows], offset[rows] = read
            left &= ~((wall >= DAY) & (wall < _YEAR_2200))
        if left.any():
            part = cells.filter(left)
            stamps = {text: self._read_one(tidy(text)) for text in part.unique()}
            wall[left] = map_distinct(part, lambda text: stamps[text].wall)
            offset[left] = map_distinct(part, lambda text: stamps[text].offset)
            wall[(wall < 0) | (wall >= _YEAR_2200)] = np.nan
        return Times(wall, offset)

    def _read_alike(self, cells: pl.Series) -> tuple[Floats, float] | None:
        for text in cells.head(20):
            if match := spelling.match_stamp(text):
                layout, offset = self._layout(match)
                moments = cells.str.to_datetime(layout, time_unit="us", strict=False, cache=False)
                return moments.to_physical().to_numpy() / 1e6, offset
            if re.fullmatch(r"[12]\d{9}(\d{3})?(\.\d+)?", text):
                number = cells.cast(pl.Float64, strict=False).to_numpy()
                seconds = number / (1000 if float(text) > 1e11 else 1)
                return np.where(seconds < 1e9, np.nan, seconds), 0.0
        return None

    def _layout(self, match: re.Match[str]) -> tuple[str, float]:
        """A strptime layout for cells like this one, and the offset of the times it gives."""
        parts = {name: text for name, text in match.groupdict().items() if text}
        directives = _DIRECTIVES | {"f": "", "p": "%p", "z": parts.get("z", "")}
        offset = spelling.zone_offset(parts.get("z", ""))
        if "a" in parts:
            directives |= (
                {"a": "%m", "b": "%d"} if self._first_guess == "mdy" else {"a": "%d", "b": "%m"}
            )
        if len(parts["Y"]) == 2:
            year_first = "a" in parts and self._first_guess == "ymd"
            directives |= {"a": "%y", "Y": "%d"} if year_first else {"Y": "%y"}
        if "p" in parts:
            directives["H"] = "%I"
        if parts.get("z", "Z")[0] in "+-":
            directives["z"], offset = "%#z", 0.0
        layout = match.string
        for name in sorted(parts, key=match.start, reverse=True):
            layout = layout[: match.start(name)] + directives[name] + layout[match.end(name) :]
        if "f" not in parts:
            layout = layout.replace("%.f", "")
        return re.sub(r"^[A-Z][a-z]{2}(?=,? )", "%a", layout), offset

    def _read_one(self, text: str) -> spelling.Stamp:
        if match := spelling.match_stamp(text):
            stamp = spelling.to_stamp(match, self.order if "a" in match.re.groupindex else "ymd")
            return stamp or spelling.Stamp(math.nan, math.nan)
        if _SERIAL.fullmatch(text):
            self._table.found.assume("read dates that are bare numbers as a spreadsheet's days")
            days = float(text.replace(",", ".")) - _EXCEL_1970
            return spelling.Stamp(round(days * DAY), math.nan)
        if _EPOCH.fullmatch(text):
            number = float(text.replace(",", "."))
            return spelling.Stamp(number / 1000 ** int(math.log10(number) // 3 - 3), 0.0)
        return spelling.Stamp(math.nan, math.nan)

    @cached_property
    def _first_guess(self) -> DateOrder:
        """The order that a sample proves. A cell that contradicts it is read alone, by `order`."""
        sample = [cells.gather_every(len(cells) // 200 + 1) for cells in self._columns]
        dates = _numeric_dates(sample)
        day_first, month_first = any(a > 12 for a, _, _ in dates), any(b > 12 for _, b, _ in dates)
        if self._table.options.date_order or day_first == month_first:
            return self.order
        return "dmy" if day_first else "mdy"

    @cached_property
    def order(self) -> DateOrder:
        """How dates such as 01/02/2024 are meant. It is asked only if there are any."""
        table = self._table
        if table.options.date_order:
            return table.options.date_order
        dates = _numeric_dates(self._columns)
        day_first = [text for a, b, text in dates if a > 12 >= b]
        month_first = [text for a, b, text in dates if b > 12 >= a]
        if day_first and month_first:
            odd, usual = sorted(
                (day_first, month_first),
                key=lambda texts: (len(texts), -(self._row_of(texts[0]) or 0)),
            )
            raise table.error(
                f"dates are written both as {usual[0]}… and as {odd[0]}…; say which is right with "
                "--date-order dmy or --date-order mdy",
                self._row_of(odd[0]),
            )
        if day_first or month_first:
            return "dmy" if day_first else "mdy"
        unclear = [text for a, b, text in dates if a != b and "." not in text]
        if self._usual_order or (dates and not unclear):
            return self._usual_order or "dmy"
        raise table.error(
            f"cannot tell day from month in dates such as {unclear[0] if unclear else 'these'}…; "
            "say which comes first with --date-order dmy or --date-order mdy",
            self._row_of(unclear[0]) if unclear else None,
        )

    def _row_of(self, text: str) -> int | None:
        hits = (cells.str.strip_chars().str.starts_with(text).arg_true() for cells in self._columns)
        return next((int(rows[0]) for rows in hits if len(rows)), None)

    def zone_of_offsets(self, cells: pl.Series) -> str | None:
        """A zone that explains the offsets written in a column."""
        sample = cells.gather_every(max(1, len(cells) // 100)).drop_nulls()
        stamps = [self._read_one(tidy(text)) for text in sample]
        for text, stamp in zip(sample, stamps, strict=True):
            mark = _WINTER_TIME.search(text)
            if mark and 120 < stamp.wall / DAY % 365.25 < 270:
                self._table.found.assume(f"took {mark[1]} as winter time in summer too, as written")
        known = [(s.wall, s.offset) for s in stamps if DAY < s.wall + s.offset < _YEAR_2200]
        return zone_with_offsets(*np.array(known).T) if known else None


def _numeric_dates(columns: Sequence[pl.Series]) -> list[tuple[int, int, str]]:
    """The two leading numbers of each date such as 01/02/2024, and that part of its text."""
    pattern = r"(?:^|[^\d./-])(\d\d?[-/.] ?\d\d?[-/.]) ?\d\d"
    distinct = pl.concat([cells.unique() for cells in columns])
    heads = distinct.str.normalize("NFKC").str.extract(pattern).drop_nulls().unique()
    pairs = filter(None, (re.match(r"(\d+)\D+(\d+)", text) for text in heads))
    return sorted((int(pair[1]), int(pair[2]), pair.string) for pair in pairs)


def span_too_long(instants: Floats) -> tuple[str, int] | None:
    """The complaint and the outlying row, if the times span more than the limit."""
    if np.isnan(instants).all():
        return None
    first, last = np.nanmin(instants), np.nanmax(instants)
    if last - first <= limits.SPAN_YEARS * 365.25 * DAY:
        return None
    cause = (
        f"the times run from {to_iso(first)} to {to_iso(last)}, more than the limit of "
        f"{limits.SPAN_YEARS} years; is this row's date mistyped?"
    )
    return cause, int(np.nanargmax(np.abs(instants - np.nanmedian(instants))))


def zone_for_zoneless(table: Table, flags: str = "--timezone, as in --timezone Europe/Oslo") -> str:
    """The zone that was found or given. Without one, only `inspect` can go on."""
    table.found.zoneless = True
    if table.found.timezone:
        return table.found.timezone
    cause = f"the times have no zone; name it with {flags}"
    if not table.options.inspecting:
        raise table.error(cause, 0)
    table.found.assume(f"{cause}. They are shown here as if in UTC")
    return "UTC"
