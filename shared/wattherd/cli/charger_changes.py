"""The subcommands of `wattherd chargers` that change the fleet."""

import re
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from shlex import quote
from typing import Any

import click

from wattherd.app.chargers.admission import ChargerChanges, Login, described
from wattherd.app.chargers.removals import MEANING, How, has_open_session, remove_charger
from wattherd.cli.fleet_changes import counted, dry_run_option, file_argument, reviewed, table_rows
from wattherd.cli.output import Output, notice, table
from wattherd.cli.running import on_store
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Charger
from wattherd.domain.model import explained
from wattherd.local.running import shell_user
from wattherd.messaging.access import charger_account
from wattherd.runtime.secrets import Secrets
from wattherd.storage.store import LiveStore

PASSWORD_LENGTHS = range(8, 65)

_wiring_option = click.option(
    "--wiring",
    metavar="L1,L2,L3",
    help="The grid phase on each of its own. With --phases 1, two lines that it sits between.",
)
_DESCRIPTION = (
    click.option("--node", help="Its place in the grid tree. Needed if there is more than one."),
    click.option("--connectors", type=int, help="Default: 1."),
    click.option("--max-kw", type=float, help="Each connector's rating. Default: 16 A a phase."),
    click.option("--phases", type=int, help="Default: 3."),
    _wiring_option,
    click.option("--min-a", type=float, help="Its least current; 0 for DC. Default: 6."),
    click.option("--max-discharge-kw", type=float, help="For a bidirectional charger."),
    click.option("--fallback-kw", type=float, help="Default: derived from the limits above it."),
    click.option(
        "--security-profile",
        type=click.IntRange(0, 3),
        help="1: password (the default). 2: and TLS. 3: client certificate. 0: no proof.",
    ),
    click.option("--password-stdin", is_flag=True, help="Read its password instead of making one."),
    click.option("--quirk", "quirks", multiple=True, metavar="NAME=VALUE", help="NAME= unsets it."),
)


def _description_options(function: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_DESCRIPTION):
        function = option(function)
    return function


def facts(charger: Charger) -> dict[str, Any]:
    return charger.model_dump(include={"id", "node", "connectors", "max_kw", "phases", "wiring"})


def rating(charger: Charger) -> str:
    return f"{charger.connectors} × {charger.max_kw:g} kW, {charger.phases}-phase"


@click.command()
@click.argument("id")
@_description_options
@click.option("--new-password", is_flag=True, help="Replace the password that it has.")
@click.option("--owner", help="The account that has this bay from now on.")
@dry_run_option
@on_store
def add(store: LiveStore, id: str, owner: str | None, dry_run: bool, **stated: Any) -> Output:
    """Admit a charger, or change one. What is not stated stays as it is."""
    with explained():
        changes, login = ChargerChanges(shell_user(store)), _take_login(stated)
        id = changes.meant(id)
        changes.admit(described(changes.fleet, id, stated), login, owner)
        return _admitted(changes, id, dry_run)


@click.command()
@click.argument("old")
@click.argument("new")
@_description_options
@dry_run_option
@on_store
def replace(store: LiveStore, old: str, new: str, dry_run: bool, **stated: Any) -> Output:
    """Give a new charger the place, rating, wiring and owner of one that has left the fuse."""
    with explained():
        changes, login = ChargerChanges(shell_user(store)), _take_login(stated)
        new = changes.meant(new)
        changes.replace(old, described(changes.fleet, new, stated, like=old), login)
        return _admitted(changes, new, dry_run)


def _take_login(stated: dict[str, Any]) -> Login:
    password = _read_password() if stated.pop("password_stdin") else None
    renew = stated.pop("new_password", False)
    return Login(stated.pop("security_profile"), renew, password, stated.pop("quirks"))


def _admitted(changes: ChargerChanges, id: str, dry_run: bool) -> Output:
    reviews = changes.make(dry_run=dry_run)
    charger, profile = changes.chargers[id], changes.access[id].security_profile
    url, warnings = changes.url(id)
    for warning in warnings:
        notice(warning)
    lines = [
        f"{id} is admitted on {charger.node}: {rating(charger)}.",
        f"  URL               {url or '(no running gateway serves it)'}",
        f"  Security profile  {profile}",
    ]
    if password := changes.passwords.get(id):
        lines += [f"  User name         {id}", f"  Password          {password}  (shown only now)"]
    data = facts(charger) | {"security_profile": profile, "url": url, "password": password}
    return reviewed(data, "\n".join(lines), reviews, dry_run)


