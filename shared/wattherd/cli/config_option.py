"""The `--config` option of the commands that work on a running system."""

from pathlib import Path

import click

config_option = click.option(
    "--config",
    type=click.Path(dir_okay=False, path_type=Path),
    default="wattherd.toml",
    envvar="WATTHERD_CONFIG",
    show_default=True,
    help="The config file.",
)
