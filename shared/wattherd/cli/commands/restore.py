from pathlib import Path

import click

from wattherd.cli.options import FILE, config_option
from wattherd.cli.output import Output, notice, prints


@click.command()
@click.argument("file", type=FILE, required=False)
@click.option(
    "--records-only",
    is_flag=True,
    help="Fill only an empty database, and keep Redis and the archive. With no FILE it is filled "
    "from Redis's copy, which has no names, tokens, audit trail or bills.",
)
@config_option
@prints
def command(file: Path | None, records_only: bool, config: Path) -> Output:
    """Restore a backup into a new, stopped set-up. A missing config file is restored too."""
    from wattherd.local.backup import has_config, restore, restore_records

    if records_only:
        restore_records(file, config)
        return Output({"config": str(config)}, "Restored the records.")
    if file is None:
        raise click.UsageError("Missing argument 'FILE'.")
    counts = restore(file, config)
    if not has_config(file, config):
        notice(f"Kept {config}, which differs from the wattherd.toml in the backup.")
    return Output(
        {"config": str(config), **counts},
        f"Restored {counts['keys']:,} keys and {counts['files']:,} files.",
        f"Start it: wattherd up --config {config}, or with Compose, docker compose up",
    )
