from pathlib import Path
from typing import Any

import click

from wattherd.app.chargers.removals import MEANING, Removals
from wattherd.cli import charger_changes, ocpp_actions
from wattherd.cli.charger_changes import facts, rating
from wattherd.cli.config_option import config_option
from wattherd.cli.ocpp_system import System, running_system
from wattherd.cli.output import json_option, print_json, print_table
from wattherd.domain.grid import Charger
from wattherd.domain.settings.ocpp import Quirks
from wattherd.domain.stations import StoredStation
from wattherd.domain.time import to_iso


@click.group()
def command() -> None:
    """Admit, change, list, watch and operate the chargers of a running system."""


for _subcommand in (*charger_changes.COMMANDS, *ocpp_actions.COMMANDS):
    command.add_command(_subcommand)


@command.command("list")
@config_option
@json_option
def list_chargers(config: Path, as_json: bool) -> None:
    """List the fleet, and the unknown chargers that have asked to be let in."""
    with running_system(config) as system:
        chargers, area_of = system.chargers().values(), system.fleet.load().area_of
        rows = _rows(system, [charger for charger in chargers if not charger.removal])
        progress = Removals(system.store).progress
        removed = [facts(c) | {"state": progress(area_of[c.id], c)} for c in chargers if c.removal]
        waiting = [{"id": id, "heard_at": to_iso(at)} for id, at in system.fleet.waiting().items()]
        orphans = system.stations.orphans()
    if as_json:
        print_json(
            {"chargers": rows, "removed": removed, "waiting": waiting, "orphan_stops": orphans}
        )
        return
    header = ["Charger", "Node", "Rating", "OCPP", "Model", "Trouble"]
    print_table(header, map(_cells, rows), left=len(header))
    if removed:
        click.echo("\nRemoved, and still on the fuse; see `wattherd chargers remove --help`:")
        lines = ([row["id"], row["node"], MEANING[row["state"]]] for row in removed)
        print_table(["Charger", "Node", "State"], lines, left=3)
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


def _rows(system: System, chargers: list[Charger]) -> list[dict[str, Any]]:
    stations = system.stations.get([charger.id for charger in chargers])
    refusals = system.stations.refusals()

    def row(charger: Charger, stored: StoredStation, online: bool) -> dict[str, Any]:
        record = stored.record
        return facts(charger) | {
            "rating": rating(charger),
            "online": online if record.protocol else None,
            "refused": refusals.get(charger.id),
            **record.model_dump(include={"protocol", "vendor", "model", "firmware"}),
            "flags": {name: to_iso(at) for name, at in record.flags.items()},
        }

    return list(map(row, chargers, stations, system.online(stations)))


def _cells(row: dict[str, Any]) -> list[str]:
    link = {True: row["protocol"].removeprefix("ocpp"), False: "offline", None: "–"}[row["online"]]
    refused = row["refused"] and not row["online"]
    trouble = f"refused: {row['refused']}" if refused else ", ".join(row["flags"])
    return [row["id"], row["node"], row["rating"], link, f"{row['vendor']} {row['model']}", trouble]
