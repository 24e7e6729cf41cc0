from collections import Counter
from pathlib import Path
from typing import Any

import click

from wattherd.app.fleet import remove_node, save_nodes
from wattherd.cli.fleet_changes import counted, dry_run_option, file_argument, reviewed, table_rows
from wattherd.cli.output import Output, notice, table
from wattherd.cli.running import on_store
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Node
from wattherd.domain.ids import trimmed
from wattherd.domain.model import explained
from wattherd.local.running import shell_user
from wattherd.storage.store import LiveStore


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
@on_store
def add(store: LiveStore, dry_run: bool, **facts: Any) -> Output:
    """Add a node, or change one. What is not stated stays as it is."""
    stated = {name: value for name, value in facts.items() if value is not None}
    with explained():
        nodes = store.fleet.load().nodes
        node = _described(nodes, stated | {"id": trimmed(stated["id"], nodes)})
        reviews = save_nodes(shell_user(store), [node], dry_run=dry_run)
    text = f"{node.id} is {f'under {node.parent}' if node.parent else 'an area'}: {_limits(node)}."
    return reviewed(node.model_dump(), text, reviews, dry_run)


@command.command("import")
@file_argument
@dry_run_option
@on_store
def import_sites(store: LiveStore, file: Path, dry_run: bool) -> Output:
    """Add or change the nodes of a CSV file: all of them, or none."""
    from wattherd.files.fleet import SITE_COLUMNS

    rows, before, nodes = table_rows(file, SITE_COLUMNS), store.fleet.load().nodes, []
    known = {None, *before, *(row["id"] for row in rows.values())}
    for line, row in rows.items():
        with explained(file, line):
            nodes.append(_described(before, row))
            if row.get("parent") not in known:
                raise InputError(f"there is no node {row['parent']!r} to be its parent")
    changed = [node for node in nodes if node != before.get(node.id)]
    with explained(file):
        reviews = save_nodes(shell_user(store), changed, dry_run=dry_run)
    if unlimited := [n.id for n in changed if n.limit_a is None and n.limit_kw is None]:
        notice(f"These have no limit of their own: {', '.join(unlimited[:20])}")
    added, same = sum(node.id not in before for node in nodes), len(nodes) - len(changed)
    counts = {"added": added, "changed": len(changed) - added, "unchanged": same}
    data = {**counts, "sites": [node.model_dump() for node in nodes]}
    return reviewed(data, f"Nodes: {counted(counts)}.", reviews, dry_run)


@command.command()
@click.argument("id")
@click.argument("parent")
@dry_run_option
@on_store
def move(store: LiveStore, id: str, parent: str, dry_run: bool) -> Output:
    """Put a node, with all below it, under another."""
    of_an_area = dict.fromkeys(("portfolio", "voltage_v", "neutral"))
    node = store.fleet.load().node(id).model_copy(update={"parent": parent, **of_an_area})
    reviews = save_nodes(shell_user(store), [node], dry_run=dry_run)
    return reviewed(node.model_dump(), f"{id} is now under {parent}.", reviews, dry_run)


@command.command()
@click.argument("id")
@dry_run_option
@on_store
def remove(store: LiveStore, id: str, dry_run: bool) -> Output:
    """Remove a node that has nothing below it."""
    reviews = remove_node(shell_user(store), id, dry_run=dry_run)
    return reviewed({"id": id, "removed": not dry_run}, f"{id} is removed.", reviews, dry_run)


@command.command("list")
@on_store
def list_sites(store: LiveStore) -> Output:
    """Show the grid tree, and where each node is kept."""
    fleet, declared = store.fleet.load(), {node.id for node in store.settings.nodes}
    chargers = Counter(charger.node for charger in fleet.chargers.values())
    sites, lines = [], []
    for *above, id in sorted(area.path(id)[::-1] for id, area in fleet.area_of_node.items()):
        node, kept_in = fleet.nodes[id], "config file" if id in declared else "store"
        sites.append(node.model_dump() | {"chargers": chargers[id], "kept_in": kept_in})
        lines.append(("  " * len(above) + id, _limits(node), kept_in, str(chargers[id])))
    return Output({"sites": sites}, table(("Node", "Limit", "Kept in", "Chargers"), lines, 3))


def _described(nodes: dict[str, Node], stated: dict[str, Any]) -> Node:
    before = nodes.get(stated["id"])
    return Node.model_validate((before.model_dump(exclude_unset=True) if before else {}) | stated)


def _limits(node: Node) -> str:
    stated = (("3 × {:g} A", node.limit_a), ("{:g} kW", node.limit_kw))
    return ", ".join(form.format(x) for form, x in stated if x is not None) or "no limit"
