"""A `Series` as a sorted set of "start end value", scored by start."""

import numpy as np
from redis import Redis

from wattherd.domain.series import Series
from wattherd.domain.time import DAY

LONGEST_INTERVAL_S = 2 * DAY


def put_series(redis: Redis, key: str, series: Series, version_key: str) -> bool:
    """Store intervals in place of those that they overlap. False if nothing was new."""
    if not len(series):
        return False
    held = get_series(redis, key, series.start[0], series.end[-1])
    held_rows, rows = _rows(held), _rows(series)
    if rows.keys() <= held_rows.keys():
        return False
    after = np.minimum(np.searchsorted(series.end, held.start, "right"), len(series) - 1)
    overlapped = series.start[after] < held.end
    stale = [row for row, gone in zip(held_rows, overlapped, strict=True) if gone]
    with redis.pipeline() as transaction:
        if stale:
            transaction.zrem(key, *stale)
        transaction.zadd(key, rows).incr(version_key).execute()
    return True


def get_series(redis: Redis, key: str, start: float = -np.inf, end: float = np.inf) -> Series:
    """The intervals that overlap `start` to `end`."""
    rows = redis.zrangebyscore(key, float(start) - LONGEST_INTERVAL_S, float(end))
    table = np.array([row.split() for row in rows], dtype=np.float64).reshape(-1, 3)
    return Series(table[:, 0], table[:, 1], table[:, 2]).between(start, end)


def _rows(series: Series) -> dict[str, float]:
    columns = (series.start.tolist(), series.end.tolist(), series.value.tolist())
    return {f"{s:.0f} {e:.0f} {float(value)!r}": s for s, e, value in zip(*columns, strict=True)}
