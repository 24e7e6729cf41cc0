"""The `chargers` subcommands that talk to one OCPP charger."""

import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from wattherd.cli.config_option import config_option
from wattherd.cli.ocpp_system import running_system
from wattherd.cli.output import json_option, notice, print_json, print_table, printable
from wattherd.cli.stopping import stop_on_signals
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.stations import Action
from wattherd.domain.tags import Tag

MESSAGES = (
    "BootNotification",
    "Heartbeat",
    "MeterValues",
    "StatusNotification",
    "TransactionEvent",
)
_DONE = ("Accepted", "Unlocked", "Scheduled", "RebootRequired")
_PASSWORDS = ("authorizationkey", "securityctrlr.basicauthpassword")
_ARROWS = {"in": "charger →", "out": "gateway →", "note": "        ·"}

connector_option = click.option(
    "--connector", type=click.IntRange(1, 64), default=1, show_default=True
)


def _act(config: Path, as_json: bool, id: str, action: Action, **arguments: Any) -> None:
    """Exits 1 if the charger declines."""
    with running_system(config) as system:
        status = system.ask(id, action, **arguments)["status"]
    if as_json:
        print_json({"charger": id, "status": status})
    else:
        click.echo(printable(f"{id}: {status}"))
    if status not in _DONE:
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("id")
@click.option("--tag", required=True, help="Whose session it is.")
@connector_option
@config_option
@json_option
def start(id: str, tag: str, connector: int, config: Path, as_json: bool) -> None:
    """Start a session, as if a tag had been shown."""
    with running_system(config) as system:
        listed, settings = system.tags.get(tag), system.settings
    checked = settings.ocpp.authorize == "list" and not settings.servers.admit_any_charger
    if checked and (listed is None or listed.blocked):
        raise InputError(f"the tag {tag!r} may not charge; see `wattherd tags add`")
    shown = listed or Tag(id=tag, type="Central")
    _act(config, as_json, id, "start", connector=connector, tag=shown.model_dump())


@click.command()
@click.argument("id")
@connector_option
@config_option
@json_option
def stop(id: str, connector: int, config: Path, as_json: bool) -> None:
    """End the session on a connector."""
    _act(config, as_json, id, "stop", connector=connector)


@click.command()
@click.argument("id")
@click.argument("message", type=click.Choice(MESSAGES, case_sensitive=False))
@click.option("--connector", type=click.IntRange(1, 64))
@config_option
@json_option
def trigger(id: str, message: str, connector: int | None, config: Path, as_json: bool) -> None:
    """Have a charger send a message now."""
    _act(config, as_json, id, "trigger", message=message, connector=connector)


@click.command()
@click.argument("id")
@click.option("--hard", is_flag=True, help="At once, without ending sessions in good order.")
@config_option
@json_option
def reset(id: str, hard: bool, config: Path, as_json: bool) -> None:
    """Restart a charger."""
    _act(config, as_json, id, "reset", hard=hard)


@click.command()
@click.argument("id")
@connector_option
@config_option
@json_option
def unlock(id: str, connector: int, config: Path, as_json: bool) -> None:
    """Release a cable that is stuck."""
    _act(config, as_json, id, "unlock", connector=connector)


@click.command("get")
@click.argument("id")
@click.argument("names", nargs=-1)
@config_option
@json_option
def get_settings(id: str, names: tuple[str, ...], config: Path, as_json: bool) -> None:
    """Read a charger's configuration. In OCPP 2 a name is Component.Variable."""
    with running_system(config) as system:
        found: dict[str, str] = system.ask(id, "get", names=names)["settings"]
    unknown = [name for name in names if name.lower() not in map(str.lower, found)]
    if as_json:
        print_json({"charger": id, "settings": found, "unknown": unknown})
    else:
        rows = [*sorted(found.items()), *((name, "(it has no such setting)") for name in unknown)]
        print_table(["Setting", "Value"], rows, left=2)


@click.command("set")
@click.argument("id")
@click.argument("name")
@click.argument("value")
@config_option
@json_option
def set_setting(id: str, name: str, value: str, config: Path, as_json: bool) -> None:
    """Change one setting of a charger."""
    if name.lower() in _PASSWORDS:
        raise InputError(
            "that would lock the charger out; use `wattherd chargers add ID --new-password` "
            "and enter the password at the charger"
        )
    _act(config, as_json, id, "set", name=name, value=value)


@click.command()
@click.argument("id")
@click.option("--seconds", type=click.FloatRange(0, 86400), help="Default: until Ctrl-C.")
@config_option
@json_option
def trace(id: str, seconds: float | None, config: Path, as_json: bool) -> None:
    """Watch a charger's frames and refusals, with passwords and tags hidden."""
    stop_on_signals()
    seen: list[dict[str, Any]] = []
    with running_system(config) as system, suppress(KeyboardInterrupt):
        if not system.gateways.urls():
            raise SetupError("no gateway is running")
        if id not in system.fleet.load().area_of:
            notice(f"{id} is not admitted; its attempts to connect will show.")
        cursor, began = None, time.monotonic()
        while seconds is None or time.monotonic() - began < seconds:
            cursor, lines = system.gateways.trace(id, cursor)
            for line in lines:
                content = line["content"]
                shown = content if isinstance(content, str) else json.dumps(content)
                click.echo(
                    printable(f"{line['at']} {_ARROWS[line['direction']]} {shown}"), err=as_json
                )
            seen += lines if as_json else []
    if as_json:
        print_json({"charger": id, "frames": seen})


COMMANDS = (start, stop, trigger, reset, unlock, get_settings, set_setting, trace)
