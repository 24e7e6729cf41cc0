"""The working folder of a command that runs a system of its own."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from wattherd.cli.options import FOLDER
from wattherd.domain.errors import InputError
from wattherd.runtime.config import DATABASE_VARIABLE, URL_VARIABLES

keep_option = click.option(
    "--keep",
    type=FOLDER,
    help="Keep the run's config and logs in this new folder.",
)


@contextmanager
def scratch_folder(keep: Path | None = None) -> Iterator[Path]:
    """Meanwhile the environment names no server, so the run cannot reach a real system's."""
    if keep and keep.exists() and any(keep.iterdir()):
        raise InputError("--keep needs a new or empty folder", file=keep)
    names = (*URL_VARIABLES.values(), DATABASE_VARIABLE)
    hidden = {name: os.environ.pop(name) for name in names if name in os.environ}
    with ExitStack() as exits:
        exits.callback(os.environ.update, hidden)
        yield keep or Path(exits.enter_context(TemporaryDirectory(prefix="wattherd-")))
