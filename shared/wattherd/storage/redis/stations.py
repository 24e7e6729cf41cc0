"""What the gateways know of each OCPP charger, and which of them holds its connection."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from redis import Redis

from wattherd.domain.ids import escape
from wattherd.domain.stations import StationRecord, StoredStation
from wattherd.domain.time import DAY, from_iso
from wattherd.domain.transactions import Transaction
from wattherd.messaging.payloads import Command
from wattherd.storage.redis.keys import fleet_key
from wattherd.storage.redis.replication import replicated
from wattherd.storage.redis.transactions import open_key

MAX_NOTES = 200
KEEP_NOTES_DAYS = 90
_REFUSALS = fleet_key("ocpp", "refusals")
_ORPHANS = fleet_key("ocpp", "orphans")
MAX_ORPHANS = 10_000

_SAVE = """
if redis.call('HGET', KEYS[1], 'holder') ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], 'record', ARGV[2])
if ARGV[3] == '1' then redis.call('HDEL', KEYS[1], 'holder') end
for i = 4, #ARGV, 2 do
  if redis.call('HEXISTS', KEYS[2], ARGV[i]) == 1 then
    redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1])
  end
end
return 1
"""
_KEEP_NEWEST = """
for i, key in ipairs(KEYS) do
  local connector, ranked = ARGV[2 * i - 1], ARGV[2 * i]
  if ranked:sub(1, 32) > (redis.call('HGET', key, connector) or ''):sub(1, 32) then
    redis.call('HSET', key, connector, ranked)
  end
end
"""


class RedisStationStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._save = redis.register_script(_SAVE)
        self._keep_newest = redis.register_script(_KEEP_NEWEST)

    def claim(self, charger: str, holder: str) -> StoredStation:
        """Take the charger over. Returns what was there before."""
        key = _key("station", charger)
        with self._redis.pipeline() as transaction:
            transaction.hmget(key, "holder", "record").hset(key, "holder", holder)
            return _stored(*transaction.hdel(_REFUSALS, charger).execute()[0])

    def reclaim(self, charger: str, holder: str) -> None:
        """For a connection made while the store was away, unless another gateway has it by now."""
        found = self.get([charger])[0].holder
        if found is None or found.partition(":")[0] == holder.partition(":")[0]:
            self.claim(charger, holder)

    def get(self, chargers: Sequence[str]) -> list[StoredStation]:
        with self._redis.pipeline(transaction=False) as reads:
            for charger in chargers:
                reads.hmget(_key("station", charger), "holder", "record")
            return [_stored(*fields) for fields in reads.execute()]

    def save(
        self,
        charger: str,
        holder: str,
        record: StationRecord,
        transactions: Iterable[Transaction],
        release: bool = False,
    ) -> bool:
        """False, with nothing saved, if a newer connection holds the charger."""
        arguments = [holder, record.model_dump_json(), int(release)]
        arguments += [part for t in transactions for part in (t.id, t.model_dump_json())]
        return bool(self._save([_key("station", charger), open_key(charger)], arguments))

    def forget(self, charger: str) -> None:
        """Its transactions stay, in case it is admitted again and delivers their stops."""
        self._redis.delete(*(_key(kind, charger) for kind in ("station", "commands", "notes")))
        self._redis.hdel(_REFUSALS, charger)

    def keep_commands(self, commands: Sequence[tuple[str, Command]]) -> None:
        """Keep the newest for each connector, for whichever gateway its charger reaches next."""
        arguments: list[int | str] = []
        for _, c in commands:
            arguments += [c.connector, f"{c.epoch:016d}{c.seq:016d}{c.model_dump_json()}"]
        if commands:
            keys = [_key("commands", charger) for charger, _ in commands]
            with replicated(self._redis, keys[0]):
                self._keep_newest(keys, arguments)

    def commands(self, charger: str) -> list[Command]:
        ranked = self._redis.hvals(_key("commands", charger))
        return [Command.model_validate_json(text[32:]) for text in ranked]

    def add_notes(self, notes: Iterable[tuple[str, dict[str, Any]]]) -> None:
        newest = {}
        with self._redis.pipeline(transaction=False) as writes:
            for charger, note in notes:
                newest[charger] = from_iso(note["at"])
                writes.lpush(_key("notes", charger), json.dumps(note))
                writes.ltrim(_key("notes", charger), 0, MAX_NOTES - 1)
            writes.execute()
        for charger, at in newest.items():
            since = at - KEEP_NOTES_DAYS * DAY
            if old := sum(from_iso(note["at"]) < since for note in self.notes(charger)):
                self._redis.ltrim(_key("notes", charger), 0, -old - 1)

    def notes(self, charger: str) -> list[dict[str, Any]]:
        """Its latest flags, newest first."""
        return [json.loads(text) for text in self._redis.lrange(_key("notes", charger), 0, -1)]

    def add_orphan(self, charger: str, stop: dict[str, Any]) -> None:
        text = json.dumps({"charger": charger, **stop})
        with replicated(self._redis, _ORPHANS), self._redis.pipeline() as transaction:
            transaction.lrem(_ORPHANS, 0, text).lpush(_ORPHANS, text)
            transaction.ltrim(_ORPHANS, 0, MAX_ORPHANS - 1).execute()

    def orphans(self) -> list[dict[str, Any]]:
        """Stops that fit no session, newest first."""
        return [json.loads(text) for text in self._redis.lrange(_ORPHANS, 0, -1)]

    def note_refusal(self, charger: str, reason: str) -> None:
        """Only for chargers of the fleet, which bounds the list."""
        self._redis.hset(_REFUSALS, charger, reason)

    def refusals(self) -> dict[str, str]:
        """Why each charger was last turned away, if it has not got in since."""
        return {id.decode(): why.decode() for id, why in self._redis.hgetall(_REFUSALS).items()}


def _key(kind: str, charger: str) -> str:
    return fleet_key("ocpp", kind, escape(charger))


def _stored(holder: bytes | None, record: bytes | None) -> StoredStation:
    parsed = StationRecord.model_validate_json(record) if record else StationRecord()
    return StoredStation(holder.decode() if holder else None, parsed)
