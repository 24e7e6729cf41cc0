"""Numbers as people write them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import polars as pl
from numpy.typing import NDArray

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
_FIRST_ROWS = 50_000
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\0": None, "\u200b": None, "\ufeff": None})


def tidy(text: str) -> str:
    """Plain digits, signs and spaces."""
    return unicodedata.normalize("NFKC", text).translate(_SIGNS).strip()


def _interpretations(text: str) -> dict[str, float]:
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
    votes = Counter(next(iter(r)) for r in map(_interpretations, texts) if len(r) == 1)
    return votes.most_common(1)[0][0] if votes else None


def is_ambiguous(text: str) -> bool:
    return len(set(_interpretations(text).values())) > 1


def unambiguous(text: str) -> str:
    """A number as a program wrote it. A fourth decimal keeps 1.234 from passing for thousands."""
    return text + "0" if text[-4:-3] == "." and text[-3:].isdecimal() else text


def unit_of(text: str) -> str:
    match = NUMBER.fullmatch(tidy(text))
    return ((match["before"] or "") + (match["after"] or "")).strip() if match else ""


def to_number(text: str, mark: str) -> float:
    """NaN if it is none. `mark` decides only where the cell can be read both ways."""
    readings = _interpretations(text)
    return readings.get(mark, next(iter(readings.values()), math.nan))


def to_numbers(cells: pl.Series, mark: str, units: Mapping[str, float]) -> Floats:
    """A column as finite numbers or NaN. A cell may carry one of `units`, which scales it."""
    plain = cells
    if mark == "," and len(cells) > _FIRST_ROWS > 5 * cells.head(_FIRST_ROWS).n_unique():
        distinct, codes = encode(cells)
        if len(distinct) <= _FIRST_ROWS:
            return to_numbers(distinct, mark, units).take(codes)
    if mark == ",":
        plain = cells.str.replace(",", ".", literal=True)
        if (pointed := cells.str.contains(".", literal=True)).any():
            plain = plain.set(pointed.fill_null(False), None)
    values = plain.cast(pl.Float64, strict=False).to_numpy(writable=True)
    left = np.flatnonzero(np.isnan(values) & cells.is_not_null().to_numpy())
    factors = {"": 1.0, **units}

    def read(text: str) -> float:
        return to_number(text, mark) * factors.get(unit_of(text).lower(), math.nan)

    if len(left):
        values[left] = map_distinct(cells.gather(left), read)
    values[np.isinf(values)] = np.nan
    return values


def encode(cells: pl.Series) -> tuple[pl.Series, NDArray[np.integer]]:
    """The distinct texts, and each cell's place among them. An empty cell is the empty text."""
    cells = cells.fill_null("")
    # The first rows usually show every text there is, which saves a pass over the rest.
    distinct = cells.head(_FIRST_ROWS).unique()
    codes = cells.cast(pl.Enum(distinct), strict=False)
    if codes.null_count():
        distinct = pl.concat([distinct, cells.filter(codes.is_null()).unique()])
        codes = cells.cast(pl.Enum(distinct))
    return distinct, codes.to_physical().to_numpy()


def map_distinct(cells: pl.Series, read: Callable[[str], float]) -> Floats:
    """Apply a slow function once to each distinct text. Empty cells give NaN."""
    distinct, codes = encode(cells)
    return np.array([read(text) if text else math.nan for text in distinct], np.float64).take(codes)
