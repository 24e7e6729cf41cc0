"""Which areas this replica of ingest listens to, and through which of the broker's sessions."""

from collections import defaultdict
from collections.abc import Mapping

from wattherd.domain.fleet import Fleet
from wattherd.domain.grid import Area, TemporaryLimit
from wattherd.messaging import topics
from wattherd.messaging.message import Message, PersistentSession
from wattherd.runtime.service import Context
from wattherd_ingest.validation import CHARGER_KINDS

EVERYTHING = ""
"""The only persistent session of an ingest that does not share."""
STRAYS = "\x00strays"
"""The session for chargers and areas that are not in the fleet. No area can have this name."""


class Share:
    def __init__(self, context: Context) -> None:
        self._store, self._settings = context.store, context.settings
        self.by_area = self._settings.servers.ingest_by_area and not context.clock.pacing.in_turns
        self.leases = context.store.leases("ingest")
        self._sessions: Mapping[str, PersistentSession] = {}
        self._listened: Mapping[str, int] = {}
        self._fleet = Fleet({})
        self._names: list[str] = []
        self._epochs: Mapping[str, int] = {}

    def refresh(self, fleet: Fleet) -> None:
        if fleet is not self._fleet:
            self._names = [*fleet.areas, STRAYS]
        epochs = self.leases.hold(self._names) if self.by_area else {EVERYTHING: 0}
        if fleet is not self._fleet or epochs != self._epochs:
            self._sessions = self._disused(epochs) | self._held(fleet, epochs)
            self._fleet, self._epochs = fleet, epochs

    def persistent_sessions(self) -> Mapping[str, PersistentSession]:
        """The next step's messages come through these."""
        self._listened = self._epochs
        return self._sessions

    def holds(self, area: str) -> bool:
        """Whether it has been ours since this step's messages were received.

        If not, another replica may have stored newer messages, and ours are delivered again.
        """
        return not self.by_area or self._epochs.get(area, -1) == self._listened.get(area)

    def put_limit(self, area: str, limit: TemporaryLimit) -> None:
        """Fenced, so that a replica that was paused cannot bring an old limit back."""
        if not self.by_area:
            self._store.limits.put(area, limit)
        elif self.holds(area) and not self._store.limits.put_fenced(area, limit, self.leases):
            self.refresh(self._fleet)

    def close(self) -> None:
        if self.by_area:
            self.leases.release()

    def _held(self, fleet: Fleet, epochs: Mapping[str, int]) -> dict[str, PersistentSession]:
        # A retired charger may still report on a session that it had.
        retired = defaultdict(list)
        for charger, area in fleet.former_area.items():
            if charger not in fleet.area_of:
                retired[area].append(charger)
        held = {
            id: PersistentSession(self._filters(fleet.areas[id], retired[id]), epoch)
            for id, epoch in epochs.items()
            if id in fleet.areas
        }
        if STRAYS in epochs:
            filters = (topics.every("chargers", "event"), topics.every("areas", "limit"))
            held[STRAYS] = PersistentSession(filters, epochs[STRAYS], self._is_stray)
        return held

    def _filters(self, area: Area, retired: list[str]) -> tuple[str, ...]:
        meters = [meter for meter in self._settings.meters if meter.node in area.nodes]
        return (
            topics.topic("areas", area.id, "limit"),
            *(topics.topic("meters", meter.id, "reading") for meter in meters),
            *sorted({meter.mqtt.topic for meter in meters if meter.mqtt}),
            *(
                topics.topic("chargers", charger, kind)
                for charger in (*area.chargers, *retired)
                for kind in CHARGER_KINDS
            ),
        )

    def _is_stray(self, received: Message) -> bool:
        group, id, _ = topics.parse(received.topic)
        fleet = self._fleet
        if group == "areas":
            return id not in fleet.areas
        return id not in fleet.area_of and id not in fleet.former_area

    def _disused(self, epochs: Mapping[str, int]) -> dict[str, PersistentSession]:
        """Sessions to end, since the broker would queue messages in them for ever."""
        opened = self._store.intake.note_broker_sessions(epochs)
        if self.by_area and STRAYS not in epochs:
            return {}
        in_use = set(self._names if self.by_area else epochs)
        return dict.fromkeys(opened - in_use, PersistentSession((), epoch=-1))
