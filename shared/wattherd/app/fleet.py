"""The checks that every change to the fleet passes, and changes to the grid tree."""

from collections.abc import Mapping, Sequence

from wattherd.app.audit import Actor
from wattherd.app.ports import Store
from wattherd.app.sessions import Heard
from wattherd.app.terms import keep_fleet_change
from wattherd.control.review import Review, review
from wattherd.domain.errors import InputError
from wattherd.domain.fleet import Fleet, FleetChange
from wattherd.domain.grid import Area, Node
from wattherd.domain.settings import Settings


def change_fleet(
    store: Store, change: FleetChange, now: float, *, dry_run: bool = False
) -> list[Review]:
    """Make the whole change or none of it. Returns a review of each area that it touches.

    Raises `InputError` if the result is no tree, or breaks the safety rule.
    """
    _check_against_config(store.settings, change)
    with store.records.transaction():
        before = store.fleet.load()
        after = Fleet(store.fleet.register().areas(store.settings, change))
        leaving = {
            charger: area
            for charger, area in before.area_of.items()
            if charger not in after.area_of or after.area_of[charger].id != area.id
        }
        removed = {id: before.area_of[id] for id, how in change.removals.items() if how}
        portfolio_of = store.settings.portfolio_of
        rehomed = {
            charger: area
            for id, area in before.areas.items()
            if id in after.areas and portfolio_of(area) is not portfolio_of(after.areas[id])
            for charger in area.chargers
        }
        _refuse_plugged_in(store, leaving | removed | rehomed, now)
        reviews = [
            review(area)
            for id, area in after.areas.items()
            if not (old := before.areas.get(id))
            or (area.nodes, area.chargers) != (old.nodes, old.chargers)
        ]
        if not dry_run:
            store.records.fleet.write(change, {id: area.id for id, area in leaving.items()})
            keep_fleet_change(store, before, after, now)
    return reviews


def save_nodes(actor: Actor, nodes: Sequence[Node], *, dry_run: bool) -> list[Review]:
    """Add them, or put them in place of those with their ids."""
    with actor.store.records.transaction():
        reviews = change_fleet(actor.store, FleetChange(nodes=nodes), actor.now, dry_run=dry_run)
        if not dry_run:
            stated = [node.model_dump(mode="json", exclude_defaults=True) for node in nodes]
            actor.record("save nodes", {"nodes": stated})
    return reviews


def remove_node(actor: Actor, id: str, *, dry_run: bool) -> list[Review]:
    with actor.store.records.transaction():
        fleet = actor.store.fleet.load()
        change = FleetChange(retired_nodes=[fleet.node(id).id])
        below = [node.id for node in fleet.nodes.values() if node.parent == id]
        below += [charger.id for charger in fleet.chargers.values() if charger.node == id]
        if below:
            raise InputError(f"first move or remove what is on {id!r}: {', '.join(below[:20])}")
        reviews = change_fleet(actor.store, change, actor.now, dry_run=dry_run)
        if not dry_run:
            actor.record("remove node", {"id": id})
    return reviews


def _check_against_config(settings: Settings, change: FleetChange) -> None:
    for kind, declared, put, retired in (
        ("node", settings.nodes, change.nodes, change.retired_nodes),
        ("charger", settings.chargers, change.chargers, change.retired_chargers),
    ):
        touched = {each.id for each in put} | set(retired)
        if both := sorted(touched & {each.id for each in declared}):
            raise InputError(f"{kind} {both[0]!r} is in the config file; change it there")
    portfolios = {None, *(portfolio.id for portfolio in settings.portfolios)}
    for node in change.nodes:
        if node.portfolio not in portfolios or (node.portfolio and node.parent):
            raise InputError(f"node {node.id!r}: only an area names a portfolio, and a known one")
        if node.lends:
            raise InputError(f"node {node.id!r} lends, so it and its meter go in the config file")


def _is_unreachable(store: Store, heard: Heard, now: float) -> bool:
    silent = now - (heard.presence or (0.0,))[0] > store.settings.control.command_lifetime_s
    return silent or (heard.status is not None and heard.status.state == "offline")


def _refuse_plugged_in(store: Store, leaving: Mapping[str, Area], now: float) -> None:
    for area in {area.id for area in leaving.values()}:
        live = store.live_area(area)
        live.refresh()
        for heard in (report.heard for report in live.connectors.values() if report.session):
            # A broken charger never ends its last session, and must not block its own replacement.
            if heard.charger in leaving and not _is_unreachable(store, heard, now):
                raise InputError(
                    f"a car is plugged in at {heard.charger!r}; try again once its session ends"
                )
