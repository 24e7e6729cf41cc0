"""Grid operators' events and their reports.

Per area: the hashes `events` and `events:reports`, and the sorted sets `events:ends` and
`events:due` (when each is next reported on). An event's limits are in `LimitStore`'s keys.
"""

from collections.abc import Iterable, Sequence
from math import inf

from redis import Redis

from wattherd.domain.grid import TemporaryLimit
from wattherd.domain.grid_events import EventRecord, NodePrice
from wattherd.domain.time import DAY
from wattherd.settlement.demand_response import EventReport, ReportLine, prices_in_force
from wattherd.storage.redis.keys import area_key
from wattherd.storage.redis.limits import event_limits_key
from wattherd.storage.redis.replication import replicated

KEEP_DAYS = 400

_PUT = """
local id, held = ARGV[1], redis.call('HGET', KEYS[1], ARGV[1])
if (held and cjson.decode(held).event.revision or -1) ~= tonumber(ARGV[2]) then return 0 end
redis.call('HSET', KEYS[1], id, ARGV[3])
redis.call('ZADD', KEYS[2], ARGV[4], id)
redis.call('ZADD', KEYS[3], ARGV[5], id)
for _, limit in ipairs(redis.call('ZRANGE', KEYS[4], 0, -1)) do
  if cjson.decode(limit).id == id then redis.call('ZREM', KEYS[4], limit) end
end
for i = 6, #ARGV, 2 do redis.call('ZADD', KEYS[4], ARGV[i], ARGV[i + 1]) end
return 1
"""
# A revision that came meanwhile has set a time of its own, which must stand.
_REPORTED = """
if ARGV[3] ~= '' then redis.call('HSET', KEYS[3], ARGV[1], ARGV[3]) end
local held = redis.call('HGET', KEYS[1], ARGV[1])
if held and cjson.decode(held).event.revision ~= tonumber(ARGV[2]) then return end
if ARGV[4] == '' then redis.call('ZREM', KEYS[2], ARGV[1])
else redis.call('ZADD', KEYS[2], ARGV[4], ARGV[1]) end
"""


class RedisGridEventStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._put, self._reported = redis.register_script(_PUT), redis.register_script(_REPORTED)

    def get(self, area: str, id: str) -> EventRecord | None:
        # A repeat is receipted for what is found here, with no write.
        with replicated(self._redis, _key(area)):
            return next(iter(self._records(area, [id])), None)

    def put(
        self,
        record: EventRecord,
        replaces: EventRecord | None,
        limits: Iterable[tuple[float, TemporaryLimit]],
        report_at: float,
    ) -> bool:
        """Store a revision and its limits, each with the instant from which it is firm.

        False if somebody else has stored one since `replaces` was read.
        """
        area = record.area
        keys = [_key(area), _key(area, "ends"), _key(area, "due"), event_limits_key(area)]
        before = replaces.event.revision if replaces else -1
        rows = (cell for firm_at, limit in limits for cell in (firm_at, limit.model_dump_json()))
        text = record.model_dump_json(exclude_none=True)
        with replicated(self._redis, _key(area)):
            return bool(
                self._put(keys, [record.event.id, before, text, record.end, report_at, *rows])
            )

    def between(self, area: str, start: float = -inf, end: float = inf) -> list[EventRecord]:
        """The events that overlap this time, by their ends."""
        records = self._records(area, self._ending_from(area, start))
        return [record for record in records if record.start < end]

    def prices(self, area: str, now: float) -> list[NodePrice]:
        """What events make energy cost from now on."""
        by_event = prices_in_force(self.between(area, now)).values()
        return [price for prices in by_event for price in prices if price.period.end > now]

    def due(self, areas: Sequence[str], now: float) -> list[EventRecord]:
        """The events whose report should be drawn up."""
        with self._redis.pipeline(transaction=False) as reads:
            for area in areas:
                reads.zrangebyscore(_key(area, "due"), "-inf", now)
            found = zip(areas, reads.execute(), strict=True)
        return [record for area, ids in found for record in self._records(area, ids)]

    def put_report(
        self, record: EventRecord, report: EventReport | None, again_at: float | None
    ) -> None:
        area, event = record.area, record.event
        self._reported(
            [_key(area), _key(area, "due"), _key(area, "reports")],
            [event.id, event.revision, report.model_dump_json() if report else "", again_at or ""],
        )

    def report(self, area: str, id: str) -> EventReport | None:
        stored = self._redis.hget(_key(area, "reports"), id)
        return None if stored is None else EventReport.model_validate_json(stored)

    def lines(self, areas: Iterable[str], start: float, end: float) -> list[ReportLine]:
        """What all reports say about this time."""
        reports = (self.report(a, id) for a in areas for id in self._ending_from(a, start))
        every = (line for report in reports if report for line in report.lines)
        return [line for line in every if line.start < end and line.end > start]

    def trim(self, area: str, now: float) -> None:
        if old := self._redis.zrangebyscore(_key(area, "ends"), "-inf", now - KEEP_DAYS * DAY):
            with self._redis.pipeline() as transaction:
                transaction.hdel(_key(area), *old).hdel(_key(area, "reports"), *old)
                transaction.zrem(_key(area, "ends"), *old).zrem(_key(area, "due"), *old).execute()

    def _ending_from(self, area: str, instant: float) -> list[str]:
        return [id.decode() for id in self._redis.zrangebyscore(_key(area, "ends"), instant, inf)]

    def _records(self, area: str, ids: Sequence[str | bytes]) -> list[EventRecord]:
        stored = self._redis.hmget(_key(area), ids) if ids else []
        return [EventRecord.model_validate_json(text) for text in stored if text]


def _key(area: str, *parts: str) -> str:
    return area_key(area, "events", *parts)
