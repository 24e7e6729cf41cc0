"""Takes a charger out of service, in the same way for the command line and the API.

A charger does not stop drawing because we have stopped listening. So it stays on the grid tree,
shut or handed back, until the operator says that it has left the fuse.
"""

from typing import Literal

from wattherd.app.chargers.access import ChargerAccess
from wattherd.app.ports import Store
from wattherd.control.review import Review
from wattherd.control.stored_state import StoredState
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Area, Charger, Removal
from wattherd.domain.ids import connector_id
from wattherd.domain.stations import NO_TAGS

How = Removal | Literal["gone"]
Progress = Literal["shutting", "shut", "handing-back", "handed-back", "gone"]
MEANING: dict[Progress, str] = {
    "shutting": "It is being shut: no tags, and 0 A. It counts as before until it confirms that.",
    "shut": "It is shut, and holds 0 A. Hand it back before it is used elsewhere.",
    "handing-back": "It counts at its rating, and is yet to confirm that our profiles are gone.",
    "handed-back": "Our profiles are gone. It counts at its rating until it has left the fuse.",
    "gone": "It is refused from now on, and counts against no limit once its commands expire.",
}


class Removals:
    def __init__(self, store: Store) -> None:
        self._settings, self._fleet = store.settings, store.fleet
        self._access = ChargerAccess(store)
        self._states, self._stations = store.connector_states, store.stations

    def remove(self, id: str, how: How, *, dry_run: bool = False) -> tuple[Progress, list[Review]]:
        """One that the config file declares keeps its place there even when it is gone."""
        area = self._fleet.load().area_of[id]
        declared = any(charger.id == id for charger in self._settings.chargers)
        if how == "shut" and not self._could_be_shut(area, area.chargers[id]):
            how = "gone"
        if how == "gone":
            change = FleetChange(retired_chargers=[] if declared else [id])
        else:
            change = FleetChange(removals={id: how})
        reviews = self._fleet.change(change, dry_run=dry_run)
        if not dry_run:
            (self._access.revoke if how == "gone" else self._access.revoke_links)(id)
        if how == "gone":
            return "gone", reviews
        return self.progress(area, area.chargers[id].model_copy(update={"removal": how})), reviews

    def progress(self, area: Area, charger: Charger) -> Progress:
        """Of a charger that has been removed."""
        states = self._states_of(area, charger)
        in_force = [command for stored in states for command in stored.state().in_force]
        record = self._stations.get([charger.id])[0].record
        has_no_tags = record.learned.tags_version in (0, NO_TAGS)
        known = len(states) == charger.connectors and has_no_tags
        if charger.removal == "shut":
            allowed_kw = [c.fallback_kw or any(kw for _, kw in c.schedule) for c in in_force]
            holds_0 = all(c.keeps_fallback for c in in_force) and not any(allowed_kw)
            return "shut" if known and holds_0 else "shutting"
        released = all(c.acknowledged and c.releases for c in in_force)
        return "handed-back" if known and released and not record.holds_profiles else "handing-back"

    def _could_be_shut(self, area: Area, charger: Charger) -> bool:
        """Not if we steer nothing, or it has never been there."""
        sent = (c for stored in self._states_of(area, charger) for c in stored.sent)
        has_answered = any(command.acknowledged and not command.is_unknown for command in sent)
        has_dialled = bool(self._stations.get([charger.id])[0].record.protocol)
        return not self._settings.shadow and (has_answered or has_dialled)

    def _states_of(self, area: Area, charger: Charger) -> list[StoredState]:
        ids = [connector_id(charger.id, number + 1) for number in range(charger.connectors)]
        return list(self._states.get(area.id, ids).values())
