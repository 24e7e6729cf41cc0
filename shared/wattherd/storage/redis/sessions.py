"""Reads the sessions that `intake` wrote."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
from redis import Redis

from wattherd.app.sessions import Readings, SessionRecord
from wattherd.domain.drivers import IsTheirs
from wattherd.domain.ids import session_id, unescape
from wattherd.domain.needs import Request
from wattherd.domain.time import DAY
from wattherd.messaging.payloads import REPLAY_DAYS, Event
from wattherd.storage.redis.intake import NEXT_VERSION
from wattherd.storage.redis.keys import area_key

_FORGET = """
local prefix = ARGV[1]
local forgotten = {}
for i = 5, #ARGV do
  local session = ARGV[i]
  if tonumber(redis.call('ZSCORE', KEYS[1], session) or 0) <= tonumber(ARGV[2]) then
    redis.call('DEL', prefix .. 'session:' .. session, prefix .. 'readings:' .. session)
    redis.call('ZREM', KEYS[1], session)
    redis.call('ZREM', prefix .. 'open', session)
    redis.call('ZADD', prefix .. 'archived', ARGV[3], session)
    table.insert(forgotten, session)
  end
end
redis.call('ZREMRANGEBYSCORE', prefix .. 'archived', '-inf', ARGV[4])
return forgotten
"""
# Only if the field still holds what was read, since ingest goes on writing.
_REPLACE = """
if redis.call('HGET', KEYS[1], ARGV[1]) == ARGV[2] then
  redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
end
"""
_MARK_CHANGED = NEXT_VERSION + "redis.call('ZADD', KEYS[2], 'XX', version, ARGV[1])"


def parse_record(id: str, fields: Mapping[bytes, bytes]) -> SessionRecord:
    charger, _, connector = fields[b"connector"].decode().partition(":")
    events = {
        name: Event.model_validate_json(text)
        for name, text in fields.items()
        if name not in (b"connector", b"seen")
    }
    request = Request()
    for event in sorted(events.values(), key=lambda e: (e.type != "started", e.at, e.id)):
        if event.need:
            request = request.updated(event.need)
    started = events.get(b"started")
    arrival = started.at if started else float(fields[b"seen"])
    return SessionRecord(
        id, unescape(charger), int(connector), arrival, started, events.get(b"ended"), request
    )


class RedisSessionStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._forget = redis.register_script(_FORGET)

    def changed_since(self, area: str, version: int) -> tuple[int, list[str]]:
        """The version to ask from next, and the sessions changed after `version`. 0 gives all."""
        key = area_key(area, "changed", "sessions")
        changed = self._redis.zrangebyscore(key, f"({version}", "+inf", withscores=True)
        return int(changed[-1][1]) if changed else version, [id.decode() for id, _ in changed]

    def knows(self, area: str, id: str) -> bool:
        """Whether the session opened in this area, even if it has been archived since."""
        archived = self._redis.zscore(area_key(area, "archived"), id) is not None
        return archived or bool(self._redis.exists(area_key(area, "session", id)))

    def open_ids(self, area: str) -> list[str]:
        """Sessions with no `ended` event, including any that their charger has forgotten."""
        return [id.decode() for id in self._redis.zrange(area_key(area, "open"), 0, -1)]

    def records(self, area: str, ids: Sequence[str]) -> list[SessionRecord]:
        """Ids that are not in the store are left out."""
        found = zip(ids, self._hashes(area, "session", ids), strict=True)
        return [parse_record(id, fields) for id, fields in found if fields]

    def readings(self, area: str, ids: Sequence[str]) -> list[Readings]:
        return [_parse_readings(fields) for fields in self._hashes(area, "readings", ids)]

    def forget(self, area: str, ids: Sequence[str], version: int, now: float) -> list[str]:
        """Drop archived sessions, except those changed after `version`. Returns those dropped."""
        keys = [area_key(area, "changed", "sessions")]
        arguments = [area_key(area, ""), version, now, now - (REPLAY_DAYS + 1) * DAY, *ids]
        return [id.decode() for id in self._forget(keys, arguments)]

    def rename_user(self, area: str, id: str, user: str) -> None:
        key = area_key(area, "session", id)
        for field, text in self._redis.hgetall(key).items():
            if field not in (b"connector", b"seen"):
                self._put_user(key, field, text, user)
        keys = area_key(area, "version"), area_key(area, "changed", "sessions")
        self._redis.eval(_MARK_CHANGED, 2, *keys, id)

    def erase_from_connectors(self, area: str, is_theirs: IsTheirs) -> None:
        """Each connector keeps a copy of its newest event."""
        ids = self._redis.zrange(area_key(area, "changed", "connectors"), 0, -1)
        for id in map(bytes.decode, ids):
            key, charger = area_key(area, "connector", id), unescape(id.partition(":")[0])
            if text := self._redis.hget(key, "event"):
                event = Event.model_validate_json(text)
                if is_theirs(session_id(charger, event.session), event.user, event.at):
                    self._put_user(key, b"event", text, "")

    def _put_user(self, key: str, field: bytes, event: bytes, user: str) -> None:
        renamed = json.dumps(json.loads(event) | {"user": user}, separators=(",", ":"))
        self._redis.eval(_REPLACE, 1, key, field, event, renamed)

    def _hashes(self, area: str, kind: str, ids: Sequence[str]) -> list[dict[bytes, bytes]]:
        with self._redis.pipeline(transaction=False) as reads:
            for id in ids:
                reads.hgetall(area_key(area, kind, id))
            return list(reads.execute())


def _parse_readings(fields: dict[bytes, bytes]) -> Readings:
    text = b" ".join(at + b" " + registers for at, registers in fields.items())
    table = np.array(text.replace(b"None", b"nan").split(), dtype=np.float64).reshape(-1, 3)
    table = table[np.argsort(table[:, 0])]
    return Readings(table[:, 0], table[:, 1], table[:, 2])
