"""Reads a `Table` from delimited text, a workbook or JSON records."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from html.parser import HTMLParser
from itertools import chain, islice

import numpy as np
import polars as pl

from wattherd.domain.arrays import Ints
from wattherd.domain.errors import InputError
from wattherd.files import limits
from wattherd.files.header import HEAD_ROWS, Header, count_values, find_header
from wattherd.files.reading import ReadOptions
from wattherd.files.records import json_records
from wattherd.files.source import Source
from wattherd.files.table import Table, numbered

Row = tuple[int, list[str]]
"""A line number and the cells that start on that line."""

_HEAD_BYTES = 1 << 18
_BATCH_ROWS = 20_000


def read_table(source: Source, options: ReadOptions) -> Table:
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
    columns = _fast_columns(source, separator, body, width) if source.syntax == "text" else None
    cells, lines = columns or _columns(source, chain(body, rows), width)
    table = Table(source.name, numbered(header.names), cells, lines, options, separator=separator)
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
    blank = np.arange(len(table.lines))
    for column in table.cells:
        cells = column if len(blank) == len(column) else column.gather(blank)
        blank = blank[cells.str.strip_chars().fill_null("").eq("").to_numpy()]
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
        return _sheet_rows(source)
    if source.syntax == "html":
        return iter(_HtmlRows(source).rows)
    return _text_rows(source, separator or _separator(source))


def _separator(source: Source) -> str:
    head = source.data[:_HEAD_BYTES].decode(errors="ignore")
    if stated := re.match(r'"?sep=([,;\t|])', head, re.I):
        return stated[1]
    lines = [line[:2000] for line in head.split("\n", HEAD_ROWS)[:HEAD_ROWS]]
    present = [mark for mark in ",;\t|" if any(mark in line for line in lines)]
    if len(present) < 2:
        return present[0] if present else ","

    def score(mark: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for line in lines]
        return sum(map(count_values, rows[-12:])), sum(len(row) > 1 for row in rows)

    return max(present, key=score)


def _text_rows(source: Source, separator: str) -> Iterator[Row]:
    if source.data.count(b"\n") > limits.ROWS:
        raise InputError(f"there are more than {limits.ROWS:,} lines", file=source.name)
    lines = (line.decode() for line in io.BytesIO(source.data))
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
    source: Source, separator: str, body: list[Row], width: int
) -> tuple[list[pl.Series], Ints] | None:
    """Polars reads a regular file, with one row a line. Any other is left to the csv module."""
    data = source.data
    if not body or (b'"' in data and f'{separator} "'.encode() in data):
        return None
    first = body[0][0]
    count = data.count(b"\n") + (not data.endswith(b"\n")) - first + 1
    _check_cells(source, count, width)
    try:
        frame = pl.read_csv(
            data,
            has_header=False,
            separator=separator,
            skip_lines=first - 1,
            schema={f"column_{number}": pl.String for number in range(width + 1)},
            truncate_ragged_lines=True,
            missing_columns="insert",
            extra_columns="ignore",
        )
    except pl.exceptions.PolarsError:
        return None
    # Polars takes the width from the first row, so a short first row would empty whole columns.
    if len(frame) != count or len(body[0][1]) < width:
        return None
    return frame.get_columns(), np.arange(first, first + count)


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


class _HtmlRows(HTMLParser):
    """Nord Pool's yearly `.xls` files, among others, are web pages with a table."""

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.rows: list[Row] = []
        self._in_cell = False
        self.feed(source.data.decode())
        if not self.rows:
            raise InputError("this is a web page with no table in it", file=source.name)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "tr":
            self.rows.append((self.getpos()[0], []))
            self._in_cell = False
        elif tag in ("td", "th") and self.rows:
            self.rows[-1][1].append("")
            self._in_cell = True

    def handle_endtag(self, tag: str) -> None:
        self._in_cell &= tag not in ("td", "th", "tr")

    def handle_data(self, data: str) -> None:
        if self._in_cell:
            self.rows[-1][1][-1] += data


def _sheet_rows(source: Source) -> Iterator[Row]:
    """The rows of the visible sheet that holds the most values."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(source.data))
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        sheets = [book.get_sheet_by_name(name) for name in shown]
        grids = [sheet.to_python(skip_empty_area=False) for sheet in sheets]
    except CalamineError as error:
        raise InputError(f"the workbook cannot be read ({error})", file=source.name) from None
    return enumerate(map(_texts, _one_grid(source, shown, grids)), 1)


def _one_grid(
    source: Source, names: list[str], grids: Sequence[Sequence[Sequence[object]]]
) -> Sequence[Sequence[object]]:
    heads = [[_texts(row) for row in grid[:HEAD_ROWS]] for grid in grids]
    sizes = [
        len(grid) * max(map(count_values, head), default=0)
        for grid, head in zip(grids, heads, strict=True)
    ]
    if not any(sizes):
        return grids[0] if grids else []
    best = sizes.index(max(sizes))
    headers = [find_header(head).names for head in heads]
    twins = [
        name
        for name, header, size in zip(names, headers, sizes, strict=True)
        if size and header == headers[best]
    ]
    if len(twins) > 1:
        cause = (
            f"the sheets {', '.join(map(repr, twins))} have the same columns; save each as a file"
        )
        raise InputError(cause, file=source.name)
    return grids[best]


def _texts(row: Sequence[object]) -> list[str]:
    return [_text(cell) for cell in row]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A fourth decimal keeps 1.234 from being taken for a thousand and more.
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    if isinstance(cell, datetime):
        return (cell + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)
