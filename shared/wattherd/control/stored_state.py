"""What is kept of a connector's state, for the next controller and for those who read it."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, TypeAdapter

from wattherd.control.connector_state import ConnectorState, Sent
from wattherd.control.controller import Setpoint
from wattherd.domain.grid import Charger
from wattherd.domain.ids import session_id
from wattherd.domain.model import json_reader


@dataclass(frozen=True)
class StoredState:
    """Proofs of presence are left out: a new controller hears them from the store again."""

    charger: Charger
    sent: tuple[Sent, ...]
    session: str | None
    car_phases: int | None
    car_kw: float | None
    setpoint: Annotated[Setpoint | None, Field(alias="verdict")]
    stuck_kw: float = 0.0

    @classmethod
    def of(cls, state: ConnectorState, setpoint: Setpoint | None) -> "StoredState":
        seen = state.session, state.car_phases, state.car_kw
        return cls(state.charger, state.sent, *seen, setpoint, state.stuck_kw)

    def is_for(self, session: str) -> bool:
        """Whether what it says of a car is about the session with this fleet-wide id."""
        return self.session is not None and session_id(self.charger.id, self.session) == session

    def state(self) -> ConnectorState:
        return ConnectorState(
            self.charger,
            self.sent,
            self.session,
            stuck_kw=self.stuck_kw,
            car_phases=self.car_phases,
            car_kw=self.car_kw,
        )

    def encode(self) -> bytes:
        return _STORED.dump_json(self, exclude_defaults=True, by_alias=True)

    @classmethod
    def decode(cls, text: bytes) -> "StoredState":
        return _read_stored(text)


_STORED = TypeAdapter(StoredState)
_read_stored = json_reader(_STORED)
