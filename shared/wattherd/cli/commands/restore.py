from pathlib import Path

import click

from wattherd.cli.options import FILE, config_option
from wattherd.cli.output import Output, notice, prints


@click.command()
@click.argument("file", type=FILE)
@config_option
@prints
def command(file: Path, config: Path) -> Output:
    """Restore a backup into a new, stopped set-up. A missing config file is restored too."""
    from wattherd.local.backup import has_config, restore

    counts = restore(file, config)
    if not has_config(file, config):
        notice(f"Kept {config}, which differs from the wattherd.toml in the backup.")
    return Output(
        {"config": str(config), **counts},
        f"Restored {counts['keys']:,} keys and {counts['files']:,} files.",
        f"Start it: wattherd up --config {config}, or with Compose, docker compose up",
    )
