"""Rows of text from a workbook, or from a web page that was saved as one."""

import io
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

from lxml import etree

from wattherd.domain.errors import InputError
from wattherd.files.header import HEAD_ROWS, count_values, find_header
from wattherd.files.names import listed
from wattherd.files.numbers import unambiguous
from wattherd.files.reading import Findings
from wattherd.files.source import Source

Row = tuple[int, list[str]]
"""A line number and the cells that start on that line."""


def html_rows(source: Source) -> Iterator[Row]:
    """Nord Pool's yearly `.xls` files, among others, are web pages with a table."""
    page = etree.HTML(source.data, etree.HTMLParser(encoding="utf-8"))
    if page is None or page.find(".//tr") is None:
        raise InputError("this is a web page with no table in it", file=source.name)
    for row in page.iter("tr"):
        yield row.sourceline, ["".join(cell.itertext()) for cell in row.iterchildren("td", "th")]


def sheet_rows(source: Source, found: Findings) -> Iterator[Row]:
    """The rows of the visible sheet that holds the most values."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(source.data))
        names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        sheets = [book.get_sheet_by_name(name) for name in names]
        grids = [sheet.to_python(skip_empty_area=False) for sheet in sheets]
    except CalamineError as error:
        raise InputError(f"the workbook cannot be read ({error})", file=source.name) from None
    heads = [[_texts(row) for row in grid[:HEAD_ROWS]] for grid in grids]
    sizes = [
        len(grid) * max(map(count_values, head), default=0)
        for grid, head in zip(grids, heads, strict=True)
    ]
    if not any(sizes):
        return enumerate(map(_texts, grids[0] if grids else []), 1)
    best = sizes.index(max(sizes))
    headers = [find_header(head).names for head in heads]
    twins = [name for n, name in enumerate(names) if sizes[n] and headers[n] == headers[best]]
    if len(twins) > 1:
        cause = (
            f"the sheets {', '.join(map(repr, twins))} have the same columns; save each as a file"
        )
        raise InputError(cause, file=source.name)
    if left := [name for n, name in enumerate(names) if sizes[n] and n != best]:
        found.assume(f"read the sheet {names[best]!r}, and not {listed(left)}")
    return enumerate(map(_texts, grids[best]), 1)


def _texts(row: Sequence[object]) -> list[str]:
    return [_text(cell) for cell in row]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return unambiguous(repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime):
        return (cell + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)
