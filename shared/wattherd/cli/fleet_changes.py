"""What the commands that change chargers and nodes share."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import click

from wattherd.cli.options import FILE
from wattherd.cli.output import Output, notice
from wattherd.cli.reviews import print_reviews, reviews_as_json
from wattherd.control.review import Review

dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Recheck the safety rule, and change nothing."
)
file_argument = click.argument("file", type=FILE)


def table_rows(file: Path, columns: Mapping[str, tuple[str, ...]]) -> dict[int, dict[str, Any]]:
    from wattherd.files.fleet import read_fleet_table

    table = read_fleet_table(file, columns)
    if table.unused:
        notice(f"{file}: these columns are not used: {', '.join(table.unused)}")
    return table.rows


def counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items())


def reviewed(data: dict[str, Any], text: str, reviews: list[Review], dry_run: bool) -> Output:
    text = f"Dry run, so nothing was changed. It would say:\n{text}" if dry_run else text
    output = Output(data | {"dry_run": dry_run, "areas": reviews_as_json(reviews)}, text)
    if any(review.nodes or review.warnings for review in reviews):
        output.parts += ["", partial(print_reviews, reviews)]
    return output
