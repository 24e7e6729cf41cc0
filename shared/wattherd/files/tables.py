"""Reads a `Table` from delimited text, a workbook or JSON records."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

import numpy as np
import polars as pl

from wattherd.domain.arrays import Ints
from wattherd.domain.errors import InputError
from wattherd.files import limits
from wattherd.files.delimited import Delimited
from wattherd.files.header import HEAD_ROWS, find_header
from wattherd.files.reading import Findings, ReadOptions
from wattherd.files.records import json_records
from wattherd.files.sheets import Row, html_rows, sheet_rows
from wattherd.files.source import Source
from wattherd.files.table import Table, numbered

_BATCH_ROWS = 20_000
_LONG_ROWS = 50_000

Needed = Callable[[list[str], ReadOptions], Iterable[int]]


def read_table(source: Source, options: ReadOptions, needed: Needed | None = None) -> Table:
    """In a long file, columns other than the `needed` ones are left empty, to save memory."""
    found = Findings(assumed=[source.assumed] if source.assumed else [])
    if source.syntax == "xml":
        raise InputError("XML is read only as ENTSO-E prices, with --prices", file=source.name)
    if source.syntax == "json":
        names, rows = json_records(source, found)
        cells, lines = _columns(source, rows, len(names))
        return _finish(Table(source.name, numbered(names), cells, lines, options, found))
    text = Delimited(source) if source.syntax == "text" else None
    rows = text.rows(HEAD_ROWS) if text else read_rows(source, found=found)
    head = list(islice(rows, HEAD_ROWS))
    header = find_header([cells for _, cells in head])
    names, width = numbered(header.names), len(header.names)
    if width > limits.COLUMNS:
        raise InputError(f"there are more than {limits.COLUMNS:,} columns", file=source.name)
    if text:
        _check_cells(source, len(text.lines), width)
        wanted = needed(names, options) if needed and len(text.lines) > _LONG_ROWS else range(width)
        cells, lines = text.columns(header.first_data_row, width, wanted)
    else:
        cells, lines = _columns(source, chain(head[header.first_data_row :], rows), width)
    above = header.first_data_row if header.row is None else header.row
    titles = [row for _, row in head[:above]]
    header_line = None if header.row is None else head[header.row][0]
    table = Table(source.name, names, cells, lines, options, found, titles, header_line, text)
    return _finish(table)


def _finish(table: Table) -> Table:
    """Drop blank rows and skip those that overflow the header, whose cells may have shifted."""
    # Text that sorts before "!" is empty or starts with a space: a quick way past most rows.
    blank = np.flatnonzero((table.cells[0] < "!").fill_null(True).to_numpy())
    for column in table.cells:
        blank = blank[column.gather(blank).str.strip_chars().fill_null("").eq("").to_numpy()]
    if len(blank):
        table = table.take(np.isin(np.arange(len(table.lines)), blank, invert=True))
    if not len(table.lines):
        raise table.error("there are no rows of data")
    overflows = np.zeros(len(table.lines), dtype=bool)
    for column in table.cells[len(table.names) :]:
        overflows |= column.str.contains(r"\S").fill_null(False).to_numpy()
    table.skip("more_cells_than_the_header", overflows)
    del table.cells[len(table.names) :]
    return table


def read_rows(
    source: Source, separator: str | None = None, found: Findings | None = None
) -> Iterator[Row]:
    """Every row as it stands, for a layout that is not a plain table."""
    if source.syntax == "workbook":
        return sheet_rows(source, found or Findings())
    if source.syntax == "html":
        return html_rows(source)
    return Delimited(source, separator).rows()


def _columns(source: Source, rows: Iterable[Row], width: int) -> tuple[list[pl.Series], Ints]:
    """`width` columns, and one more for whatever overflows them."""
    columns = [pl.Series(dtype=pl.String) for _ in range(width + 1)]
    lines: list[int] = []
    rows = (row for row in rows if any(row[1]))
    while batch := list(islice(rows, _BATCH_ROWS)):
        lines += (line for line, _ in batch)
        _check_cells(source, len(lines), width)
        padded = (
            [*cells[:width], *[""] * (width - len(cells)), "".join(cells[width:])]
            for _, cells in batch
        )
        for column, cells in zip(columns, zip(*padded, strict=True), strict=True):
            column.append(pl.Series([cell or None for cell in cells], dtype=pl.String))
    return columns, np.array(lines, dtype=np.int64)


def _check_cells(source: Source, rows: int, width: int) -> None:
    if rows * width > limits.CELLS:
        raise InputError(f"there are more than {limits.CELLS:,} cells", file=source.name)
