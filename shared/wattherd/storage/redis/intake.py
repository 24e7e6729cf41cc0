"""Writes what chargers say. Each write is idempotent, and their order does not matter.

Per area:
  connector:<id>  hash: the newest `event`, `telemetry`, `status`, `ack` and `refusal`; the
                  `session` named last, whose record a reader will probably need; and what the
                  dispatcher has `observed` of the car
  session:<id>    hash: `connector`, `seen`, `started`, `ended`, and one `need:<id>` a request
  readings:<id>   hash: instant → "import export" registers
  open            the sessions that have not ended, by first sight
  changed:connectors, changed:sessions   by the value of `version` at their last change
  archived        sessions that have left the store, so that a replay is not booked again
"""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from pydantic_core import to_json
from redis import Redis, exceptions

from wattherd.domain.ids import connector_id, session_id
from wattherd.messaging.payloads import (
    CLOCK_TOLERANCE_S,
    Ack,
    ChargerMessage,
    Event,
    Status,
)
from wattherd.storage.redis.keys import area_key, fleet_key
from wattherd.storage.redis.replication import replicated

# At least the Unix time in ms. A reader may have seen a version that a failover then lost, and
# would pass over the next change if that got the same.
NEXT_VERSION = """
local time = redis.call('TIME')
local now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
local version = string.format('%d', math.max((redis.call('GET', KEYS[1]) or 0) + 1, now_ms))
redis.call('SET', KEYS[1], version)
"""
_WRITE = f"""{NEXT_VERSION}
local prefix = ARGV[1]
for _, w in ipairs(cjson.decode(ARGV[2])) do
  local connector, slot, rank, body, session, at, reading, fact = unpack(w)
  local archived = session ~= '' and redis.call('ZSCORE', prefix .. 'archived', session)
  if not archived then
    local state = prefix .. 'connector:' .. connector
    if slot ~= '' and rank >= (redis.call('HGET', state, slot .. ':rank') or '') then
      if session == '' then
        redis.call('HSET', state, slot, body, slot .. ':rank', rank)
      else
        redis.call('HSET', state, slot, body, slot .. ':rank', rank, 'session', session)
      end
    end
    redis.call('ZADD', prefix .. 'changed:connectors', version, connector)
    if session ~= '' then
      local record = prefix .. 'session:' .. session
      if redis.call('HSETNX', record, 'connector', connector) == 1 then
        redis.call('HSET', record, 'seen', at)
        redis.call('ZADD', prefix .. 'open', at, session)
      end
      local fresh = fact == '' or redis.call('HSETNX', record, fact, body) == 1
      -- An end with no register gives way to one that has it.
      if not fresh and fact == 'ended' and reading ~= ''
          and type(cjson.decode(redis.call('HGET', record, fact)).meter_kwh) ~= 'number' then
        fresh = redis.call('HSET', record, fact, body)
      end
      if fresh and reading ~= '' then
        -- An event's register outranks a sample's from the same instant, in either order.
        redis.call(fact == '' and 'HSETNX' or 'HSET', prefix .. 'readings:' .. session, at, reading)
      end
      if fact == 'ended' then redis.call('ZREM', prefix .. 'open', session) end
      redis.call('ZADD', prefix .. 'changed:sessions', version, session)
    end
  end
end
"""
_WRITE_SHA = hashlib.sha1(_WRITE.encode()).hexdigest()
_BROKER_SESSIONS = fleet_key("ingest-mailboxes")

Write = tuple[str, str, str, str, str, str, str, str]


@dataclass
class Batch:
    """Messages on their way into one area."""

    writes: list[Write] = field(default_factory=list)
    events: int = 0
    routine: int = 0
    """Meter readings, and idle connectors' signs of life."""

    def add(
        self, charger: str, message: ChargerMessage, now: float, text: str | None = None
    ) -> None:
        """`text` is the message's JSON, if the caller already has it."""
        connector = connector_id(charger, message.connector)
        if not isinstance(message, Ack) and message.at > now + CLOCK_TOLERANCE_S:
            # A stamp from the future would make every later message look old.
            message, text = message.model_copy(update={"at": now}), None
        body = text or message.model_dump_json(exclude_unset=True)
        if isinstance(message, Ack):
            slot = "ack" if message.accepted else "refusal"
            rank = f"{message.epoch:016d}{message.seq:016d}"
            self.writes.append((connector, slot, rank, body, "", "", "", ""))
            return
        rank = f"{message.at:015.3f}"
        if isinstance(message, Status):
            self.routine += message.state == "idle"
            self.writes.append((connector, "status", rank, body, "", "", "", ""))
            return
        slot, fact = "telemetry", ""
        if isinstance(message, Event):
            self.events += 1
            is_need = message.type == "need"
            slot, fact = ("", f"need:{message.id}") if is_need else ("event", message.type)
            # One session may start in the instant that another ends.
            rank += "1" if message.type == "started" else "0"
        else:
            self.routine += 1
        reading = "" if message.meter_kwh is None else f"{message.meter_kwh} {message.export_kwh}"
        session = session_id(charger, message.session)
        at = f"{message.at:.3f}"
        self.writes.append((connector, slot, rank, body, session, at, reading, fact))


class RedisIntakeStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def write(self, batches: Mapping[str, Batch]) -> None:
        """By area."""
        with replicated(self._redis, *map(area_key, batches)):
            try:
                self._write(batches)
            except exceptions.NoScriptError:
                self._redis.script_load(_WRITE)
                self._write(batches)

    def note_broker_sessions(self, names: Collection[str]) -> set[str]:
        """Returns the names of all the persistent sessions that ingest has ever opened."""
        if names:
            self._redis.sadd(_BROKER_SESSIONS, *names)
        return {name.decode() for name in self._redis.smembers(_BROKER_SESSIONS)}

    def _write(self, batches: Mapping[str, Batch]) -> None:
        """In one round trip to each node, and so with one sync of its disk."""
        with self._redis.pipeline(transaction=False) as writes:
            for area, batch in batches.items():
                prefix = area_key(area, "")
                writes.evalsha(_WRITE_SHA, 1, prefix + "version", prefix, to_json(batch.writes))
            writes.execute()

    def put(self, area: str, charger: str, messages: Sequence[ChargerMessage], now: float) -> None:
        batch = Batch()
        for message in messages:
            batch.add(charger, message, now)
        self.write({area: batch})
