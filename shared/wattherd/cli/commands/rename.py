from pathlib import Path
from typing import Literal

import click

from wattherd.cli.options import config_option
from wattherd.cli.output import Output, prints
from wattherd.domain.errors import SetupError
from wattherd.domain.model import explained


@click.command()
@click.argument("kind", type=click.Choice(["area", "portfolio"]))
@click.argument("old")
@click.argument("new")
@config_option
@prints
def command(kind: Literal["area", "portfolio"], old: str, new: str, config: Path) -> Output:
    """Give an area or a portfolio a new id, with all that is stored for it.

    Stop Wattherd and change the id in the config file first. If it is cut short, run it again.
    """
    from wattherd.app.rename import rename
    from wattherd.local.running import any_store, shell_user
    from wattherd.settlement.renames import Rename

    with explained():
        change = Rename(kind=kind, old=old, new=new)
    with any_store(config) as (store, running):
        if running:
            raise SetupError("Wattherd is running; stop it before you rename")
        rename(shell_user(store), change)
    text = f"The {kind} {old} is now {new}, also in its MQTT topics. Start Wattherd again."
    return Output(change.model_dump(), text)
