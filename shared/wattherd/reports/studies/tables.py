"""A study's tables in words and rounded figures, as the terminal and the report both show them."""

from collections.abc import Sequence

from wattherd.reports.tables import ReportTable
from wattherd.studies.result import Cell, StudyTable

_UNITS = {"kwh": "kWh", "kw": "kW", "mwh": "MWh", "h": "h", "hours": "h", "percent": "%"}


def heading(key: str) -> str:
    *words, last = key.split("_")
    if last in ("paper", "difference"):
        return last.capitalize()
    if last in _UNITS and words:
        return f"{' '.join(words).capitalize()}, {_UNITS[last]}"
    return " ".join([*words, last]).capitalize()


def shown(table: StudyTable, title: str = "") -> ReportTable:
    by_column = dict(zip(table.header, zip(*table.cells(), strict=True), strict=True))
    columns = []
    for key, cells in by_column.items():
        # The paper's figure and the difference are rounded like ours.
        ours = by_column[key.removesuffix("_paper").removesuffix("_difference")]
        sign = "+" if key.endswith("_difference") else ""
        columns.append([_text(cell, f"{sign}z,.{_decimals(key, ours)}f") for cell in cells])
    header, rows = [heading(key) for key in by_column], list(zip(*columns, strict=True))
    words = sum(isinstance(cells[0], str) for cells in by_column.values())
    return ReportTable(title or table.title, header, rows, table.note, words)


def _decimals(key: str, cells: Sequence[Cell]) -> int:
    if all(isinstance(cell, int) for cell in cells):
        return 0
    if key in ("square", "linear", "constant"):
        return 4
    if key.startswith(("ratio", "probability")):
        return 3
    largest = max((abs(cell) for cell in cells if isinstance(cell, int | float)), default=0)
    return 1 if largest >= 100 else 2


def _text(cell: Cell, form: str) -> str:
    return "" if cell is None else cell if isinstance(cell, str) else format(cell, form)
