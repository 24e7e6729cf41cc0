"""Prints what areas can still do when parts of the system die."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import click

from wattherd.cli.output import print_table, printable
from wattherd.control.review import Review


def reviews_as_json(reviews: Sequence[Review]) -> list[dict[str, Any]]:
    return [asdict(review) for review in reviews]


def print_reviews(reviews: Sequence[Review]) -> None:
    rows = [
        (
            node.node,
            str(node.connectors),
            f"{node.rated_kw:,.1f}",
            f"{node.room_kw:,.1f}",
            str(node.with_fallback),
            f"{node.fallback_kw:,.1f}",
        )
        for review in reviews
        for node in review.nodes
    ]
    if rows:
        header = (
            "Node",
            "Connectors",
            "Rated kW",
            "Headroom kW",
            "With fallback",
            "Fallback kW",
        )
        print_table(header, rows)
    for review in reviews:
        for warning in review.warnings:
            click.echo(printable(f"Warning: {warning}"))
