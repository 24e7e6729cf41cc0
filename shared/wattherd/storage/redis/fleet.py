"""The fleet: what the config file declares, plus what was added while running."""

from collections.abc import Mapping
from dataclasses import replace

from redis import Redis

from wattherd.domain.fleet import Fleet, FleetChange, FleetRegister
from wattherd.domain.grid import Area, Charger, Node
from wattherd.domain.settings import Settings
from wattherd.storage.redis.keys import fleet_key

_CHARGERS = fleet_key("chargers")
_NODES = fleet_key("nodes")
_FORMER = fleet_key("former-areas")
_REMOVED = fleet_key("removed")
_VERSION = fleet_key("version")
_WAITING = fleet_key("waiting")
MAX_WAITING = 1000

_CHANGE = """
if (redis.call('GET', KEYS[1]) or '0') ~= ARGV[1] then return 0 end
for i = 2, #ARGV, 3 do
  local key, id, value = KEYS[tonumber(ARGV[i])], ARGV[i + 1], ARGV[i + 2]
  if value == '' then redis.call('HDEL', key, id) else redis.call('HSET', key, id, value) end
end
return redis.call('INCR', KEYS[1])
"""


class RedisFleetStore:
    def __init__(self, redis: Redis, settings: Settings) -> None:
        self._redis, self._settings = redis, settings
        self._change = redis.register_script(_CHANGE)
        self._loaded: Fleet | None = None

    def load(self) -> Fleet:
        """The fleet now. An area that has not changed is the same object as last time."""
        version = int(self._redis.get(_VERSION) or 0)
        if self._loaded is None or self._loaded.version != version:
            before = self._loaded.areas if self._loaded else {}
            areas = self.register().areas(self._settings, FleetChange())
            for id, area in areas.items():
                old = before.get(id)
                if old and (old.nodes, old.chargers) == (area.nodes, area.chargers):
                    areas[id] = old
            former = {id.decode(): a.decode() for id, a in self._redis.hgetall(_FORMER).items()}
            self._loaded = Fleet(areas, {c: a for c, a in former.items() if a in areas}, version)
        return self._loaded

    def register(self) -> FleetRegister:
        return FleetRegister(
            [Node.model_validate_json(text) for text in sorted(self._redis.hvals(_NODES))],
            [Charger.model_validate_json(text) for text in sorted(self._redis.hvals(_CHARGERS))],
            {id.decode(): how.decode() for id, how in self._redis.hgetall(_REMOVED).items()},
        )

    def is_stored(self, charger: str) -> bool:
        """Whether it was added while running, and so can be changed while running."""
        declared = any(each.id == charger for each in self._settings.chargers)
        return not declared and bool(self._redis.hexists(_CHARGERS, charger))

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
            if self.write(FleetChange(chargers=[admitted]), {}, fleet.version):
                # Ours is the only change since it was loaded, so the fleet need not be read again.
                grown = replace(area, chargers=area.chargers | {charger: admitted})
                areas = fleet.areas | {area.id: grown}
                self._loaded = replace(fleet, areas=areas, version=fleet.version + 1)
                return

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

    def write(self, change: FleetChange, leaving: Mapping[str, Area], version: int) -> bool:
        """Unchecked. False if somebody else has changed the fleet since `version`."""
        nodes, chargers, former, removed = 2, 3, 4, 5
        rows = [
            *((nodes, id, "") for id in change.retired_nodes),
            *((chargers, id, "") for id in change.retired_chargers),
            *((nodes, each.id, each.model_dump_json(exclude_unset=True)) for each in change.nodes),
            *((chargers, c.id, c.model_dump_json(exclude_unset=True)) for c in change.chargers),
            *((former, id, area.id) for id, area in leaving.items()),
            *((removed, id, "") for id in change.retired_chargers),
            *((removed, id, how or "") for id, how in change.removals.items()),
        ]
        arguments = [version, *(cell for row in rows for cell in row)]
        if not self._change([_VERSION, _NODES, _CHARGERS, _FORMER, _REMOVED], arguments):
            return False
        if change.chargers:
            self._redis.zrem(_WAITING, *(charger.id for charger in change.chargers))
        return True
