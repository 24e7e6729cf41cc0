"""Writes CSV that a spreadsheet shows as it is meant, and cannot take for formulas."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.files.reading import Skipped

CsvTable = tuple[Sequence[str], Iterable[Iterable[object]]]
"""A header and rows."""

# Apostrophes are part of the pattern, so that taking one off again restores any text.
FORMULA_START = r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])"
_FORMULA = re.compile(FORMULA_START)
_NUMBER = re.compile(r"-\d+(\.\d+)?([eE][-+]?\d+)?")


def safe_cell(value: object) -> str:
    """A cell's text. None and NaN are empty; text that starts as a formula gets an apostrophe."""
    if value is None:
        return ""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else repr(_without_noise(value))
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _without_noise(value: float | np.floating) -> float:
    """Arithmetic leaves 72.91000000000001 for 72.91, and 1e-17 or -0.0 for nothing."""
    return round(float(f"{value:.12g}"), 10) + 0.0


def csv_text(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    return csv_line(header) + "".join(map(csv_line, rows))


def write_csv(path: str | Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write any table as UTF-8, making its folder if need be.

    Excel reads UTF-8 only behind a byte order mark. ASCII needs none, and so gets none.
    """
    text = csv_text(header, rows)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(
        text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")
    )


# Semicolons and tabs are quoted too: a spreadsheet may split on them and find a formula behind.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def csv_line(row: Iterable[object]) -> str:
    cells = map(safe_cell, row)
    quoted = ('"' + c.replace('"', '""') + '"' if _NEEDS_QUOTES.search(c) else c for c in cells)
    return ",".join(quoted) + "\n"


def iso_times(instants: Floats) -> list[str]:
    """ISO 8601 in UTC, with microseconds only if some instant needs them. NaN is empty."""
    known = ~np.isnan(instants)
    moments = np.round(np.where(known, instants, 0) * 1e6).astype("datetime64[us]")
    whole = not (instants[known] % 1).any()
    texts = np.datetime_as_string(moments, unit="s" if whole else "us", timezone="UTC")
    return list(np.where(known, texts, "").tolist())


def _exact(values: Iterable[object]) -> list[object]:
    """For our own formats, which read back as they were written."""
    return [repr(v) if isinstance(v, float) and not math.isnan(v) else v for v in values]


def write_sessions(path: str | Path, sessions: Sessions) -> None:
    """Our own sessions file. An optional column is written if any session has a value for it."""
    columns: dict[str, Iterable[object]] = {}
    for number, name in enumerate(column.name for column in fields(sessions)):
        values = getattr(sessions, name)
        known = values != "" if values.dtype == object else ~np.isnan(values)
        if number < 5 or known.any():
            is_time = name in ("arrival", "departure", "stated_departure")
            columns[name] = iso_times(values) if is_time else _exact(values.tolist())
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def write_prices(path: str | Path, prices: Prices) -> None:
    """Our own price file. It gets a currency column unless the prices are in euros."""
    columns: dict[str, Iterable[object]] = {
        "start": iso_times(prices.start),
        "end": iso_times(prices.end),
        "price": _exact(prices.value.tolist()),
    }
    if prices.currency != "EUR":
        columns["currency"] = [prices.currency] * len(prices)
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def write_skipped(path: str | Path, skipped: Iterable[Skipped]) -> None:
    rows = (
        (group.file, line, group.reason, text)
        for group in skipped
        for line, text in zip(group.lines, group.texts, strict=True)
    )
    write_csv(path, ("file", "line", "reason", "row"), sorted(rows))
