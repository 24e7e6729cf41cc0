"""What commands print: results on standard output, everything else on standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any

import click

from wattherd.reports.tables import ReportTable

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def print_json(result: Mapping[str, Any]) -> None:
    click.echo(json.dumps(result, allow_nan=False))


def notice(text: str) -> None:
    click.echo(printable(text), err=True)


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, left: int = 1) -> None:
    """The first `left` columns are text; the rest are numbers, aligned right."""
    lines = [[printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(len(cell) for cell in column) for column in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        cells = (
            cell.ljust(width) if column < left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        click.secho("  ".join(cells).rstrip(), bold=number == 0)


def print_tables(tables: Iterable[ReportTable], *, titles: bool = True) -> None:
    """Each with its note, and an empty line after it."""
    for table in tables:
        if titles:
            click.secho(table.title, bold=True)
        print_table(table.header, table.rows, left=table.text_columns)
        click.echo(f"{table.note}\n" if table.note else "")


@contextmanager
def progress(title: str) -> Iterator[Callable[..., None]]:
    """Yields `show(fraction, detail="")`: a bar on a terminal, else a line every tenth."""
    if not sys.stderr.isatty():
        shown = -1

        def show_line(fraction: float, detail: str = "") -> None:
            nonlocal shown
            if int(fraction * 10) > shown:
                shown = int(fraction * 10)
                notice(f"{title} {fraction:4.0%}  {detail}".rstrip())

        yield show_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    detail_column = TextColumn("{task.description}", markup=False)
    columns = (TextColumn(title), BarColumn(20), TaskProgressColumn(), detail_column)
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda fraction, detail="": bar.update(task, completed=fraction, description=detail)


Part = str | Callable[[], None]
"""Text, or a function that prints."""


class Output:
    """A command's result: `data` with `--json`, and else the parts."""

    def __init__(self, data: Mapping[str, Any], *parts: Part, failed: bool = False) -> None:
        self.data, self.parts, self.failed = data, list(parts), failed


def prints(function: Callable[..., Output]) -> Callable[..., None]:
    """Adds `--json` to a command, and prints what it returns."""

    @json_option
    @wraps(function)
    def run(as_json: bool, **arguments: Any) -> None:
        output = function(**arguments)
        for part in [partial(print_json, output.data)] if as_json else output.parts:
            if isinstance(part, str):
                click.echo(printable(part))
            else:
                part()
        if output.failed:
            raise click.exceptions.Exit(1)

    return run


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int | None = None) -> Part:
    """By default every column is text."""
    return partial(print_table, header, rows, left=left or len(header))
