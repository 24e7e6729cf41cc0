"""What the commands that act on a running system share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, wraps
from getpass import getuser
from pathlib import Path
from typing import Any

import click

from wattherd.app.audit import Actor
from wattherd.cli.options import config_option
from wattherd.cli.output import json_option, print_json, print_table, printable
from wattherd.local.running import running_store
from wattherd.storage.redis.store import RedisStore

Part = str | Callable[[], None]
"""Text, or a function that prints."""


class Output:
    """A command's result: `data` with `--json`, and else the parts."""

    def __init__(self, data: Mapping[str, Any], *parts: Part, failed: bool = False) -> None:
        self.data, self.parts, self.failed = data, list(parts), failed

    def print(self, as_json: bool) -> None:
        for part in [partial(print_json, self.data)] if as_json else self.parts:
            if isinstance(part, str):
                click.echo(printable(part))
            else:
                part()
        if self.failed:
            raise click.exceptions.Exit(1)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int | None = None) -> Part:
    """By default every column is text."""
    return partial(print_table, header, rows, left=left or len(header))


def on_store(function: Callable[..., Output]) -> Callable[..., None]:
    """Adds `--config` and `--json`, passes the running store first, and prints the result."""

    @config_option
    @json_option
    @wraps(function)
    def run(config: Path, as_json: bool, **arguments: Any) -> None:
        with running_store(config) as store:
            function(store, **arguments).print(as_json)

    return run


def shell_user(store: RedisStore) -> Actor:
    try:
        name = getuser()
    except (KeyError, OSError):
        name = "unknown"
    return Actor(store, store.now(), name, "command line")
