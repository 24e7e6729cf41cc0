"""Each area's charging power, or its plan, over the last days. Nothing here is billed."""

from collections.abc import Mapping, Sequence

import numpy as np
from redis import Redis

from wattherd.domain.arrays import Floats
from wattherd.domain.time import DAY, QUARTER_HOUR, Slots
from wattherd.storage.redis.keys import area_key

KEEP_S = 3 * DAY


class RedisLoadStore:
    def __init__(self, redis: Redis, name: str = "load-history") -> None:
        self._redis, self._name = redis, name

    def put(self, start: float, mean_kw: Mapping[str, float]) -> None:
        """For the quarter-hour from `start`, by area."""
        with self._redis.pipeline(transaction=False) as writes:
            for area, kw in mean_kw.items():
                key = area_key(area, self._name)
                writes.zremrangebyscore(key, start, start)
                writes.zadd(key, {f"{start:.0f} {kw:.3f}": start})
                writes.zremrangebyscore(key, "-inf", start - KEEP_S)
            writes.execute()

    def get(self, areas: Sequence[str], slots: Slots) -> Floats:
        """Area × quarter-hour; NaN where the console was not running."""
        with self._redis.pipeline(transaction=False) as reads:
            for area in areas:
                reads.zrangebyscore(area_key(area, self._name), slots.start, slots.end - 1)
            found = reads.execute()
        table = np.full((len(areas), slots.count), np.nan)
        for row, members in zip(table, found, strict=True):
            start, kw = np.array(b" ".join(members).split(), np.float64).reshape(-1, 2).T
            row[((start - slots.start) // QUARTER_HOUR).astype(int)] = kw
        return table
