"""The `chargers` subcommands that talk to one OCPP charger."""

import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from wattherd.app.chargers.actions import DONE, ask, operate
from wattherd.cli.options import config_option
from wattherd.cli.output import Output, json_option, notice, print_json, printable, table
from wattherd.cli.running import on_store
from wattherd.cli.stopping import stop_on_signals
from wattherd.domain.errors import SetupError
from wattherd.domain.stations import Action
from wattherd.local.running import running_store, shell_user
from wattherd.storage.store import LiveStore

MESSAGES = (
    "BootNotification",
    "Heartbeat",
    "MeterValues",
    "StatusNotification",
    "TransactionEvent",
)
_ARROWS = {"in": "charger →", "out": "gateway →", "note": "        ·"}

connector_option = click.option(
    "--connector", type=click.IntRange(1, 64), default=1, show_default=True
)


def _act(store: LiveStore, id: str, action: Action, **arguments: Any) -> Output:
    status = operate(shell_user(store), id, action, **arguments)
    return Output({"charger": id, "status": status}, f"{id}: {status}", failed=status not in DONE)


@click.command()
@click.argument("id")
@click.option("--tag", required=True, help="Whose session it is.")
@connector_option
@on_store
def start(store: LiveStore, id: str, tag: str, connector: int) -> Output:
    """Start a session, as if a tag had been shown."""
    return _act(store, id, "start", connector=connector, tag=tag)


@click.command()
@click.argument("id")
@connector_option
@on_store
def stop(store: LiveStore, id: str, connector: int) -> Output:
    """End the session on a connector."""
    return _act(store, id, "stop", connector=connector)


@click.command()
@click.argument("id")
@click.argument("message", type=click.Choice(MESSAGES, case_sensitive=False))
@click.option("--connector", type=click.IntRange(1, 64))
@on_store
def trigger(store: LiveStore, id: str, message: str, connector: int | None) -> Output:
    """Have a charger send a message now."""
    return _act(store, id, "trigger", message=message, connector=connector)


@click.command()
@click.argument("id")
@click.option("--hard", is_flag=True, help="At once, without ending sessions in good order.")
@on_store
def reset(store: LiveStore, id: str, hard: bool) -> Output:
    """Restart a charger."""
    return _act(store, id, "reset", hard=hard)


@click.command()
@click.argument("id")
@connector_option
@on_store
def unlock(store: LiveStore, id: str, connector: int) -> Output:
    """Release a cable that is stuck."""
    return _act(store, id, "unlock", connector=connector)


@click.command("get")
@click.argument("id")
@click.argument("names", nargs=-1)
@on_store
def get_settings(store: LiveStore, id: str, names: tuple[str, ...]) -> Output:
    """Read a charger's configuration. In OCPP 2 a name is Component.Variable."""
    found: dict[str, str] = ask(store, id, "get", names=names)["settings"]
    unknown = [name for name in names if name.lower() not in map(str.lower, found)]
    rows = [*sorted(found.items()), *((name, "(it has no such setting)") for name in unknown)]
    data = {"charger": id, "settings": found, "unknown": unknown}
    return Output(data, table(["Setting", "Value"], rows))


@click.command("set")
@click.argument("id")
@click.argument("name")
@click.argument("value")
@on_store
def set_setting(store: LiveStore, id: str, name: str, value: str) -> Output:
    """Change one setting of a charger."""
    return _act(store, id, "set", name=name, value=value)


@click.command()
@click.argument("id")
@click.option("--seconds", type=click.FloatRange(0, 86400), help="Default: until Ctrl-C.")
@config_option
@json_option
def trace(id: str, seconds: float | None, config: Path, as_json: bool) -> None:
    """Watch a charger's frames and refusals, with passwords and tags hidden."""
    stop_on_signals()
    seen: list[dict[str, Any]] = []
    with running_store(config) as store, suppress(KeyboardInterrupt):
        if not store.gateways.urls():
            raise SetupError("no gateway is running")
        if id not in store.fleet.load().area_of:
            notice(f"{id} is not admitted; its attempts to connect will show.")
        cursor, began = None, time.monotonic()
        while seconds is None or time.monotonic() - began < seconds:
            cursor, lines = store.gateways.trace(id, cursor)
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
