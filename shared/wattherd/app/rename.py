"""Gives an area or a portfolio a new name in everything that is stored."""

from wattherd.app.audit import Actor
from wattherd.app.edits import command_for
from wattherd.app.first_layout import inferred_layout
from wattherd.app.ports import Store
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.fleet import FleetChange
from wattherd.settlement.layout import Layout
from wattherd.settlement.renames import Rename

_ROLES = ("ingest", "dispatcher", "planning", "bidding")
_STOPPED_AFTER_S = 10


def rename(actor: Actor, change: Rename) -> None:
    """With the services stopped. Every step can be repeated, and none starts until all are done."""
    store = actor.store
    if any(store.replicas.heard_within(role, _STOPPED_AFTER_S) for role in _ROLES):
        raise SetupError("services are running; stop them, wait 10 s, and rename then")
    # Opening the records takes in closed months that are still files under the old name.
    with store.records.transaction():
        _begin(store, change)
    with store.erasure_lock():
        store.renames.move(change)
        store.archive.rename(change)
    store.terms.change_layout(lambda layout: layout and _renamed(layout, change))
    with store.records.transaction():
        _rename_records(store, change)
        actor.record(f"rename {change.kind}", {"old": change.old, "new": change.new})
    # Services read the register from Redis, so it must have arrived there.
    with store.records.transaction():
        store.terms.put_renaming(None)


def _begin(store: Store, change: Rename) -> None:
    if (begun := store.terms.renaming()) is None:
        layout = store.terms.layout() or inferred_layout(store)
        _check(store, layout, change)
        store.terms.change_layout(lambda _: layout)
        store.terms.put_renaming(change)
    elif begun != change:
        raise InputError(f"another rename is not finished; first run `{command_for(begun)}` again")


def _check(store: Store, layout: Layout, change: Rename) -> None:
    settings, kind, old, new = store.settings, change.kind, change.old, change.new
    if kind == "area":
        stored, in_file = set(layout.areas), {node.id for node in settings.nodes}
        added = {node.id: node for node in store.fleet.register().nodes}
        was_added = old in added and added[old].parent is None
        ready = new in {node.id for node in settings.nodes if node.parent is None}
        taken = new in stored or new in added or (new in in_file and not ready)
        ready |= was_added
    else:
        stored = {*layout.portfolios, *store.terms.stored_portfolios()}
        in_file = {portfolio.id for portfolio in settings.portfolios}
        ready, taken = new in in_file, new in stored or new in store.archive.portfolios()
        taken |= bool(store.records.bills.months(new))
    if old not in stored:
        known = ", ".join(map(repr, sorted(stored)[:20])) or "none"
        raise InputError(f"nothing is stored for the {kind} {old!r}; stored are: {known}")
    if taken:
        raise InputError(f"the name {new!r} is in use, or was; choose another, in the file too")
    if old in in_file or not ready:
        raise InputError(f"first change the {kind}'s id from {old!r} to {new!r} in the config file")


def _renamed(layout: Layout, change: Rename) -> Layout:
    return Layout.model_validate_json(change.in_json(layout.model_dump_json()))


def _rename_records(store: Store, change: Rename) -> None:
    register, old = store.fleet.register(), change.old
    if change.kind == "portfolio":
        store.records.bills.rename_portfolio(old, change.new)
    nodes = [new for node in register.nodes if (new := change.in_node(node)) != node]
    is_area = change.kind == "area"
    on_it = [charger for charger in register.chargers if is_area and charger.node == old]
    renamed = FleetChange(
        nodes,
        [charger.model_copy(update={"node": change.new}) for charger in on_it],
        retired_nodes=[old] if is_area else [],
    )
    left_it = (id for id, area in store.fleet.former_areas().items() if is_area and area == old)
    store.records.fleet.write(renamed, dict.fromkeys(left_it, change.new))
