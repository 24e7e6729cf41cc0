from pathlib import Path

import click

from wattherd.cli.options import FILE, config_option
from wattherd.cli.output import Output, notice, prints


@click.command()
@click.argument("file", type=FILE)
@config_option
@prints
def command(file: Path, config: Path) -> Output:
    """Write the store, the archive, the config and the secrets into one new FILE."""
    from wattherd.local.backup import back_up, unreadable_folders

    counts = back_up(config, file)
    for folder in unreadable_folders(config):
        notice(f"Left out {folder}, which this user may not read. Copy it yourself.")
    return Output(
        {"file": str(file), **counts},
        f"Wrote {counts['keys']:,} keys and {counts['files']:,} files to {file}.",
        "It holds passwords and drivers' data; keep it private.",
    )
