"""Numbers as people write them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from wattherd.domain.arrays import Floats
from wattherd.files.units import CURRENCY_CODES

_UNIT = rf"(?:[A-Za-z€$£¢øö]{{1,4}} ?/ ?)?[kKmM]?[wW][hH]?|{CURRENCY_CODES}|[€$£%h]|kr|ct"
NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])? ?(?P<before>[€$£]|{CURRENCY_CODES})? ?(?P<late_sign>-)?"
    r"(?P<digits>[\d.,][\d.,' ]{0,40}?)(?P<exponent>[eE][-+]?\d{1,3})?"
    rf"(?P<last_sign>-)? ?(?P<after>{_UNIT})?(?(open)\))"
)
_PLAIN = {
    ".": re.compile(r"(\d{1,3}([,' ]\d{3})+|\d*)(\.\d*)?"),
    ",": re.compile(r"(\d{1,3}([.' ]\d{3})+|\d*)(,\d*)?"),
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\0": None, "\u200b": None, "\ufeff": None})


def tidy(text: str) -> str:
    """Plain digits, signs and spaces."""
    return unicodedata.normalize("NFKC", text).translate(_SIGNS).strip()


def _readings(text: str) -> dict[str, float]:
    """The number that `text` is under each decimal mark that can explain it."""
    match = NUMBER.fullmatch(tidy(text))
    if match is None or not re.search(r"\d", match["digits"]):
        return {}
    digits = match["digits"].strip()
    negative = match["open"] or "-" in (match["sign"], match["late_sign"], match["last_sign"])
    readings = {}
    for mark, pattern in _PLAIN.items():
        grouped_zero = digits[0] == "0" and digits[1:2] in set(".,") - {mark}
        if pattern.fullmatch(digits) and not grouped_zero:
            plain = re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".")
            readings[mark] = float(plain + (match["exponent"] or "")) * (-1 if negative else 1)
    return readings


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark of most cells that can be read only one way."""
    votes = Counter(next(iter(r)) for r in map(_readings, texts) if len(r) == 1)
    return votes.most_common(1)[0][0] if votes else None


def is_ambiguous(text: str) -> bool:
    return len(set(_readings(text).values())) > 1


def unit_of(text: str) -> str:
    match = NUMBER.fullmatch(tidy(text))
    return ((match["before"] or "") + (match["after"] or "")).strip() if match else ""


def to_number(text: str, mark: str) -> float:
    """NaN if it is none. `mark` decides only where the cell can be read both ways."""
    readings = _readings(text)
    return readings.get(mark, next(iter(readings.values()), math.nan))


def to_numbers(cells: pl.Series, mark: str, units: str) -> Floats:
    """A column as finite numbers or NaN. A cell may carry a unit only if `units` has that unit."""
    plain = cells
    if mark == ",":
        plain = cells.str.replace(",", ".", literal=True)
        plain = plain.set(cells.str.contains(".", literal=True).fill_null(False), None)
    values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
    left = np.flatnonzero(np.isnan(values) & cells.is_not_null().to_numpy())
    allowed = {"", *re.findall(r"[^\s_()\[\]]+", units.lower())}

    def read(text: str) -> float:
        return to_number(text, mark) if unit_of(text).lower() in allowed else math.nan

    if len(left):
        values[left] = map_distinct(cells.gather(left), read)
    values[np.isinf(values)] = np.nan
    return values


def map_distinct(cells: pl.Series, read: Callable[[str], float]) -> Floats:
    """Apply a slow function once to each distinct text. Empty cells give NaN."""
    distinct = cells.drop_nulls().unique()
    if distinct.is_empty():
        return np.full(len(cells), np.nan)
    values = pl.Series([read(text) for text in distinct], dtype=pl.Float64)
    return cells.replace_strict(distinct, values, default=None).to_numpy(writable=True)
