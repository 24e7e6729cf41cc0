"""Which area a charger's message belongs to."""

from wattherd.domain.fleet import Fleet
from wattherd.domain.ids import session_id
from wattherd.messaging.payloads import ChargerMessage, Event, Telemetry
from wattherd.runtime.service import Context
from wattherd_ingest.validation import InvalidMessageError


class Routes:
    def __init__(self, context: Context) -> None:
        self._store = context.store.fleet
        self._sessions = context.store.sessions
        self._admits_any = context.settings.servers.admit_any_charger
        self.fleet = Fleet({})

    def refresh(self) -> None:
        self.fleet = self._store.load()

    def area_for(self, charger: str, said: ChargerMessage, now: float) -> str:
        """A session stays in the area where it opened, even if its charger has left since."""
        former = self.fleet.former_area.get(charger)
        name = said.session if former and isinstance(said, Event | Telemetry) else None
        if former and name and self._sessions.knows(former, session_id(charger, name)):
            return former
        area = self.fleet.area_of.get(charger)
        if area and said.connector <= area.chargers[charger].connectors:
            return area.id
        if self._admits_any and (area is None or self._store.is_stored(charger)):
            self._store.admit_unplaced(charger, said.connector)
            self.refresh()
            return self.fleet.area_of[charger].id
        if area:
            raise InvalidMessageError("unknown", f"the charger has no connector {said.connector}")
        self._store.note_waiting(charger, now)
        raise InvalidMessageError("unknown", "the charger is not admitted")
