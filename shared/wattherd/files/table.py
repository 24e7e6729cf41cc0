"""The table under every format: its header, and its cells as text with their line numbers."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.files import numbers
from wattherd.files.delimited import Delimited
from wattherd.files.names import key, listed, matching, squash
from wattherd.files.reading import Findings, ReadOptions

MISSING = ("", "NA", "N/A", "n/a", "n/e", "#N/A", "null", "NULL", "None", "nan", "NaN", "-")


@dataclass
class Table:
    file: str
    names: list[str]
    cells: list[pl.Series]
    """One series of text for each name."""
    lines: Ints
    options: ReadOptions
    found: Findings = field(default_factory=Findings)
    titles: list[list[str]] = field(default_factory=list)
    """The rows above the header."""
    header_line: int | None = None
    text: Delimited | None = None
    _samples: dict[int, list[str]] = field(default_factory=dict, init=False)

    @cached_property
    def kept(self) -> Bools:
        """The rows that have not been skipped so far."""
        return np.ones(len(self.lines), dtype=bool)

    @property
    def title(self) -> str:
        return " ".join(cell for row in self.titles for cell in row if cell)

    def take(self, rows: Bools) -> "Table":
        """A table of only these rows. The others do not count as skipped."""
        mask = pl.Series(rows)
        table = replace(self, cells=[c.filter(mask) for c in self.cells], lines=self.lines[rows])
        table.kept = self.kept[rows]
        return table

    def skip(self, reason: str, rows: Bools) -> None:
        """Leave rows out. Each is counted once, under the first reason that applies."""
        where = np.flatnonzero(rows & self.kept)
        self.kept[where] = False
        self.found.skip(self.file, reason, self.lines[where], self.row_texts(where))

    def row_texts(self, rows: Ints) -> list[str]:
        if self.text is not None:
            return self.text.texts(self.lines[rows])
        parts = [pl.lit(column.gather(rows).fill_null("")) for column in self.cells]
        return pl.select(pl.concat_str(parts, separator=",")).to_series().to_list()

    def error(self, cause: str, row: int | None = None) -> InputError:
        """An error at a row, or else at the header."""
        line = self.header_line if row is None else int(self.lines[row])
        return InputError(cause, file=self.file, line=line)

    def lacks(self, what: str, ours: str) -> InputError:
        return self.error(
            f"found no column for {what} among {listed(self.names)}; "
            f"name it with --column {ours}=NAME"
        )

    def has(self, *keys: str) -> bool:
        return set(keys) <= {key(name) for name in self.names}

    def find(self, *patterns: str) -> list[int]:
        """The columns that have one of these names and are not empty, the best first."""
        return [column for column in matching(self.names, patterns) if self.sample(column)]

    def named(self, ours: str, *, must_exist: bool = True) -> int | None:
        """The column that the user gave for one of ours."""
        theirs = self.options.columns.get(ours)
        if theirs is None:
            return None
        for form in (str, squash, key):
            for column, name in enumerate(self.names):
                if form(name) == form(theirs):
                    return column
        if must_exist:
            raise self.error(
                f"--column {ours}={theirs}: there is no such column among {listed(self.names)}"
            )
        return None

    def use(self, ours: str, *columns: int | None) -> None:
        """Record which columns were read as one of ours."""
        self.found.columns[ours] = " + ".join(self.names[c] for c in columns if c is not None)

    def sample(self, column: int) -> list[str]:
        """Some filled cells from all along a column."""
        if column not in self._samples:
            cells = self.cells[column]
            sample = _filled(cells.gather_every(max(1, len(cells) // 40)))
            if not sample and cells.null_count() < len(cells):
                sample = _filled(cells.filter(~cells.is_in(MISSING)).head(40))
            self._samples[column] = sample
        return self._samples[column]

    def unit_in_cells(self, column: int) -> str:
        """The unit that most cells carry, as in `12.5 kWh`."""
        units = Counter(map(numbers.unit_of, self.sample(column)))
        return units.most_common(1)[0][0] if units else ""

    def numbers(self, column: int, unit: str = "") -> Floats:
        """A column as finite numbers or NaN. Cells may carry `unit`, or the column's own."""
        named = f"{unit} {self.names[column]} {self.unit_in_cells(column)}".lower()
        units = dict.fromkeys(re.findall(r"[^\s_()\[\]]+", named), 1.0)
        return numbers.to_numbers(self.cells[column], self._decimal_mark(column), units)

    def amounts(self, column: int, unit: str, sizes: Mapping[str, float]) -> Floats:
        """A column of numbers in `unit`. A cell that carries another of `sizes` is converted."""
        units = {name: size / sizes[unit] for name, size in sizes.items()}
        return numbers.to_numbers(self.cells[column], self._decimal_mark(column), units)

    def _decimal_mark(self, column: int) -> str:
        if self.options.decimal:
            return "," if self.options.decimal == "comma" else "."
        if mark := numbers.decimal_mark(self.sample(column)):
            return mark
        cells = self.cells[column]
        marked = cells.filter(cells.str.contains("[.,]")).unique(maintain_order=True).head(2000)
        unclear = next(filter(numbers.is_ambiguous, marked), None)
        others = (text for other in range(len(self.names)) for text in self.sample(other))
        mark = numbers.decimal_mark(marked)
        if mark is None and unclear is not None:
            mark = numbers.decimal_mark(others)
        if mark or unclear is None:
            return mark or "."
        semicolons = self.text is not None and self.text.separator == ";"
        if "," in unclear and not semicolons:
            raise self.error(
                f"{unclear!r} may have a decimal comma or a thousands separator; "
                "say which with --decimal comma or --decimal point",
                cells.index_of(unclear),
            )
        if semicolons:
            self.found.assume(f"took the mark in {unclear!r} as decimal; --decimal says otherwise")
        return "," if "," in unclear else "."


def _filled(cells: Iterable[str | None]) -> list[str]:
    texts = (numbers.tidy(cell) for cell in cells if cell)
    return [text for text in texts if text not in MISSING]


def numbered(names: Sequence[str]) -> list[str]:
    """Names fit to show: on one line, and `column 3` for one that has none."""
    cleaned = (re.sub(r"\s+", " ", numbers.tidy(name[:300])) for name in names)
    return [name or f"column {number}" for number, name in enumerate(cleaned, 1)]
