import sys
import tomllib
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import click
from pydantic import BaseModel, ValidationError

from wattherd.cli import ocpp_actions
from wattherd.cli.config_option import config_option
from wattherd.cli.ocpp_system import System, running_system
from wattherd.cli.output import json_option, notice, print_json, print_table, printable
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Charger
from wattherd.domain.ids import is_identifier
from wattherd.domain.model import explain
from wattherd.domain.settings.ocpp import Quirks
from wattherd.domain.time import to_iso
from wattherd.runtime.store.credentials import Access, generate_password, hash_password
from wattherd.runtime.store.stations import Stored

Model = TypeVar("Model", bound=BaseModel)

PASSWORD_LENGTHS = range(8, 65)
USUAL_A = 16


@click.group()
def command() -> None:
    """Admit, list, watch and operate the chargers of a running system."""


for _action in ocpp_actions.COMMANDS:
    command.add_command(_action)


@command.command()
@click.argument("id")
@click.option("--node", help="Its place in the grid tree. Needed if there is more than one node.")
@click.option("--connectors", type=int, help="Default: 1.")
@click.option("--max-kw", type=float, help="Each connector's rating. Default: 16 A a phase.")
@click.option("--phases", type=int, help="Default: 3.")
@click.option("--wiring", metavar="L1,L2,L3", help="The grid phase on each of its own.")
@click.option("--min-a", type=float, help="The least current that it offers; 0 for DC. Default: 6.")
@click.option("--max-discharge-kw", type=float, help="For a bidirectional charger.")
@click.option(
    "--security-profile",
    type=click.IntRange(0, 3),
    help="1: password (the default). 2: and TLS. 3: client certificate. 0: no proof.",
)
@click.option("--password-stdin", is_flag=True, help="Read its password instead of making one.")
@click.option("--new-password", is_flag=True, help="Replace the password that it has.")
@click.option("--quirk", "quirks", multiple=True, metavar="NAME=VALUE", help="NAME= unsets one.")
@config_option
@json_option
def add(
    id: str,
    security_profile: int | None,
    password_stdin: bool,
    new_password: bool,
    quirks: tuple[str, ...],
    config: Path,
    as_json: bool,
    **facts: Any,
) -> None:
    """Admit a charger, or change one. What is not stated stays as it is."""
    if not is_identifier(id):
        raise InputError("a charger's id has 1 to 64 printable characters")
    with running_system(config) as system:
        charger = _described(system, id, {k: v for k, v in facts.items() if v is not None})
        before = system.credentials.get(id)
        access = (before or Access()).model_dump(exclude_unset=True)
        access["quirks"] = _with_quirks(access.get("quirks", {}), quirks)
        if security_profile is not None:
            access["security_profile"] = security_profile
        password = None
        if password_stdin:
            access["password_hash"] = hash_password(_read_password())
        elif access.get("security_profile", 1) in (1, 2) and (
            new_password or not access.get("password_hash")
        ):
            password, access["password_hash"] = generate_password()
        after = _valid(Access, access)
        if not system.is_in_config_file(id):
            system.fleet.put_charger(charger)
        system.credentials.put(id, after)
        system.announce_change(id)
        url = _url(system, id, secure=after.security_profile >= 2)

    profile = after.security_profile
    if as_json:
        print_json(
            _facts(charger) | {"security_profile": profile, "url": url, "password": password}
        )
        return
    click.echo(printable(f"{id} is admitted on {charger.node}: {_rating(charger)}."))
    click.echo(f"  URL               {url or '(no gateway is running)'}")
    click.echo(f"  Security profile  {profile}")
    if password:
        click.echo(printable(f"  User name         {id}"))
        click.echo(f"  Password          {password}  (shown only now)")


def _url(system: System, id: str, *, secure: bool) -> str | None:
    ocpp = system.settings.ocpp
    if secure and not ocpp.tls:
        notice("This profile needs TLS, and the config file has no [ocpp.tls].")
    base = ocpp.public_url or next(iter(system.gateways.urls(secure=secure).values()), None)
    return base and f"{base.rstrip('/')}/{quote(id, safe='')}"


def _described(system: System, id: str, stated: dict[str, Any]) -> Charger:
    if stated and system.is_in_config_file(id):
        raise InputError(f"charger {id!r} is in the config file; change its place and rating there")
    areas = system.fleet.load().areas.values()
    nodes = [node for area in areas for node in area.nodes]
    if "wiring" in stated:
        stated["wiring"] = [phase.strip().upper() for phase in stated["wiring"].split(",")]
        stated.setdefault("phases", len(stated["wiring"]))
    if known := system.chargers().get(id):
        table = known.model_dump(exclude_unset=True) | stated
    else:
        table = {"id": id, "max_kw": round(0.23 * USUAL_A * stated.get("phases", 3), 2)} | stated
        if len(nodes) == 1:
            table.setdefault("node", nodes[0])
    if table.get("node") not in nodes:
        raise InputError(f"--node must be one of: {', '.join(nodes[:20])}")
    return _valid(Charger, table)


def _with_quirks(table: dict[str, Any], assignments: tuple[str, ...]) -> dict[str, Any]:
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--quirk takes NAME=VALUE, not {assignment!r}")
        try:
            table[name] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            table[name] = text
        if not text and name in Quirks.model_fields:
            del table[name]
    return table


