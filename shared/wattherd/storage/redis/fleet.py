"""The fleet: what the config file declares, plus the projection of the register."""

from dataclasses import replace

from redis import Redis

from wattherd.domain.fleet import Fleet, FleetChange, FleetRegister
from wattherd.domain.grid import Charger, Node
from wattherd.domain.settings import Settings
from wattherd.storage.redis.keys import fleet_key

CHARGERS = fleet_key("chargers")
NODES = fleet_key("nodes")
FORMER = fleet_key("former-areas")
REMOVED = fleet_key("removed")
VERSION = fleet_key("version")
WAITING = fleet_key("waiting")
ADMITTED = fleet_key("admitted")
"""Chargers that `admit_any_charger` has let in. They are in no record until they are edited."""
MAX_WAITING = 1000

_ADMIT = """
if (redis.call('GET', KEYS[1]) or '0') ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[2], ARGV[2], ARGV[3])
return redis.call('INCR', KEYS[1])
"""


class RedisFleetStore:
    def __init__(self, redis: Redis, settings: Settings) -> None:
        self._redis, self._settings = redis, settings
        self._admit = redis.register_script(_ADMIT)
        self._loaded: Fleet | None = None

    def load(self) -> Fleet:
        """The fleet now. An area that has not changed is the same object as last time."""
        version = int(self._redis.get(VERSION) or 0)
        if self._loaded is None or self._loaded.version != version:
            before = self._loaded.areas if self._loaded else {}
            areas = self.register().areas(self._settings, FleetChange())
            for id, area in areas.items():
                old = before.get(id)
                if old and (old.nodes, old.chargers) == (area.nodes, area.chargers):
                    areas[id] = old
            former = self.former_areas()
            self._loaded = Fleet(areas, {c: a for c, a in former.items() if a in areas}, version)
        return self._loaded

    def former_areas(self) -> dict[str, str]:
        return {id.decode(): area.decode() for id, area in self._redis.hgetall(FORMER).items()}

    def register(self) -> FleetRegister:
        with self._redis.pipeline() as reads:
            reads.hvals(NODES).hgetall(CHARGERS).hgetall(ADMITTED).hgetall(REMOVED)
            nodes, chargers, admitted, removed = reads.execute()
        return FleetRegister(
            [Node.model_validate_json(text) for text in sorted(nodes)],
            [Charger.model_validate_json(text) for text in sorted((chargers | admitted).values())],
            {id.decode(): how.decode() for id, how in removed.items()},
        )

    def is_stored(self, charger: str) -> bool:
        """Whether it was added while running, and so can be changed while running."""
        declared = any(each.id == charger for each in self._settings.chargers)
        return not declared and any(self._redis.hexists(k, charger) for k in (ADMITTED, CHARGERS))

    def admit_unplaced(self, charger: str, connectors: int = 1) -> None:
        """Put a charger of unknown rating on the first area, as a sandbox does."""
        while not any(each.id == charger for each in self._settings.chargers):
            fleet = self.load()
            area = fleet.area_of.get(charger) or next(iter(fleet.areas.values()))
            known = area.chargers.get(charger)
            if known and known.connectors >= connectors:
                return
            admitted = known or Charger(id=charger, node=area.id, max_kw=22.08)
            admitted = admitted.model_copy(update={"connectors": connectors})
            stated = admitted.model_dump_json(exclude_unset=True)
            if self._admit([VERSION, ADMITTED], [fleet.version, charger, stated]):
                # Ours is the only change since it was loaded, so the fleet need not be read again.
                grown = replace(area, chargers=area.chargers | {charger: admitted})
                areas = fleet.areas | {area.id: grown}
                self._loaded = replace(fleet, areas=areas, version=fleet.version + 1)
                return

    def note_waiting(self, charger: str, now: float) -> None:
        """List an unknown charger for the operator to admit."""
        with self._redis.pipeline() as transaction:
            transaction.zadd(WAITING, {charger: now})
            transaction.zremrangebyrank(WAITING, 0, -MAX_WAITING - 1)
            transaction.execute()

    def waiting(self) -> dict[str, float]:
        """Unknown chargers, with when each was last heard."""
        known = self.load().area_of
        heard = self._redis.zrange(WAITING, 0, -1, withscores=True)
        return {id.decode(): at for id, at in heard if id.decode() not in known}
