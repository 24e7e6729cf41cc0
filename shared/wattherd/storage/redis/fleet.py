"""The fleet: what the config file declares, plus what was added while running."""

import time
from collections.abc import Callable
from dataclasses import replace

from redis import Redis

from wattherd.app.sessions import Heard
from wattherd.control.review import Review, review
from wattherd.domain.errors import InputError
from wattherd.domain.fleet import Fleet, FleetChange
from wattherd.domain.grid import Area, Charger, Node, build_areas
from wattherd.domain.ids import connector_id
from wattherd.domain.settings import Settings
from wattherd.storage.redis.keys import fleet_key
from wattherd.storage.redis.live import RedisLiveArea

_CHARGERS = fleet_key("chargers")
_NODES = fleet_key("nodes")
_FORMER = fleet_key("former-areas")
_REMOVED = fleet_key("removed")
_VERSION = fleet_key("version")
_WAITING = fleet_key("waiting")
MAX_WAITING = 1000

_CHANGE = """
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
for i = 2, #ARGV, 3 do
  local key, id, value = KEYS[tonumber(ARGV[i])], ARGV[i + 1], ARGV[i + 2]
  if value == '' then redis.call('HDEL', key, id) else redis.call('HSET', key, id, value) end
end
return redis.call('INCR', KEYS[1])
"""


