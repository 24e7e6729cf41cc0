from typing import Any

import click

from wattherd.app.chargers.actions import are_online
from wattherd.app.chargers.removals import MEANING, removal_progress
from wattherd.cli import charger_changes, ocpp_actions
from wattherd.cli.charger_changes import facts, rating
from wattherd.cli.output import Output, table
from wattherd.cli.running import on_store
from wattherd.domain.grid import Charger
from wattherd.domain.settings.ocpp import Quirks
from wattherd.domain.stations import StoredStation
from wattherd.domain.time import to_iso
from wattherd.storage.store import LiveStore


@click.group()
def command() -> None:
    """Admit, change, list, watch and operate the chargers of a running system."""


for _subcommand in (*charger_changes.COMMANDS, *ocpp_actions.COMMANDS):
    command.add_command(_subcommand)


@command.command("list")
@on_store
def list_chargers(store: LiveStore) -> Output:
    """List the fleet, and the unknown chargers that have asked to be let in."""
    chargers, orphans = store.fleet.load().chargers.values(), store.stations.orphans()
    rows = _rows(store, [charger for charger in chargers if not charger.removal])
    removed = [facts(c) | {"state": removal_progress(store, c)} for c in chargers if c.removal]
    waiting = [{"id": id, "heard_at": to_iso(at)} for id, at in store.fleet.waiting().items()]
    parts = [table(["Charger", "Node", "Rating", "OCPP", "Model", "Trouble"], map(_cells, rows))]
    if removed:
        parts.append("\nRemoved, and still on the fuse; see `wattherd chargers remove --help`:")
        lines = ([row["id"], row["node"], MEANING[row["state"]]] for row in removed)
        parts.append(table(["Charger", "Node", "State"], lines))
    if waiting:
        parts.append("\nRefused as unknown; admit one with `wattherd chargers add ID`:")
        parts.append(table(["Charger", "Last tried"], (list(row.values()) for row in waiting)))
    if orphans:
        parts.append(f"\nStops that fit no session: {len(orphans)}. `chargers show ID` has them.")
    data = {"chargers": rows, "removed": removed, "waiting": waiting, "orphan_stops": orphans}
    return Output(data, *parts)


@command.command()
@click.argument("id")
@on_store
def show(store: LiveStore, id: str) -> Output:
    """Show what is known of a charger, and its latest troubles."""
    [row], notes = _rows(store, [store.fleet.load().charger(id)]), store.stations.notes(id)
    record, access = store.stations.get([id])[0].record, store.credentials.get(id)
    own = access.quirks if access else Quirks()
    quirks = store.settings.ocpp.quirks_of(own, id, *record.names)
    row |= {
        "security_profile": access.security_profile if access else None,
        "quirks": quirks.model_dump(exclude_unset=True),
        "learned": record.learned.model_dump(mode="json", exclude_defaults=True),
        **record.model_dump(include={"clock_skew_s", "profile_writes", "schema_deviations"}),
        "orphan_stops": [stop for stop in store.stations.orphans() if stop["charger"] == id],
    }
    shown = [(name, _plain(each)) for name, each in row.items() if each not in (None, "", [], {})]
    output = Output(row | {"notes": notes}, table(shown[0], shown[1:]))
    if lines := [[note["at"], note["flag"], note["detail"]] for note in notes[:20]]:
        output.parts += ["", table(["When", "Trouble", "Detail"], lines)]
    return output


def _plain(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}={_plain(item)}" for name, item in value.items())
    return "; ".join(map(_plain, value)) if isinstance(value, list) else str(value)


def _rows(store: LiveStore, chargers: list[Charger]) -> list[dict[str, Any]]:
    stations = store.stations.get([charger.id for charger in chargers])
    refusals = store.stations.refusals()

    def row(charger: Charger, stored: StoredStation, online: bool) -> dict[str, Any]:
        record = stored.record
        return facts(charger) | {
            "rating": rating(charger),
            "online": online if record.protocol else None,
            "refused": refusals.get(charger.id),
            **record.model_dump(include={"protocol", "vendor", "model", "firmware"}),
            "flags": {name: to_iso(at) for name, at in record.flags.items()},
        }

    return list(map(row, chargers, stations, are_online(store, stations)))


def _cells(row: dict[str, Any]) -> list[str]:
    link = {True: row["protocol"].removeprefix("ocpp"), False: "offline", None: "–"}[row["online"]]
    refused = row["refused"] and not row["online"]
    trouble = f"refused: {row['refused']}" if refused else ", ".join(row["flags"])
    return [row["id"], row["node"], row["rating"], link, f"{row['vendor']} {row['model']}", trouble]
