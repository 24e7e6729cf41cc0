from collections import Counter
from pathlib import Path
from typing import Any

import click

from wattherd.cli.config_option import config_option
from wattherd.cli.fleet_changes import dry_run_option, print_change, table_rows
from wattherd.cli.ocpp_system import System, running_system
from wattherd.cli.output import json_option, notice, print_json, print_table
from wattherd.domain.errors import InputError
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Node
from wattherd.domain.model import explained


@click.group()
def command() -> None:
    """Add, move and remove the areas, sites and circuits of a running system."""


@command.command()
@click.argument("id")
@click.option("--parent", help="The node above it. With none, it is an area of its own.")
@click.option("--portfolio", help="For an area. Default: the first.")
@click.option("--voltage-v", type=float, help="For an area: phase to neutral. Default: 230.")
@click.option("--neutral/--no-neutral", default=None, help="For an area. With none, as 3 × 230 V.")
@click.option("--limit-a", type=float, help="Its fuse, on each phase.")
@click.option("--limit-kw", type=float, help="A hard limit on its whole load.")
@click.option("--export-limit-kw", type=float)
@click.option("--soft-limit-kw", type=float)
@click.option("--base-load-kw", type=float, help="The most that its other loads draw.")
@click.option("--base-load-a", type=float, help="The most that they draw on any one phase.")
@dry_run_option
@config_option
@json_option
def add(id: str, dry_run: bool, config: Path, as_json: bool, **facts: Any) -> None:
    """Add a node, or change one. What is not stated stays as it is."""
    stated = {name: value for name, value in facts.items() if value is not None}
    with running_system(config) as system, explained():
        node = _described(_nodes(system), {"id": id, **stated})
        reviews = system.fleet.change(FleetChange(nodes=[node]), dry_run=dry_run)
    text = f"{id} is {f'under {node.parent}' if node.parent else 'an area'}: {_limits(node)}."
    print_change(node.model_dump(), text, reviews, dry_run=dry_run, as_json=as_json)


@command.command("import")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@dry_run_option
@config_option
@json_option
def import_sites(file: Path, dry_run: bool, config: Path, as_json: bool) -> None:
    """Add or change the nodes of a CSV file: all of them, or none."""
    from wattherd.files.fleet import SITE_COLUMNS

    rows = table_rows(file, SITE_COLUMNS)
    with running_system(config) as system:
        before, nodes = _nodes(system), []
        known = {None, *before, *(row["id"] for row in rows.values())}
        for line, row in rows.items():
            with explained(file, line):
                nodes.append(_described(before, row))
                if row.get("parent") not in known:
                    raise InputError(f"there is no node {row['parent']!r} to be its parent")
        changed = [node for node in nodes if node != before.get(node.id)]
        with explained(file):
            reviews = system.fleet.change(FleetChange(nodes=changed), dry_run=dry_run)
    if unlimited := [n.id for n in changed if n.limit_a is None and n.limit_kw is None]:
        notice(f"These have no limit of their own: {', '.join(unlimited[:20])}")
    added = sum(node.id not in before for node in nodes)
    counts = {"added": added, "changed": len(changed) - added}
    counts["unchanged"] = len(nodes) - len(changed)
    text = f"Nodes: {', '.join(f'{count:,} {name}' for name, count in counts.items())}."
    result = {**counts, "sites": [node.model_dump() for node in nodes]}
    print_change(result, text, reviews, dry_run=dry_run, as_json=as_json)


@command.command()
@click.argument("id")
@click.argument("parent")
@dry_run_option
@config_option
@json_option
def move(id: str, parent: str, dry_run: bool, config: Path, as_json: bool) -> None:
    """Put a node, with all below it, under another."""
    with running_system(config) as system:
        of_an_area = dict.fromkeys(("portfolio", "voltage_v", "neutral"))
        node = _known(system, id).model_copy(update={"parent": parent, **of_an_area})
        reviews = system.fleet.change(FleetChange(nodes=[node]), dry_run=dry_run)
    text = f"{id} is now under {parent}."
    print_change(node.model_dump(), text, reviews, dry_run=dry_run, as_json=as_json)


@command.command()
@click.argument("id")
@dry_run_option
@config_option
@json_option
def remove(id: str, dry_run: bool, config: Path, as_json: bool) -> None:
    """Remove a node that has nothing below it."""
    with running_system(config) as system:
        _known(system, id)
        below = [node.id for node in _nodes(system).values() if node.parent == id]
        below += [charger.id for charger in system.chargers().values() if charger.node == id]
        if below:
            raise InputError(f"first move or remove what is on {id!r}: {', '.join(below[:20])}")
        reviews = system.fleet.change(FleetChange(retired_nodes=[id]), dry_run=dry_run)
    result = {"id": id, "removed": not dry_run}
    print_change(result, f"{id} is removed.", reviews, dry_run=dry_run, as_json=as_json)


@command.command("list")
@config_option
@json_option
def list_sites(config: Path, as_json: bool) -> None:
    """Show the grid tree, and where each node is kept."""
    with running_system(config) as system:
        fleet, declared = system.fleet.load(), {node.id for node in system.settings.nodes}
        chargers = Counter(charger.node for charger in system.chargers().values())
    paths = sorted(area.path(id)[::-1] for id, area in fleet.area_of_node.items())
    nodes = [fleet.area_of_node[path[-1]].nodes[path[-1]] for path in paths]
    kept_in = {node.id: "config file" if node.id in declared else "store" for node in nodes}
    if as_json:
        rows = (
            n.model_dump() | {"chargers": chargers[n.id], "kept_in": kept_in[n.id]} for n in nodes
        )
        print_json({"sites": list(rows)})
        return
    lines = (
        ("  " * (len(path) - 1) + node.id, _limits(node), kept_in[node.id], str(chargers[node.id]))
        for path, node in zip(paths, nodes, strict=True)
    )
    print_table(("Node", "Limit", "Kept in", "Chargers"), lines, left=3)


def _nodes(system: System) -> dict[str, Node]:
    return {id: area.nodes[id] for id, area in system.fleet.load().area_of_node.items()}


def _known(system: System, id: str) -> Node:
    if (node := _nodes(system).get(id)) is None:
        raise InputError(f"there is no node {id!r}; see `wattherd sites list`")
    return node


def _described(nodes: dict[str, Node], stated: dict[str, Any]) -> Node:
    before = nodes.get(stated["id"])
    return Node.model_validate((before.model_dump(exclude_unset=True) if before else {}) | stated)


def _limits(node: Node) -> str:
    stated = (("3 × {:g} A", node.limit_a), ("{:g} kW", node.limit_kw))
    return ", ".join(form.format(x) for form, x in stated if x is not None) or "no limit"
