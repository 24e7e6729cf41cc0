from pathlib import Path
from typing import TYPE_CHECKING

import click

from wattherd.cli.config_option import config_option
from wattherd.cli.output import json_option, print_json, printable
from wattherd.domain.errors import InputError
from wattherd.domain.ids import is_identifier

if TYPE_CHECKING:
    from wattherd.runtime.secrets import Secrets

kind_argument = click.argument("kind", type=click.Choice(["charger", "meter"]))


@click.group()
def command() -> None:
    """Manage the passwords for the store and the MQTT broker."""


@command.command()
@config_option
@json_option
def make(config: Path, as_json: bool) -> None:
    """Make any missing secrets, and write the servers' password and access files anew."""
    folder = _made(config).folder
    if as_json:
        print_json({"folder": str(folder)})
    else:
        click.echo(f"The secrets are in {folder}.")


@command.command()
@kind_argument
@click.argument("id")
@config_option
@json_option
def add(kind: str, id: str, config: Path, as_json: bool) -> None:
    """Give a native MQTT charger or a meter an account, or a new password."""
    from wattherd.runtime.config import load_settings

    if kind == "meter" and id not in {meter.id for meter in load_settings(config).meters}:
        raise InputError(f"there is no meter {id!r} in [[meters]]", file=config)
    account = _account(kind, id)
    password = _made(config).add_device(account)
    if as_json:
        print_json({"username": account, "password": password})
    else:
        click.echo(f"User name  {account}\nPassword   {password}  (shown only now)")


@command.command()
@kind_argument
@click.argument("id")
@config_option
@json_option
def remove(kind: str, id: str, config: Path, as_json: bool) -> None:
    """Take an account away."""
    if not _made(config).remove_device(_account(kind, id)):
        raise InputError(f"the {kind} {id!r} has no account; see `wattherd secrets list`")
    if as_json:
        print_json({"removed": _account(kind, id)})
    else:
        click.echo(printable(f"The account of {id} is removed."))


@command.command("list")
@config_option
@json_option
def list_accounts(config: Path, as_json: bool) -> None:
    """List the chargers' and meters' accounts."""
    accounts = _made(config).devices()
    if as_json:
        print_json({"accounts": accounts})
    else:
        click.echo("\n".join(accounts) or "No charger or meter has an account.")


def _made(config: Path) -> "Secrets":
    from wattherd.runtime.config import load_settings
    from wattherd.runtime.secrets import Secrets

    settings = load_settings(config)
    secrets = Secrets(settings.servers.secrets_dir)
    secrets.make(settings)
    return secrets


def _account(kind: str, id: str) -> str:
    from wattherd.messaging.access import charger_account, meter_account

    if not is_identifier(id):
        raise InputError("an id has 1 to 64 printable characters")
    return charger_account(id) if kind == "charger" else meter_account(id)