def _read_password() -> str:
    stdin = sys.stdin
    password: str = (
        click.prompt("Password", hide_input=True, err=True) if stdin.isatty() else stdin.readline()
    )
    if len(password := password.rstrip("\r\n")) not in PASSWORD_LENGTHS:
        raise InputError("a password has 8 to 64 characters; OCPP asks for 16 to 40")
    return password


@click.command("import")
@file_argument
@dry_run_option
@on_store
def import_chargers(store: LiveStore, file: Path, dry_run: bool) -> Output:
    """Add or change the chargers of a CSV file: all of them, or none."""
    from wattherd.files.fleet import CHARGER_COLUMNS

    changes = ChargerChanges(shell_user(store))
    for line, row in table_rows(file, CHARGER_COLUMNS).items():
        id, owner, quirks = row.pop("id"), row.pop("owner", None), row.pop("quirks", "")
        with explained(file, line):
            if id not in changes.fleet.chargers and not row.keys() & {"max_kw", "max_a"}:
                raise InputError(f"the new charger {id!r} needs a rating: max_kw or max_a")
            login = Login(quirks=re.findall(r"[^\s,;|]+", re.sub(r"\s*=\s*", "=", quirks)))
            changes.admit(described(changes.fleet, id, row), login, owner)
    counts = Counter(added=0, changed=0, unchanged=0)
    counts.update(map(changes.outcome, changes.chargers))
    with explained(file):
        reviews = changes.make(dry_run=dry_run)
    listed = list(map(facts, changes.chargers.values()))
    data = {**counts, "chargers": listed, "passwords": changes.passwords}
    output = reviewed(data, f"Chargers: {counted(counts)}.", reviews, dry_run)
    if passwords := changes.passwords.items():
        output.parts += ["", table(("Charger", "Password (shown only now)"), passwords)]
    return output


@click.command()
@click.argument("id")
@click.argument("node")
@_wiring_option
@dry_run_option
@on_store
def move(store: LiveStore, id: str, node: str, wiring: str | None, dry_run: bool) -> Output:
    """Put a charger on another node. It counts in both places until its commands expire."""
    with explained():
        changes = ChargerChanges(shell_user(store))
        charger = described(changes.fleet, id, {"node": node, "wiring": wiring}, like=id)
        changes.place(charger)
        reviews = changes.make(dry_run=dry_run)
    if charger.wiring and not wiring:
        notice(f"It keeps its wiring, {','.join(charger.wiring)}. If that changes, give --wiring.")
    text = f"{id} is moved from {changes.fleet.chargers[id].node} to {node}."
    return reviewed(facts(charger), text, reviews, dry_run)


@click.command()
@click.argument("id")
@click.option("--hand-back", is_flag=True, help="Clear our profiles. It then counts at its rating.")
@click.option("--gone", is_flag=True, help="It has left the fuse: refuse it, and count it no more.")
@dry_run_option
@on_store
def remove(store: LiveStore, id: str, hand_back: bool, gone: bool, dry_run: bool) -> Output:
    """Shut a charger: no tags, and 0 A. It counts until it has confirmed that."""
    if hand_back and gone:
        raise InputError("first use --hand-back, and --gone once it has left the fuse")
    how: How = "gone" if gone else "handed-back" if hand_back else "shut"
    state, reviews = remove_charger(shell_user(store), id, how, dry_run=dry_run)
    declared = any(charger.id == id for charger in store.settings.chargers)
    meaning = MEANING[state]
    if state == "gone" and declared:
        meaning = "It loses its password, and keeps its place until it is out of the config file."
        if not dry_run and has_open_session(store, id):
            meaning += (
                " Its session stays open while it reports: run this again once it is offline."
            )
    elif state != "gone":
        meaning += f" Once it has left the fuse: wattherd chargers remove {quote(id)} --gone"
    if state == "gone" and not dry_run:
        _revoke_broker_account(store, id)
    result = {"id": id, "removed": not dry_run, "in_config_file": declared, "state": state}
    return reviewed(result, f"{id} is removed. {meaning}", reviews, dry_run)


def _revoke_broker_account(store: LiveStore, id: str) -> None:
    secrets, account = Secrets(store.settings.servers.secrets_dir), charger_account(id)
    try:
        if account in secrets.devices():
            secrets.remove_device(account)
        elif not secrets.exist:
            raise FileNotFoundError
    except OSError:
        notice(f"If it speaks MQTT, also run: wattherd secrets remove charger {quote(id)}")


COMMANDS = (add, import_chargers, move, replace, remove)
