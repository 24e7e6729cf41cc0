"""Sessions and connectors, as their chargers have reported them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from wattherd.domain.arrays import Floats
from wattherd.domain.ids import session_id, unescape
from wattherd.domain.needs import LiveSession, Request
from wattherd.messaging.payloads import Ack, Event, Payload, Status, Telemetry


@dataclass(frozen=True)
class SessionRecord:
    """What is known of a session. Either event may be still to come, or lost."""

    id: str
    charger: str
    connector: int
    arrival: float
    """The start, or without it the time in the first message."""
    started: Event | None
    ended: Event | None
    request: Request
    """All that the driver, the car and the operator have asked, the newest on top."""

    @property
    def name(self) -> str:
        """What the charger calls it."""
        return unescape(self.id.partition(":")[2])

    @property
    def user(self) -> str:
        return next(
            (event.user for event in (self.started, self.ended) if event and event.user), ""
        )


@dataclass(frozen=True, eq=False)
class Readings:
    """A session's raw registers in time order, those of its events included."""

    at: Floats
    import_kwh: Floats
    export_kwh: Floats
    """NaN where the charger gave none."""


class SessionEntry(NamedTuple):
    id: str
    area: str
    charger: str
    connector: int
    user: str
    arrival: float
    ended_at: float | None

    @classmethod
    def of(cls, area: str, record: SessionRecord) -> "SessionEntry":
        ended_at = record.ended.at if record.ended else None
        place = record.id, area, record.charger, record.connector
        return cls(*place, record.user, record.arrival, ended_at)


class ObservedCar(Payload):
    """What meter readings have shown of a car. Only the dispatcher writes it."""

    session: str
    phases: int | None
    kw: float | None


@dataclass(frozen=True)
class Heard:
    """The newest message of each kind from a connector, and what was observed of its car."""

    charger: str
    texts: list[bytes | None]
    event: Event | None
    telemetry: Telemetry | None
    status: Status | None
    ack: Ack | None
    refusal: Ack | None
    observed: ObservedCar | None

    @cached_property
    def presence(self) -> tuple[float, str | None] | None:
        """The last instant at which we know who was plugged in, and that session's name."""
        proofs: list[tuple[float, int, str | None]] = []
        status = self.status
        if status and status.state != "offline" and (status.session or status.state == "idle"):
            proofs.append((status.at, 1 if status.session else 0, status.session))
        if self.telemetry:
            proofs.append((self.telemetry.at, 2, self.telemetry.session))
        if event := self.event:
            started = event.type == "started"
            proofs.append((event.at, 3 if started else 0, event.session if started else None))
        if not proofs:
            return None
        at, _, session = max(proofs, key=lambda proof: proof[:2])
        return at, session

    @property
    def session_id(self) -> str | None:
        name = self.presence[1] if self.presence else None
        return None if name is None else session_id(self.charger, name)


@dataclass(frozen=True)
class ConnectorReport:
    heard: Heard
    record: SessionRecord | None
    session: LiveSession | None
