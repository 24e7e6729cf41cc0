"""What a study returns: tables, and an account of where its inputs came from."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wattherd.domain.arrays import Floats

Cell = str | int | float | None
Row = dict[str, Any]


class Provenance(NamedTuple):
    input: str
    kind: Literal["printed", "fitted", "synthetic", "assumed", "yours"]
    detail: str


@dataclass(frozen=True, eq=False)
class StudyTable:
    name: str
    title: str
    rows: Sequence[Row]
    note: str = ""
    plotted: bool = False
    """It is the data of a plot, and too long to print."""

    @classmethod
    def of_plot(cls, name: str, title: str, rows: Iterable[Row], note: str = "") -> "StudyTable":
        return cls(name, title, list(rows), note, plotted=True)

    @property
    def header(self) -> list[str]:
        return list(dict.fromkeys(key for row in self.rows for key in row))

    def cells(self) -> Iterator[list[Cell]]:
        """Plain Python values, with None for what is unknown."""
        header = self.header
        return ([_plain(row.get(key)) for key in header] for row in self.rows)

    def where(self, **wanted: object) -> "StudyTable":
        rows = [row for row in self.rows if all(row[k] == v for k, v in wanted.items())]
        return replace(self, rows=rows)

    def only(self, *keys: str) -> "StudyTable":
        """These columns, each with the paper's figure and the difference."""
        kept = [key + end for key in keys for end in ("", "_paper", "_difference")]
        return replace(self, rows=[{k: row[k] for k in kept if k in row} for row in self.rows])

    def distinct(self, key: str) -> list[Any]:
        return list(dict.fromkeys(row[key] for row in self.rows))

    def __getitem__(self, key: str) -> Floats:
        return np.array([row.get(key) for row in self.rows], float)


@dataclass(frozen=True, eq=False)
class Study:
    title: str
    citation: str
    question: str
    """What it asks, with the terms that its tables use."""
    currency: str
    headlines: Sequence[tuple[str, str]]
    sources: Sequence[Provenance]
    caveats: Sequence[str]
    """What cannot be reproduced, and what the figures do not say."""
    tables: Sequence[StudyTable]

    def __getitem__(self, name: str) -> StudyTable:
        return {table.name: table for table in self.tables}[name]


def by_row(**columns: ArrayLike) -> list[Row]:
    """Rows from columns, in which a single value stands for all."""
    arrays = np.broadcast_arrays(*(np.asarray(column) for column in columns.values()))
    values = zip(*(array.tolist() for array in arrays), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in values]


def beside(ours: Mapping[str, Any], printed: Mapping[str, Any], *compared: str) -> Row:
    """Our figures, each followed by the paper's, and those in `compared` by the difference."""
    row = {}
    for key, value in ours.items():
        row[key] = value
        if key in printed:
            row[f"{key}_paper"] = printed[key]
            if key in compared:
                known = value is not None and printed[key] is not None
                row[f"{key}_difference"] = value - printed[key] if known else None
    return row


def ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan


def _plain(value: Any) -> Cell:
    plain: Cell = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(plain, float) and not math.isfinite(plain) else plain
