"""The working folder of a command that runs a system of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from wattherd.cli.options import FOLDER
from wattherd.domain.errors import InputError

keep_option = click.option(
    "--keep",
    type=FOLDER,
    help="Keep the run's config and logs in this new folder.",
)


@contextmanager
def scratch_folder(keep: Path | None = None) -> Iterator[Path]:
    if keep is None:
        with TemporaryDirectory(prefix="wattherd-") as folder:
            yield Path(folder)
    elif keep.exists() and any(keep.iterdir()):
        raise InputError("--keep needs a new or empty folder", file=keep)
    else:
        yield keep
