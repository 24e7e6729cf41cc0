"""A hand-kept table, such as of accounts or chargers. One bad row rejects the whole file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from wattherd.domain.errors import InputError
from wattherd.domain.model import explained
from wattherd.files.delimited import SEPARATORS
from wattherd.files.header import HEAD_ROWS, count_values, is_units_row, with_units
from wattherd.files.names import key, listed
from wattherd.files.sheets import Row
from wattherd.files.source import open_sources
from wattherd.files.tables import read_rows

FieldOf = Callable[[str], str | None]
"""Our field for a column's heading, if we have one."""


@dataclass(frozen=True)
class Listing:
    header_line: int
    headings: dict[str, str]
    """By field."""
    unused: list[str]
    """The headings that stand for no field."""
    rows: dict[int, dict[str, str]]
    """By line, the filled cells by field. Each row has an `id`."""


def read_listing(path: Path, field_of: FieldOf, most_rows: int) -> Listing:
    (header_line, header), body = _from_header(path, field_of)
    fields = [field_of(heading) for heading in header]
    headings: dict[str, str] = {}
    for field, heading in zip(fields, header, strict=True):
        if field in headings:
            raise InputError(f"two columns stand for `{field}`", file=path, line=header_line)
        if field:
            headings[field] = heading
    rows: dict[int, dict[str, str]] = {}
    for line, cells in body:
        if cells[: len(header)] == header:
            continue
        with explained(path, line):
            if len(rows) == most_rows:
                raise InputError(f"there are more than {most_rows:,} rows")
            rows[line] = _by_field(fields, cells)
    if not rows:
        raise InputError("there are no rows of data", file=path)
    unused = [heading for heading in header if heading and not field_of(heading)]
    return Listing(header_line, headings, unused, rows)


def _by_field(fields: list[str | None], cells: list[str]) -> dict[str, str]:
    if any(cells[len(fields) :]):
        raise InputError("the row has more cells than the header; quote a cell with commas")
    row = {field: cell for field, cell in zip(fields, cells, strict=False) if field and cell}
    if "id" not in row:
        raise InputError("the id is empty")
    if key(row["id"]) in ("total", "sum", "grandtotal"):
        raise InputError("this looks like a row of totals; take it out")
    return row


def _from_header(path: Path, field_of: FieldOf) -> tuple[Row, Iterator[Row]]:
    """The header, and the rows below it."""
    rows = _filled_rows(path, field_of)
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise InputError("the file is empty", file=path)
    named = [(row, set(map(field_of, cells)) - {None}) for row, (_, cells) in enumerate(head)]
    with_id = [(row, fields) for row, fields in named if "id" in fields]
    # `Site,Oslo` may be a title, so a row with no other field of ours is the last resort.
    headers = [row for row, fields in with_id if len(fields) > 1] or [
        row for row, _ in with_id if len(head[row][1]) == 1 or "id" in map(key, head[row][1])
    ]
    if not headers:
        line, first = head[0]
        cause = (
            "the first row must name the columns, with `id` among them, or be a title above "
            f"such a row; it has {listed(first)}"
        )
        raise InputError(cause, file=path, line=line)
    (line, header), *below = head[headers[0] :]
    if below and _gives_units(below[0][1], list(map(field_of, header)).index("id")):
        header = with_units(header, below.pop(0)[1])
    return (line, header), chain(below, rows)


def _gives_units(cells: list[str], id_column: int) -> bool:
    has_id = any(cell.strip("-") for cell in cells[id_column : id_column + 1])
    return not has_id and not count_values(cells) and is_units_row(list(filter(None, cells)))


def _filled_rows(path: Path, field_of: FieldOf) -> Iterator[Row]:
    """The cells may all be text, so only the header shows what separates them."""
    source, *more = open_sources(path)
    if more or source.syntax not in ("text", "workbook", "html"):
        raise InputError("name one CSV file or workbook", file=path)
    head = source.data[: 1 << 16].decode(errors="ignore").splitlines()[:HEAD_ROWS]

    def fields_found(mark: str) -> int:
        counts = (sum(bool(field_of(c[:100])) for c in line.split(mark)[:100]) for line in head)
        return max(counts, default=0)

    separator = max(SEPARATORS, key=fields_found) if source.syntax == "text" else None
    for line, cells in read_rows(source, separator):
        if any(tidy := [cell.strip() for cell in cells]):
            yield line, tidy
