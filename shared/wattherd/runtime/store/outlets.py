"""The commands that the dispatcher has sent to each connector, and why."""

from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import TypeAdapter
from redis import Redis

from wattherd.control.controller import Verdict
from wattherd.control.outlet import Outlet, Sent
from wattherd.domain.grid import Charger
from wattherd.domain.ids import session_id
from wattherd.domain.model import json_reader
from wattherd.runtime.store.connection import area_key


@dataclass(frozen=True)
class StoredOutlet:
    """Proofs of presence are left out: a new controller hears them from the store again."""

    charger: Charger
    sent: tuple[Sent, ...]
    session: str | None
    car_phases: int | None
    car_kw: float | None
    verdict: Verdict | None
    stuck_kw: float = 0.0

    @classmethod
    def of(cls, outlet: Outlet, verdict: Verdict | None) -> "StoredOutlet":
        seen = outlet.session, outlet.car_phases, outlet.car_kw
        return cls(outlet.charger, outlet.sent, *seen, verdict, outlet.stuck_kw)

    def is_for(self, session: str) -> bool:
        """Whether what it says of a car is about the session with this fleet-wide id."""
        return self.session is not None and session_id(self.charger.id, self.session) == session

    def outlet(self) -> Outlet:
        return Outlet(
            self.charger,
            self.sent,
            self.session,
            stuck_kw=self.stuck_kw,
            car_phases=self.car_phases,
            car_kw=self.car_kw,
        )

    def encode(self) -> bytes:
        return _STORED.dump_json(self, exclude_defaults=True)

    @classmethod
    def decode(cls, text: bytes) -> "StoredOutlet":
        return _read_stored(text)


_STORED = TypeAdapter(StoredOutlet)
_read_stored = json_reader(_STORED)


def outlets_key(area: str) -> str:
    return area_key(area, "outlets")


class OutletStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def get(self, area: str, connectors: Sequence[str] | None = None) -> dict[str, StoredOutlet]:
        """All of an area's outlets, or the named ones that exist."""
        if connectors is None:
            texts = {
                id.decode(): text for id, text in self._redis.hgetall(outlets_key(area)).items()
            }
        else:
            found = self._redis.hmget(outlets_key(area), connectors) if connectors else []
            texts = dict(zip(connectors, found, strict=True))
        return {id: StoredOutlet.decode(text) for id, text in sorted(texts.items()) if text}
