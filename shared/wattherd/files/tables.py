"""Reads a `Table` from delimited text, a workbook or JSON records."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

import numpy as np
import polars as pl

from wattherd.domain.arrays import Ints
from wattherd.domain.errors import InputError
from wattherd.files import limits
from wattherd.files.header import HEAD_ROWS, Header, count_values, find_header
from wattherd.files.reading import ReadOptions
from wattherd.files.records import json_records
from wattherd.files.sheets import HtmlRows, Row, sheet_rows
from wattherd.files.source import Source
from wattherd.files.table import Table, numbered

SEPARATORS = ",;\t|"

_HEAD_BYTES = 1 << 18
_BATCH_ROWS = 20_000
_LONG_ROWS = 50_000

Needed = Callable[[list[str], ReadOptions], Iterable[int]]


def read_table(source: Source, options: ReadOptions, needed: Needed | None = None) -> Table:
    """In a long file, columns other than the `needed` ones are left empty, to save memory."""
    if source.syntax == "xml":
        raise InputError("XML is read only as ENTSO-E prices, with --prices", file=source.name)
    if source.syntax == "json":
        names, rows = json_records(source)
        table = Table(source.name, numbered(names), *_columns(source, rows, len(names)), options)
        return _finish(source, table)
    separator = _separator(source) if source.syntax == "text" else ","
    rows = read_rows(source, separator)
    head = list(islice(rows, HEAD_ROWS))
    header = find_header([cells for _, cells in head])
    width = len(header.names)
    if width > limits.COLUMNS:
        raise InputError(f"there are more than {limits.COLUMNS:,} columns", file=source.name)
    body = head[header.first_data_row :]
    names, columns = numbered(header.names), None
    if source.syntax == "text":
        wanted = (
            needed(names, options) if needed and source.line_count > _LONG_ROWS else range(width)
        )
        columns = _fast_columns(source, separator, body, width, sorted({0, *wanted, width}))
    cells, lines = columns or _columns(source, chain(body, rows), width)
    table = Table(source.name, names, cells, lines, options, separator=separator)
    table.source = source if columns else None
    return _finish(source, _titled(table, header, head))


def _titled(table: Table, header: Header, head: list[Row]) -> Table:
    above = header.first_data_row if header.row is None else header.row
    table.titles = [cells for _, cells in head[:above]]
    table.header_line = None if header.row is None else head[header.row][0]
    return table


def _finish(source: Source, table: Table) -> Table:
    """Drop blank rows and skip those that overflow the header, whose cells may have shifted."""
    if source.assumed:
        table.found.assume(source.assumed)
    # Text that sorts before "!" is empty or starts with a space: a quick way past most rows.
    blank = np.flatnonzero((table.cells[0] < "!").fill_null(True).to_numpy())
    for column in table.cells:
        blank = blank[column.gather(blank).str.strip_chars().fill_null("").eq("").to_numpy()]
    if len(blank):
        table = table.take(np.isin(np.arange(len(table.lines)), blank, invert=True))
    if not len(table.lines):
        raise table.error("there are no rows of data")
    table.skip(
        "more_cells_than_the_header",
        table.cells[-1].str.contains(r"\S").fill_null(False).to_numpy(),
    )
    table.cells.pop()
    return table


def read_rows(source: Source, separator: str | None = None) -> Iterator[Row]:
    """Every row as it stands, for a layout that is not a plain table."""
    if source.syntax == "workbook":
        return sheet_rows(source)
    if source.syntax == "html":
        return iter(HtmlRows(source).rows)
    return _text_rows(source, separator or _separator(source))


def _separator(source: Source) -> str:
    head = source.data[:_HEAD_BYTES].decode(errors="ignore")
    if stated := re.match(r'"?sep=([,;\t|])', head, re.I):
        return stated[1]
    lines = [line[:2000] for line in head.split("\n", HEAD_ROWS)[:HEAD_ROWS]]
    present = [mark for mark in SEPARATORS if any(mark in line for line in lines)]
    if len(present) < 2:
        return present[0] if present else ","

    def score(mark: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for line in lines]
        return sum(map(count_values, rows[-12:])), sum(len(row) > 1 for row in rows)

    return max(present, key=score)


def _check_lines(source: Source) -> None:
    if source.line_count > limits.ROWS:
        raise InputError(f"there are more than {limits.ROWS:,} lines", file=source.name)
    data, start = source.data, 0
    while start + limits.LINE_BYTES < len(data):
        if (end := data.rfind(b"\n", start, start + limits.LINE_BYTES + 1)) < 0:
            cause = f"the line is longer than the limit of {limits.LINE_BYTES:,} bytes"
            raise InputError(cause, file=source.name, line=data.count(b"\n", 0, start) + 1)
        start = end + 1


def _text_rows(source: Source, separator: str) -> Iterator[Row]:
    _check_lines(source)
    lines = map(bytes.decode, io.BytesIO(source.data))
    reader = csv.reader(chain(lines, ["\n"]), delimiter=separator, skipinitialspace=True)
    line, last = 1, None
    try:
        for cells in reader:
            if last is not None:
                yield last
            last = line, cells
            line = reader.line_num + 1
    except csv.Error:
        cause = "a cell is far too long; is a quotation mark left open?"
        raise InputError(cause, file=source.name, line=line) from None
    # The blank line that was added comes back as a row of its own, unless a quote swallowed it.
    if last is not None and last[1]:
        raise InputError("a quotation mark is never closed", file=source.name, line=last[0])


def _fast_columns(
    source: Source, separator: str, body: list[Row], width: int, wanted: list[int]
) -> tuple[list[pl.Series], Ints] | None:
    """Polars reads a regular file, with one row a line. Any other is left to the csv module."""
    data = source.data
    if not body or (b'"' in data and f'{separator} "'.encode() in data):
        return None
    first = body[0][0]
    count = source.line_count - first + 1
    _check_cells(source, count, width)
    try:
        scan = pl.scan_csv(
            data,
            has_header=False,
            separator=separator,
            skip_lines=first - 1,
            schema={f"column_{number}": pl.String for number in range(width + 1)},
            truncate_ragged_lines=True,
            missing_columns="insert",
            extra_columns="ignore",
        )
        frame = scan.select(pl.nth(wanted)).collect()
    except pl.exceptions.PolarsError:
        return None
    # Polars takes the width from the first row, so a short first row would empty whole columns.
    if len(frame) != count or len(body[0][1]) < width:
        return None
    read = dict(zip(wanted, frame.get_columns(), strict=True))
    empty = pl.Series(dtype=pl.String).extend_constant(None, count)
    return [read.get(column, empty) for column in range(width + 1)], np.arange(first, first + count)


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
