"""Chargers and sites from a table with a row for each. One bad row refuses the whole file."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from wattherd.domain.errors import InputError
from wattherd.files.header import HEAD_ROWS
from wattherd.files.names import key, listed
from wattherd.files.numbers import is_ambiguous, tidy, to_number
from wattherd.files.source import open_sources
from wattherd.files.tables import read_rows

MAX_ROWS = 20_000
_SEPARATORS = ",;\t|"
_IN_UNITS = {"kw": {"kw": 1.0, "w": 0.001, "mw": 1000.0}, "a": {"a": 1.0}, "v": {"v": 1.0}}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}

CHARGER_COLUMNS = {
    "id": ("charger", "chargerid"),
    "node": ("site", "circuit"),
    "max_kw": ("rating", "ratingkw", "kw", "power", "maxpower"),
    "max_a": ("ratinga", "amps", "current", "maxcurrent"),
    **dict.fromkeys(("connectors", "phases", "wiring", "voltage_v", "min_a"), ()),
    **dict.fromkeys(("max_discharge_kw", "fallback_kw", "never_pause"), ()),
    "owner": ("account",),
    "quirks": ("quirk",),
}
SITE_COLUMNS = {
    "id": ("site", "node"),
    "limit_a": ("fuse", "fusea"),
    **dict.fromkeys(("parent", "portfolio", "limit_kw", "export_limit_kw", "soft_limit_kw"), ()),
    **dict.fromkeys(("base_load_kw", "base_load_a"), ()),
}


@dataclass(frozen=True)
class FleetTable:
    rows: dict[int, dict[str, Any]]
    """By line, what its filled cells state."""
    unused: list[str]
    """Columns."""


def read_fleet_table(path: Path, columns: Mapping[str, tuple[str, ...]]) -> FleetTable:
    """`columns` gives each field's other names."""
    names = {key(name): field for field, others in columns.items() for name in (field, *others)}
    line, header, body = _table(path, lambda cell: names.get(key(cell)))
    rows: dict[int, dict[str, Any]] = {}
    seen: dict[str, int] = {}
    try:
        fields = [_field(name, names) for name in header]
        if twice := [field for field in columns if fields.count(field) > 1]:
            raise InputError(f"two columns stand for `{twice[0]}`")
        for line, cells in body:
            if cells[: len(header)] == header:
                continue
            if len(rows) == MAX_ROWS:
                raise InputError(f"there are more than {MAX_ROWS:,} rows")
            if any(cells[len(header) :]):
                raise InputError("the row has more cells than the header; quote a cell with commas")
            rows[line] = row = {
                field: _value(field, cell, name)
                for field, cell, name in zip(fields, cells, header, strict=False)
                if field and cell
            }
            if "id" not in row:
                raise InputError("the id is empty")
            if key(row["id"]) in ("total", "sum", "grandtotal"):
                raise InputError("this looks like a row of totals; take it out")
            if seen.setdefault(row["id"], line) != line:
                raise InputError(f"{row['id']!r} is also on line {seen[row['id']]}")
    except InputError as error:
        raise InputError(error.cause, file=path, line=line) from None
    if not rows:
        raise InputError("there are no rows of data", file=path)
    return FleetTable(rows, [n for n, field in zip(header, fields, strict=True) if n and not field])


def _table(
    path: Path, field_of: Callable[[str], str | None]
) -> tuple[int, list[str], Iterator[tuple[int, list[str]]]]:
    """The header's line and cells, and the rows below. Only the header shows the separator."""
    source, *more = open_sources(path)
    if more or source.syntax not in ("text", "workbook", "html"):
        raise InputError("name one CSV file or workbook", file=path)
    head = source.data[: 1 << 16].decode(errors="ignore").splitlines()[:HEAD_ROWS]

    def known(mark: str) -> int:
        counts = (sum(bool(field_of(c[:100])) for c in line.split(mark)[:100]) for line in head)
        return max(counts, default=0)

    every = read_rows(source, max(_SEPARATORS, key=known) if source.syntax == "text" else None)
    rows = ((n, tidied) for n, cells in every if any(tidied := [c.strip() for c in cells]))
    first: list[str] = []
    for _, (line, cells) in zip(range(HEAD_ROWS), rows, strict=False):
        fields, first = set(map(field_of, cells)), first or cells
        if "id" in fields and (len(fields - {None}) > 1 or len(cells) == 1):
            return line, cells, rows
    cause = f"no row names the columns, with `id` among them; the first has {listed(first)}"
    raise InputError(cause if first else "the file is empty", file=path)


def _field(name: str, names: Mapping[str, str]) -> str | None:
    """A limit under a misspelt heading must not pass as no limit."""
    field = names.get(key(name))
    if field is None and (near := get_close_matches(key(name), names, 1, cutoff=0.75)):
        raise InputError(f"unknown column {name!r}; did you mean {names[near[0]]!r}?")
    return "max_a" if field == "max_kw" and _unit_in(name) == "a" else field


def _unit_in(heading: str) -> str:
    found = re.search(r"[(\[]\s*([km]?w|k?va|a|v)\s*[)\]]", heading.lower())
    return found[1] if found else ""


def _value(field: str, cell: str, heading: str) -> Any:
    unit = field.rpartition("_")[2]
    if field == "never_pause":
        if cell.lower() not in _TRUTHS:
            raise InputError(f"{field}: write yes or no, not {cell[:40]!r}")
        return _TRUTHS[cell.lower()]
    if unit not in _IN_UNITS and field not in ("connectors", "phases"):
        return unicodedata.normalize("NFC", cell)
    text = tidy(cell[:80]).lower()
    digits = text.rstrip("akmvw")
    stated = text[len(digits) :] or _unit_in(heading)
    scale = _IN_UNITS.get(unit, {}).get(stated) if stated else 1.0
    number = to_number(digits, ".")
    if scale is None or not math.isfinite(number):
        wanted = {"kw": "a power in kW", "a": "a current in A", "v": "a voltage in V"}
        raise InputError(f"{heading}: {cell[:40]!r} is not {wanted.get(unit, 'a number')}")
    if "e" not in digits and is_ambiguous(digits):
        raise InputError(f"{heading}: {cell!r} can be read two ways; write two decimals or none")
    return number * scale if unit in _IN_UNITS or not number.is_integer() else int(number)
