from importlib.resources import files
from pathlib import Path

import click

from wattherd.cli.options import FOLDER
from wattherd.cli.output import json_option, print_json
from wattherd.domain.errors import InputError


@click.command()
@click.argument("folder", type=FOLDER, default=".")
@json_option
def command(folder: Path, as_json: bool) -> None:
    """Write a commented config file into FOLDER, and make its secrets."""
    from wattherd.runtime.config import load_settings
    from wattherd.runtime.secrets import Secrets

    config = folder / "wattherd.toml"
    if config.exists():
        raise InputError("already exists; move it away, or choose another folder", file=config)
    folder.mkdir(parents=True, exist_ok=True)
    config.write_bytes((files("wattherd.cli") / "templates" / "wattherd.toml").read_bytes())
    settings = load_settings(config)
    Secrets(settings.servers.secrets_dir).make(settings)
    if as_json:
        print_json({"config": str(config), "secrets": str(settings.servers.secrets_dir)})
    else:
        click.echo(f"Wrote {config}, and passwords into {folder / 'secrets'}.")
        click.echo(f"Describe your grid in the config file, then: wattherd up --config {config}")
