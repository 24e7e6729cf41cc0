"""Temporary limits on an area's nodes."""

from collections.abc import Iterable

from redis import Redis

from wattherd.domain.grid import TemporaryLimit
from wattherd.domain.time import QUARTER_HOUR, Slots
from wattherd.storage.redis.keys import area_key
from wattherd.storage.redis.leases import Leases
from wattherd.storage.redis.load_history import KEEP_S
from wattherd.storage.redis.replication import replicated

# By content, since a limit may be renewed under its id between our read and this.
_DROP = """
for i = 1, #ARGV, 2 do
  if redis.call('HGET', KEYS[1], ARGV[i]) == ARGV[i + 1] then
    redis.call('HDEL', KEYS[1], ARGV[i])
  end
end
"""


def event_limits_key(area: str) -> str:
    """A sorted set of limits, each scored by the instant from which it is firm."""
    return area_key(area, "limits", "events")


def limits_key(area: str) -> str:
    return area_key(area, "limits")


class RedisLimitStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._drop = redis.register_script(_DROP)

    def put(self, area: str, limit: TemporaryLimit) -> None:
        """Add a limit, or replace the one with its id."""
        with replicated(self._redis, limits_key(area)):
            self._redis.hset(limits_key(area), limit.id, limit.model_dump_json())

    def put_fenced(self, area: str, limit: TemporaryLimit, leases: Leases) -> bool:
        """False, and nothing is written, if the area is no longer ours."""
        return leases.write(area, limits_key(area), {limit.id: limit.model_dump_json()})

    def remove(self, area: str, *ids: str) -> bool:
        with replicated(self._redis, limits_key(area)):
            return bool(ids and self._redis.hdel(limits_key(area), *ids))

    def is_own(self, area: str, id: str) -> bool:
        """False for a limit that a grid operator's event has set."""
        return bool(self._redis.hexists(limits_key(area), id))

    def note_in_force(self, area: str, start: float, limits: Iterable[TemporaryLimit]) -> None:
        """These limited the whole area in the quarter-hour from `start`. Only the chart asks."""
        key = area_key(area, "limit-history")
        self._redis.zadd(key, {f"{start:.0f} {x.limit_kw} {x.whole_load:d}": start for x in limits})
        self._redis.zremrangebyscore(key, "-inf", start - KEEP_S)

    def past(self, area: str, slots: Slots) -> list[TemporaryLimit]:
        """Those that were noted, each for its quarter-hour."""
        noted = self._redis.zrangebyscore(
            area_key(area, "limit-history"), slots.start, slots.end - 1
        )
        return [
            TemporaryLimit(
                id="past",
                node=area,
                start=start,
                end=start + QUARTER_HOUR,
                limit_kw=kw,
                whole_load=bool(whole),
            )
            for start, kw, whole in (map(float, member.split()) for member in noted)
        ]

    def get(self, area: str, now: float, *, firm_only: bool = False) -> list[TemporaryLimit]:
        """The limits that have not ended, with those of grid operators' events.

        An event's limit is firm only from some hours before it starts, so that one that is far
        ahead does not lower the fallbacks for days. Limits that have ended are dropped.
        """
        with self._redis.pipeline(transaction=False) as reads:
            reads.hvals(limits_key(area))
            reads.zrangebyscore(event_limits_key(area), "-inf", now if firm_only else "+inf")
            own, of_events = reads.execute()
        stored = {
            text: TemporaryLimit.model_validate_json(text) for text in sorted(own + of_events)
        }
        if ended := [text for text in own if stored[text].end <= now]:
            self._drop([limits_key(area)], [x for text in ended for x in (stored[text].id, text)])
        if ended := [text for text in of_events if stored[text].end <= now]:
            self._redis.zrem(event_limits_key(area), *ended)
        return [limit for limit in stored.values() if limit.end > now]
