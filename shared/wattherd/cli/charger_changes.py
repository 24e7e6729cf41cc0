"""The subcommands of `wattherd chargers` that change the fleet."""

import re
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from shlex import quote
from typing import Any

import click

from wattherd.app.chargers.removals import MEANING, How, Removals
from wattherd.cli.config_option import config_option
from wattherd.cli.fleet_changes import (
    ChargerChanges,
    dry_run_option,
    print_change,
    table_rows,
)
from wattherd.cli.ocpp_system import System, running_system
from wattherd.cli.output import json_option, notice, print_table
from wattherd.domain.credentials import hash_password
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Charger
from wattherd.domain.model import explained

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
@click.option("--owner", help="The account that has this bay from today.")
@dry_run_option
@config_option
@json_option
def add(
    id: str, owner: str | None, dry_run: bool, config: Path, as_json: bool, **stated: Any
) -> None:
    """Admit a charger, or change one. What is not stated stays as it is."""
    with running_system(config) as system, explained():
        changes = ChargerChanges(system)
        _describe(changes, id, None, **stated)
        if owner:
            changes.give(id, owner)
        _make_and_show(system, changes, id, dry_run=dry_run, as_json=as_json)


@click.command()
@click.argument("old")
@click.argument("new")
@_description_options
@dry_run_option
@config_option
@json_option
def replace(old: str, new: str, dry_run: bool, config: Path, as_json: bool, **stated: Any) -> None:
    """Give a new charger the place, rating, wiring and owner of one that has left the fuse."""
    with running_system(config) as system, explained():
        changes = ChargerChanges(system)
        if new in changes.before:
            raise InputError(f"there already is a charger {new!r}")
        if stated["security_profile"] is None and (access := system.credentials.get(old)):
            stated["security_profile"] = access.security_profile
        _describe(changes, new, system.charger(old), **stated)
        changes.hand_on(old, new)
        changes.retire(old)
        _make_and_show(system, changes, new, dry_run=dry_run, as_json=as_json)


def _describe(
    changes: ChargerChanges,
    id: str,
    like: Charger | None,
    *,
    security_profile: int | None,
    password_stdin: bool,
    quirks: tuple[str, ...],
    new_password: bool = False,
    **stated: Any,
) -> None:
    changes.describe(id, stated, like)
    changes.admit(
        id,
        quirks,
        new_password=new_password,
        security_profile=security_profile,
        password_hash=hash_password(_read_password()) if password_stdin else None,
    )


def _make_and_show(
    system: System, changes: ChargerChanges, id: str, *, dry_run: bool, as_json: bool
) -> None:
    reviews = changes.make(dry_run=dry_run)
    charger, access, password = changes.chargers[id], changes.access[id], changes.passwords.get(id)
    url, profile = system.access.url(id, access), access.security_profile
    for warning in system.access.warnings(access, url):
        notice(warning)
    lines = [
        f"{id} is admitted on {charger.node}: {rating(charger)}.",
        f"  URL               {url or '(no running gateway serves it)'}",
        f"  Security profile  {profile}",
    ]
    if password and not dry_run:
        lines += [f"  User name         {id}", f"  Password          {password}  (shown only now)"]
    result = {"security_profile": profile, "url": url, "password": None if dry_run else password}
    print_change(
        facts(charger) | result, "\n".join(lines), reviews, dry_run=dry_run, as_json=as_json
    )


def _read_password() -> str:
    stdin = sys.stdin
    password: str = (
        click.prompt("Password", hide_input=True, err=True) if stdin.isatty() else stdin.readline()
    )
    if len(password := password.rstrip("\r\n")) not in PASSWORD_LENGTHS:
        raise InputError("a password has 8 to 64 characters; OCPP asks for 16 to 40")
    return password


@click.command("import")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@dry_run_option
@config_option
@json_option
def import_chargers(file: Path, dry_run: bool, config: Path, as_json: bool) -> None:
    """Add or change the chargers of a CSV file: all of them, or none."""
    from wattherd.files.fleet import CHARGER_COLUMNS

    rows = table_rows(file, CHARGER_COLUMNS)
    with running_system(config) as system:
        changes = ChargerChanges(system)
        for line, row in rows.items():
            id, owner, quirks = row.pop("id"), row.pop("owner", None), row.pop("quirks", "")
            with explained(file, line):
                if id not in changes.before and not row.keys() & {"max_kw", "max_a"}:
                    raise InputError(f"the new charger {id!r} needs a rating: max_kw or max_a")
                changes.describe(id, row)
                changes.admit(id, re.findall(r"[^\s,;|]+", re.sub(r"\s*=\s*", "=", quirks)))
                if owner:
                    changes.give(id, owner)
        counts = Counter(added=0, changed=0, unchanged=0)
        for id in changes.chargers:
            known = "changed" if changes.is_changed(id) else "unchanged"
            counts[known if id in changes.before else "added"] += 1
        with explained(file):
            reviews = changes.make(dry_run=dry_run)
    passwords = {} if dry_run else changes.passwords
    listed = list(map(facts, changes.chargers.values()))
    result = {**counts, "chargers": listed, "passwords": passwords}
    text = f"Chargers: {', '.join(f'{count:,} {name}' for name, count in counts.items())}."
    print_change(result, text, reviews, dry_run=dry_run, as_json=as_json)
    if passwords and not as_json:
        click.echo()
        print_table(("Charger", "Password (shown only now)"), passwords.items(), left=2)


@click.command()
@click.argument("id")
@click.argument("node")
@_wiring_option
@dry_run_option
@config_option
@json_option
def move(
    id: str, node: str, wiring: str | None, dry_run: bool, config: Path, as_json: bool
) -> None:
    """Put a charger on another node. It counts in both places until its commands expire."""
    with running_system(config) as system, explained():
        before, changes = system.charger(id), ChargerChanges(system)
        charger = changes.describe(id, {"node": node, "wiring": wiring})
        reviews = changes.make(dry_run=dry_run)
    if charger.wiring and not wiring:
        notice(f"It keeps its wiring, {','.join(charger.wiring)}. If that changes, give --wiring.")
    text = f"{id} is moved from {before.node} to {node}."
    print_change(facts(charger), text, reviews, dry_run=dry_run, as_json=as_json)


@click.command()
@click.argument("id")
@click.option("--hand-back", is_flag=True, help="Clear our profiles. It then counts at its rating.")
@click.option("--gone", is_flag=True, help="It has left the fuse: refuse it, and count it no more.")
@dry_run_option
@config_option
@json_option
def remove(
    id: str, hand_back: bool, gone: bool, dry_run: bool, config: Path, as_json: bool
) -> None:
    """Shut a charger: no tags, and 0 A. It counts until it has confirmed that."""
    if hand_back and gone:
        raise InputError("first use --hand-back, and --gone once it has left the fuse")
    how: How = "gone" if gone else "handed-back" if hand_back else "shut"
    with running_system(config) as system:
        system.charger(id)
        state, reviews = Removals(system.store).remove(id, how, dry_run=dry_run)
        declared = system.is_in_config_file(id)
    meaning = MEANING[state]
    if state == "gone" and declared:
        meaning = "It loses its password, and keeps its place until it is out of the config file."
    elif state != "gone":
        meaning += f" Once it has left the fuse: wattherd chargers remove {quote(id)} --gone"
    result = {"id": id, "removed": not dry_run, "in_config_file": declared, "state": state}
    print_change(result, f"{id} is removed. {meaning}", reviews, dry_run=dry_run, as_json=as_json)


COMMANDS = (add, import_chargers, move, replace, remove)
