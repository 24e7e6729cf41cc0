from pathlib import Path

import click

from wattherd.cli.config_option import config_option
from wattherd.cli.output import json_option, print_json, print_table
from wattherd.domain.time import to_iso


@click.command("dead-letters")
@config_option
@click.option("--count", type=click.IntRange(1, 1000), default=20, show_default=True)
@json_option
def command(config: Path, count: int, as_json: bool) -> None:
    """List the newest refused messages, each with its reason."""
    from wattherd.local.running import running_store

    with running_store(config) as store:
        letters = store.dead_letters.newest(count)
    items = [
        {
            "at": to_iso(letter.at),
            "topic": letter.topic,
            "reason": letter.reason,
            "payload": letter.payload.decode(errors="backslashreplace"),
        }
        for letter in letters
    ]
    if as_json:
        print_json({"items": items})
    elif items:
        rows = [(item["at"], item["topic"], item["reason"]) for item in items]
        print_table(("Time", "Topic", "Reason"), rows, left=3)
    else:
        click.echo("No message has been refused.")