class RedisFleetStore:
    def __init__(
        self, redis: Redis, settings: Settings, now: Callable[[], float] = time.time
    ) -> None:
        self._redis, self._settings, self._now = redis, settings, now
        self._change = redis.register_script(_CHANGE)
        self._loaded: tuple[bytes | None, Fleet] | None = None

    def load(self) -> Fleet:
        """The fleet now. An area that has not changed is the same object as last time."""
        version = self._redis.get(_VERSION)
        if self._loaded is None or self._loaded[0] != version:
            before = self._loaded[1].areas if self._loaded else {}
            areas = self._areas(FleetChange())
            for id, area in areas.items():
                old = before.get(id)
                if old and (old.nodes, old.chargers) == (area.nodes, area.chargers):
                    areas[id] = old
            former = {id.decode(): a.decode() for id, a in self._redis.hgetall(_FORMER).items()}
            self._loaded = version, Fleet(areas, {c: a for c, a in former.items() if a in areas})
        return self._loaded[1]

    def change(self, change: FleetChange, *, dry_run: bool = False) -> list[Review]:
        """Make the whole change or none of it. Returns a review of each area that it touches.

        Raises `InputError` if the result is no tree, or breaks the safety rule.
        """
        self._refuse_config_file_members(change)
        while True:
            version, before = self._redis.get(_VERSION), self.load()
            after = Fleet(self._areas(change))
            leaving = {
                charger: area
                for charger, area in before.area_of.items()
                if charger not in after.area_of or after.area_of[charger].id != area.id
            }
            removed = {id: before.area_of[id] for id, how in change.removals.items() if how}
            self._refuse_plugged_in(leaving | removed)
            reviews = [
                review(area)
                for id, area in after.areas.items()
                if id not in before.areas
                or (area.nodes, area.chargers)
                != (before.areas[id].nodes, before.areas[id].chargers)
            ]
            if dry_run or self._write(change, leaving, version):
                return reviews

    def put_charger(self, charger: Charger) -> None:
        self.change(FleetChange(chargers=[charger]))

    def is_stored(self, charger: str) -> bool:
        """Whether it was added while running, and so can be changed while running."""
        declared = any(each.id == charger for each in self._settings.chargers)
        return not declared and bool(self._redis.hexists(_CHARGERS, charger))

    def admit_unplaced(self, charger: str, connectors: int = 1) -> None:
        """Put a charger of unknown rating on the first area, as a sandbox does."""
        while not any(each.id == charger for each in self._settings.chargers):
            version, fleet = self._redis.get(_VERSION), self.load()
            area = fleet.area_of.get(charger) or next(iter(fleet.areas.values()))
            known = area.chargers.get(charger)
            if known and known.connectors >= connectors:
                return
            admitted = known or Charger(id=charger, node=area.id, max_kw=22.08)
            admitted = admitted.model_copy(update={"connectors": connectors})
            if self._write(FleetChange(chargers=[admitted]), {}, version):
                # Ours is the only change since `version`, so the fleet need not be read again.
                grown = replace(area, chargers=area.chargers | {charger: admitted})
                after = replace(fleet, areas=fleet.areas | {area.id: grown})
                self._loaded = b"%d" % (int(version or 0) + 1), after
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

    def _areas(self, change: FleetChange) -> dict[str, Area]:
        """Where an id is in both the config file and the store, the file wins."""
        settings = self._settings
        stored_nodes = map(Node.model_validate_json, sorted(self._redis.hvals(_NODES)))
        nodes = {node.id: node for node in (*settings.nodes, *stored_nodes, *settings.nodes)}
        nodes |= {node.id: node for node in change.nodes}
        stored = map(Charger.model_validate_json, sorted(self._redis.hvals(_CHARGERS)))
        chargers = {each.id: each for each in (*settings.chargers, *stored, *settings.chargers)}
        chargers |= {charger.id: charger for charger in change.chargers}
        removals = {id.decode(): how.decode() for id, how in self._redis.hgetall(_REMOVED).items()}
        for id, how in (removals | dict(change.removals)).items():
            if id in chargers:
                chargers[id] = chargers[id].model_copy(update={"removal": how})
        return build_areas(
            (node for id, node in nodes.items() if id not in change.retired_nodes),
            (charger for id, charger in chargers.items() if id not in change.retired_chargers),
            settings.timezone,
        )

    def _refuse_config_file_members(self, change: FleetChange) -> None:
        settings = self._settings
        for kind, declared, put, retired in (
            ("node", settings.nodes, change.nodes, change.retired_nodes),
            ("charger", settings.chargers, change.chargers, change.retired_chargers),
        ):
            touched = {each.id for each in put} | set(retired)
            if both := sorted(touched & {each.id for each in declared}):
                raise InputError(f"{kind} {both[0]!r} is in the config file; change it there")
        portfolios = {None, *(portfolio.id for portfolio in settings.portfolios)}
        for node in change.nodes:
            if node.portfolio not in portfolios or (node.portfolio and node.parent):
                raise InputError(
                    f"node {node.id!r}: only an area names a portfolio, and a known one"
                )
            if node.lends:
                raise InputError(
                    f"node {node.id!r} lends, so it and its meter go in the config file"
                )

    def _refuse_plugged_in(self, leaving: dict[str, Area]) -> None:
        for area in {area.id for area in leaving.values()}:
            live = RedisLiveArea(self._redis, area)
            live.refresh()
            for session in live.sessions:
                heard = live.connectors[connector_id(session.charger, session.connector)].heard
                gone = heard.status is not None and heard.status.state == "offline"
                if session.charger in leaving and not gone and not self._is_silent(heard):
                    raise InputError(
                        f"a car is plugged in at {session.charger!r}; try again when its session "
                        "has ended"
                    )

    def _is_silent(self, heard: Heard) -> bool:
        """A broken charger never ends its last session, and must not block its own replacement."""
        silent_s = self._now() - (heard.presence or (0.0,))[0]
        return silent_s > self._settings.control.command_lifetime_s

    def _write(self, change: FleetChange, leaving: dict[str, Area], version: bytes | None) -> bool:
        """False if somebody else has changed the fleet since `version`."""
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
        arguments = [version or b"", *(cell for row in rows for cell in row)]
        if not self._change([_VERSION, _NODES, _CHARGERS, _FORMER, _REMOVED], arguments):
            return False
        if change.chargers:
            self._redis.zrem(_WAITING, *(charger.id for charger in change.chargers))
        return True
