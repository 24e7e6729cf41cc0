"""Takes a charger out of service.

A charger does not stop drawing because we have stopped listening. So it stays on the grid tree,
shut or handed back, until the operator says that it has left the fuse.
"""

from typing import Literal

from wattherd.app.area.chargers import is_offline
from wattherd.app.audit import Actor
from wattherd.app.fleet import change_fleet
from wattherd.app.ports import Store
from wattherd.control.review import Review
from wattherd.control.stored_state import StoredState
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Charger, Removal
from wattherd.domain.ids import connector_id
from wattherd.domain.stations import NO_TAGS, Notice
from wattherd.messaging.payloads import Event

How = Removal | Literal["gone"]
Progress = Literal["shutting", "shut", "handing-back", "handed-back", "gone"]
MEANING: dict[Progress, str] = {
    "shutting": "It is being shut: no tags, and 0 A. It counts as before until it confirms that.",
    "shut": "It is shut, and holds 0 A. Hand it back before it is used elsewhere.",
    "handing-back": "It counts at its rating, and is yet to confirm that our profiles are gone.",
    "handed-back": "Our profiles are gone. It counts at its rating until it has left the fuse.",
    "gone": "It is refused from now on, and counts against no limit once its commands expire.",
}


def remove_charger(
    actor: Actor, id: str, how: How, *, dry_run: bool = False
) -> tuple[Progress, list[Review]]:
    """One that the config file declares keeps its place there even when it is gone."""
    store = actor.store
    with store.records.transaction():
        charger = store.fleet.load().charger(id)
        if how == "shut" and not _could_be_shut(store, charger):
            how = "gone"
        if how == "gone":
            declared = any(each.id == id for each in store.settings.chargers)
            change = FleetChange(retired_chargers=[] if declared else [id])
        else:
            change = FleetChange(removals={id: how})
        reviews = change_fleet(store, change, actor.now, dry_run=dry_run)
        if not dry_run:
            # They would open a later charger with the same id.
            store.records.tokens.revoke_links_to(id)
            if how == "gone":
                store.records.credentials.remove(id)
            actor.record("remove charger", {"id": id, "how": how})
    if how == "gone":
        if not dry_run:
            forget_station(store, id)
            if area := store.fleet.load().area_of.get(id):
                _end_abandoned_sessions(store, area.id, id, actor.now)
        return "gone", reviews
    return removal_progress(store, charger.model_copy(update={"removal": how})), reviews


def removal_progress(store: Store, charger: Charger) -> Progress:
    states, record = _states_of(store, charger), store.stations.get([charger.id])[0].record
    in_force = [command for stored in states for command in stored.state().in_force]
    known = len(states) == charger.connectors and record.learned.tags_version in (0, NO_TAGS)
    if charger.removal == "shut":
        allowed_kw = [c.fallback_kw or any(kw for _, kw in c.schedule) for c in in_force]
        holds_0 = all(c.keeps_fallback for c in in_force) and not any(allowed_kw)
        return "shut" if known and holds_0 else "shutting"
    released = all(c.acknowledged and c.releases for c in in_force)
    return "handed-back" if known and released and not record.holds_profiles else "handing-back"


def has_open_session(store: Store, id: str) -> bool:
    if (area := store.fleet.load().area_of.get(id)) is None:
        return False
    live = store.live_area(area.id)
    live.refresh()
    return any(session.charger == id for session in live.sessions)


def forget_station(store: Store, id: str) -> None:
    store.stations.forget(id)
    store.gateways.tell(Notice(kind="changed", charger=id))


def _end_abandoned_sessions(store: Store, area: str, id: str, now: float) -> None:
    """A dead charger never will, and an open session keeps it in the config file."""
    live = store.live_area(area)
    live.refresh()
    for report in live.connectors.values():
        heard, record = report.heard, report.record
        is_its = heard.charger == id and report.session
        if is_its and record and is_offline(report, None, now, store.settings):
            at, number = max(heard.at, record.arrival), record.connector
            ended = Event(id="gone", type="ended", at=at, session=record.name, connector=number)
            store.intake.put(area, id, [ended], now)


def _could_be_shut(store: Store, charger: Charger) -> bool:
    """Not in shadow mode, nor if it has never connected."""
    sent = (command for stored in _states_of(store, charger) for command in stored.sent)
    has_answered = any(command.acknowledged and not command.is_unknown for command in sent)
    has_dialled = bool(store.stations.get([charger.id])[0].record.protocol)
    return not store.settings.shadow and (has_answered or has_dialled)


def _states_of(store: Store, charger: Charger) -> list[StoredState]:
    ids = [connector_id(charger.id, number + 1) for number in range(charger.connectors)]
    area = store.fleet.load().area_of_node[charger.node]
    return list(store.connector_states.get(area.id, ids).values())
