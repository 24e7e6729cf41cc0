"""The fleet: what the config file declares, plus what was added while running."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from redis import Redis

from wattherd.domain.grid import Area, Charger, Node, build_areas
from wattherd.domain.settings import Settings
from wattherd.runtime.store.connection import fleet_key

_CHARGERS = fleet_key("chargers")
_NODES = fleet_key("nodes")
_VERSION = fleet_key("version")
_WAITING = fleet_key("waiting")
MAX_WAITING = 1000


@dataclass(frozen=True, eq=False)
class Fleet:
    areas: dict[str, Area]

    @cached_property
    def area_of(self) -> dict[str, Area]:
        """By charger id."""
        return {charger: area for area in self.areas.values() for charger in area.chargers}


class FleetStore:
    def __init__(self, redis: Redis, settings: Settings) -> None:
        self._redis = redis
        self._settings = settings
        self._loaded: tuple[object, Fleet] | None = None

    def load(self) -> Fleet:
        """The fleet now. An area that has not changed is the same object as last time."""
        version = self._redis.get(_VERSION)
        if self._loaded is None or self._loaded[0] != version:
            before = self._loaded[1].areas if self._loaded else {}
            areas = build_areas(*self._members(), self._settings.timezone)
            for id, area in areas.items():
                old = before.get(id)
                if old and (old.nodes, old.chargers) == (area.nodes, area.chargers):
                    areas[id] = old
            self._loaded = version, Fleet(areas)
        return self._loaded[1]

    def _members(self) -> tuple[Iterable[Node], Iterable[Charger]]:
        nodes = {node.id: node for node in self._settings.nodes}
        chargers = {charger.id: charger for charger in self._settings.chargers}
        for node in map(Node.model_validate_json, sorted(self._redis.hvals(_NODES))):
            nodes.setdefault(node.id, node)
        for charger in map(Charger.model_validate_json, sorted(self._redis.hvals(_CHARGERS))):
            chargers.setdefault(charger.id, charger)
        return nodes.values(), chargers.values()

    def put_charger(self, charger: Charger) -> None:
        with self._redis.pipeline() as transaction:
            transaction.hset(_CHARGERS, charger.id, charger.model_dump_json(exclude_unset=True))
            transaction.zrem(_WAITING, charger.id)
            transaction.incr(_VERSION)
            transaction.execute()

    def remove_charger(self, charger: str) -> bool:
        with self._redis.pipeline() as transaction:
            removed, _ = transaction.hdel(_CHARGERS, charger).incr(_VERSION).execute()
        return bool(removed)

    def admit_unplaced(self, charger: str, connectors: int = 1) -> None:
        """Put a charger of unknown rating on the first area, as a sandbox does."""
        area = next(iter(self.load().areas))
        self.put_charger(Charger(id=charger, node=area, connectors=connectors, max_kw=22.08))

    def note_waiting(self, charger: str, now: float) -> None:
        """List an unknown charger for the operator to admit."""
        with self._redis.pipeline() as transaction:
            transaction.zadd(_WAITING, {charger: now})
            transaction.zremrangebyrank(_WAITING, 0, -MAX_WAITING - 1)
            transaction.execute()

    def waiting(self) -> dict[str, float]:
        """Unknown chargers, with when each was last heard."""
        known = self.load().area_of
        heard = self._redis.zrange(_WAITING, 0, -1, withscores=True)
        return {id.decode(): at for id, at in heard if id.decode() not in known}
