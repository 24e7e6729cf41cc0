"""Chargers and sites from a table with a row for each. One bad row refuses the whole file."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from wattherd.domain.errors import InputError
from wattherd.domain.model import explained
from wattherd.files.listing import read_listing
from wattherd.files.names import key
from wattherd.files.numbers import is_ambiguous, tidy, to_number
from wattherd.files.units import KW_PER

MAX_ROWS = 20_000
_IN_UNITS = {"kw": KW_PER, "a": {"a": 1.0}, "v": {"v": 1.0}}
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
    **dict.fromkeys(("base_load_kw", "base_load_a", "voltage_v", "neutral"), ()),
}


@dataclass(frozen=True)
class FleetTable:
    rows: dict[int, dict[str, Any]]
    """By line, what its filled cells state."""
    unused: list[str]
    """The headings of columns that stand for no field."""


def read_fleet_table(path: Path, columns: Mapping[str, tuple[str, ...]]) -> FleetTable:
    """`columns` gives each field's other names."""
    names = {key(name): field for field, others in columns.items() for name in (field, *others)}

    def field_of(heading: str) -> str | None:
        field = names.get(key(heading))
        return "max_a" if field == "max_kw" and _unit_in(heading) == "a" else field

    listing = read_listing(path, field_of, MAX_ROWS)
    for heading in listing.unused:
        # A limit under a misspelt heading must not pass as no limit.
        if near := get_close_matches(key(heading), names, 1, cutoff=0.75):
            cause = f"unknown column {heading!r}; did you mean {names[near[0]]!r}?"
            raise InputError(cause, file=path, line=listing.header_line)
    rows: dict[int, dict[str, Any]] = {}
    seen: dict[str, int] = {}
    for line, cells in listing.rows.items():
        with explained(path, line):
            rows[line] = row = {f: _value(f, c, listing.headings[f]) for f, c in cells.items()}
            if seen.setdefault(row["id"], line) != line:
                raise InputError(f"{row['id']!r} is also on line {seen[row['id']]}")
    return FleetTable(rows, listing.unused)


def _unit_in(heading: str) -> str:
    found = re.search(r"[(\[]\s*([km]?w|k?va|a|v)\s*[)\]]", heading.lower())
    return found[1] if found else ""


def _value(field: str, cell: str, heading: str) -> Any:
    unit = field.rpartition("_")[2]
    if field in ("never_pause", "neutral"):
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
