"""Finds the header among titles, export details, group names and rows of units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from wattherd.files.names import plain
from wattherd.files.numbers import NUMBER, tidy
from wattherd.files.spelling import is_clock, match_stamp, split_range

HEAD_ROWS = 80

_USUAL_WORDS = re.compile(
    r"time|dat[aeou]|start|end|arriv|depart|plug|connect|hour|pri[csx]|prec|preis|energ|kw|load|mtu"
)
_UNIT_CELL = re.compile(
    r"[\[(].*[\])]|(\S{1,4} ?/ ?)?[km]?wh?|[-%€$£hs]|min|utc|cet|eur|text|[dmyhs]{2,4}[-./: ].*"
)


@dataclass(frozen=True)
class Header:
    names: list[str]
    row: int | None
    """None if the table has no header."""
    first_data_row: int


def is_value(cell: str) -> bool:
    text = tidy(cell[:200])
    if not re.search(r"\d", text):
        return False
    return bool(NUMBER.fullmatch(text) or match_stamp(text) or is_clock(text) or split_range(text))


def count_values(row: Sequence[str]) -> int:
    return sum(map(is_value, row[:40]))


def find_header(rows: Sequence[Sequence[str]]) -> Header:
    """The header is the row of text with the most distinct names that lies above the data."""
    values = [count_values(row) for row in rows]
    filled = [[cell for cell in row if cell.strip()] for row in rows]
    is_data = [
        count >= 2 and not _counts_hours(row) for count, row in zip(values, filled, strict=True)
    ]
    widest_data = max(
        (len(row) for row, data in zip(filled, is_data, strict=True) if data), default=0
    )

    def score(row: int) -> tuple[bool, int, int, int]:
        names = [plain(cell) for cell in filled[row] if not _is_unit(cell)]
        usual = sum(bool(_USUAL_WORDS.search(name)) for name in set(names))
        above_data = sum(values[row + 1 :]) >= sum(values[:row])
        return above_data, len(set(names)) + usual, -values[row], -row

    candidates = [row for row in range(len(rows)) if filled[row] and not is_data[row]]
    best = max(candidates, key=score, default=None)
    if best is None or (widest_data and (not score(best)[0] or len(rows[best]) < 2)):
        first = is_data.index(True) if widest_data else 0
        return Header([""] * max(map(len, rows[first:]), default=0), None, first)
    names, below = list(rows[best]), best + 1
    if below < len(rows) and not values[below] and is_units_row(filled[below]):
        return Header(with_units(names, rows[below]), best, below + 1)
    return Header(names, best, below)


def with_units(names: Sequence[str], units: Sequence[str]) -> list[str]:
    pairs = zip_longest(names, (unit.strip(" []()") for unit in units), fillvalue="")
    return [f"{name} [{unit}]" if unit else name for name, unit in pairs]


def _is_unit(cell: str) -> bool:
    return bool(_UNIT_CELL.fullmatch(plain(cell).strip()))


def is_units_row(cells: Sequence[str]) -> bool:
    return bool(cells) and 2 * sum(map(_is_unit, cells)) >= len(cells)


def _counts_hours(cells: Sequence[str]) -> bool:
    """A header with the hours of a day across it."""
    ends = [cell.strip() for cell in cells[-23:]]
    if len(ends) < 23 or is_value(cells[0]) != cells[0].strip().isdecimal():
        return False
    if all(cell.isdecimal() and len(cell) < 4 for cell in ends):
        return [int(cell) - int(ends[0]) for cell in ends] == list(range(23))
    return all(":" in cell and is_value(cell) for cell in ends)
