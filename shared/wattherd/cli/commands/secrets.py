from pathlib import Path

import click

from wattherd.cli.options import config_option
from wattherd.cli.output import Output, notice, prints
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.ids import is_identifier
from wattherd.local.running import running_store, shell_user
from wattherd.messaging.access import charger_account, meter_account, script_account
from wattherd.runtime.config import load_settings
from wattherd.runtime.secrets import Secrets

_ACCOUNT_OF = {"charger": charger_account, "meter": meter_account, "script": script_account}
kind_argument = click.argument("kind", type=click.Choice(list(_ACCOUNT_OF)))


@click.group()
def command() -> None:
    """Manage the passwords for the store and the MQTT broker."""


@command.command()
@config_option
@prints
def make(config: Path) -> Output:
    """Make any missing secrets, and write the servers' password and access files anew."""
    folder = _made(config).folder
    return Output({"folder": str(folder)}, f"The secrets are in {folder}.")


@command.command()
@kind_argument
@click.argument("id")
@config_option
@prints
def add(kind: str, id: str, config: Path) -> Output:
    """Give a native MQTT charger, a meter or a script of yours an account, or a new password."""
    if kind == "meter" and id not in {meter.id for meter in load_settings(config).meters}:
        raise InputError(f"there is no meter {id!r} in [[meters]]", file=config)
    account = _account(kind, id)
    password = _made(config).add_device(account)
    _made(config)  # The access list names each script.
    _record(config, "add broker account", account)
    return Output(
        {"username": account, "password": password},
        f"User name  {account}\nPassword   {password}  (shown only now)",
    )


@command.command()
@kind_argument
@click.argument("id")
@config_option
@prints
def remove(kind: str, id: str, config: Path) -> Output:
    """Take an account away."""
    if not _made(config).remove_device(_account(kind, id)):
        raise InputError(f"the {kind} {id!r} has no account; see `wattherd secrets list`")
    _record(config, "remove broker account", _account(kind, id))
    return Output({"removed": _account(kind, id)}, f"The account of {id} is removed.")


@command.command("list")
@config_option
@prints
def list_accounts(config: Path) -> Output:
    """List the accounts of chargers, meters and scripts."""
    accounts = _made(config).devices()
    return Output(
        {"accounts": accounts}, "\n".join(accounts) or "No charger or meter has an account."
    )


def _made(config: Path) -> Secrets:
    settings = load_settings(config)
    secrets = Secrets(settings.servers.secrets_dir)
    secrets.make(settings)
    return secrets


def _record(config: Path, action: str, account: str) -> None:
    """The accounts are files, which can be changed with nothing running."""
    try:
        with running_store(config) as store:
            shell_user(store).record(action, {"username": account})
    except (SetupError, InputError):
        notice("The store cannot be reached, so this change is not in the audit trail.")


def _account(kind: str, id: str) -> str:
    if not is_identifier(id):
        raise InputError("an id has 1 to 64 printable characters")
    return _ACCOUNT_OF[kind](id)