def _read_password() -> str:
    stdin = sys.stdin
    password: str = (
        click.prompt("Password", hide_input=True, err=True) if stdin.isatty() else stdin.readline()
    )
    if len(password := password.rstrip("\r\n")) not in PASSWORD_LENGTHS:
        raise InputError("a password has 8 to 64 characters; OCPP asks for 16 to 40")
    return password


def _valid(model: type[Model], table: dict[str, Any]) -> Model:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        raise InputError(explain(error)) from None


@command.command()
@click.argument("id")
@config_option
@json_option
def remove(id: str, config: Path, as_json: bool) -> None:
    """Disconnect a charger, and refuse it from now on."""
    with running_system(config) as system:
        system.charger(id)
        declared = system.is_in_config_file(id)
        system.fleet.remove_charger(id)
        system.credentials.remove(id)
        system.stations.forget(id)
        system.announce_change(id)
    if declared:
        notice("Its password is revoked. It keeps its place until it is out of the config file.")
    else:
        notice("It keeps its last profiles. Switch it off, or it can still draw its fallback.")
    if as_json:
        print_json({"id": id, "removed": True, "in_config_file": declared})
    else:
        click.echo(printable(f"{id} is removed."))


@command.command("list")
@config_option
@json_option
def list_chargers(config: Path, as_json: bool) -> None:
    """List the fleet, and the unknown chargers that have asked to be let in."""
    with running_system(config) as system:
        rows = _rows(system, list(system.chargers().values()))
        waiting = [{"id": id, "heard_at": to_iso(at)} for id, at in system.fleet.waiting().items()]
        orphans = system.stations.orphans()
    if as_json:
        print_json({"chargers": rows, "waiting": waiting, "orphan_stops": orphans})
        return
    header = ["Charger", "Node", "Rating", "OCPP", "Model", "Trouble"]
    print_table(header, map(_cells, rows), left=len(header))
    if waiting:
        click.echo("\nRefused as unknown; admit one with `wattherd chargers add ID`:")
        print_table(["Charger", "Last tried"], (list(row.values()) for row in waiting), left=2)
    if orphans:
        click.echo(f"\nStops that fit no session: {len(orphans)}. `chargers show ID` has them.")


@command.command()
@click.argument("id")
@config_option
@json_option
def show(id: str, config: Path, as_json: bool) -> None:
    """Show what is known of a charger, and its latest troubles."""
    with running_system(config) as system:
        [row] = _rows(system, [system.charger(id)])
        record, access = system.stations.get([id])[0].record, system.credentials.get(id)
        own = access.quirks if access else Quirks()
        quirks = system.settings.ocpp.quirks_of(
            own, id, record.vendor, record.model, record.firmware
        )
        notes = system.stations.notes(id)
        orphans = [stop for stop in system.stations.orphans() if stop["charger"] == id]
    row |= {
        "security_profile": access.security_profile if access else None,
        "quirks": quirks.model_dump(exclude_unset=True),
        "learned": record.learned.model_dump(mode="json", exclude_defaults=True),
        **record.model_dump(include={"clock_skew_s", "profile_writes", "schema_deviations"}),
        "orphan_stops": orphans,
    }
    if as_json:
        print_json(row | {"notes": notes})
        return
    shown = [
        (name, _plain(value)) for name, value in row.items() if value not in (None, "", [], {})
    ]
    print_table(shown[0], shown[1:], left=2)
    if notes:
        click.echo()
        lines = ([note["at"], note["flag"], note["detail"]] for note in notes[:20])
        print_table(["When", "Trouble", "Detail"], lines, left=3)


def _plain(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}={_plain(item)}" for name, item in value.items())
    return "; ".join(map(_plain, value)) if isinstance(value, list) else str(value)


def _facts(charger: Charger) -> dict[str, Any]:
    return charger.model_dump(include={"id", "node", "connectors", "max_kw", "phases"})


def _rows(system: System, chargers: list[Charger]) -> list[dict[str, Any]]:
    stations = system.stations.get([charger.id for charger in chargers])
    refusals = system.stations.refusals()

    def row(charger: Charger, stored: Stored, online: bool) -> dict[str, Any]:
        record = stored.record
        return _facts(charger) | {
            "rating": _rating(charger),
            "online": online if record.protocol else None,
            "refused": refusals.get(charger.id),
            **record.model_dump(include={"protocol", "vendor", "model", "firmware"}),
            "flags": {name: to_iso(at) for name, at in record.flags.items()},
        }

    return list(map(row, chargers, stations, system.online(stations)))


def _rating(charger: Charger) -> str:
    return f"{charger.connectors} × {charger.max_kw:g} kW, {charger.phases}-phase"


def _cells(row: dict[str, Any]) -> list[str]:
    link = {True: row["protocol"].removeprefix("ocpp"), False: "offline", None: "–"}[row["online"]]
    refused = row["refused"] and not row["online"]
    trouble = f"refused: {row['refused']}" if refused else ", ".join(row["flags"])
    return [row["id"], row["node"], row["rating"], link, f"{row['vendor']} {row['model']}", trouble]
