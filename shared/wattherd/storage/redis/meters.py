"""Building meters' newest readings, and each node's base load, past and forecast."""

from collections.abc import Mapping, Sequence

import numpy as np
from redis import Redis

from wattherd.domain.grid import Area, profile_at
from wattherd.domain.ids import escape
from wattherd.domain.series import Series
from wattherd.domain.settings.meters import Meter
from wattherd.domain.time import DAY
from wattherd.messaging.payloads import MeterReading
from wattherd.storage.redis.keys import area_key
from wattherd.storage.redis.series import get_series, put_series

KEEP_DAYS = 90


class RedisMeterStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, area: str, readings: Mapping[str, MeterReading]) -> None:
        """By meter. A reading that is older than the stored one is dropped."""
        held = self.newest(area)
        fresh = {
            meter: reading.model_dump_json(exclude_none=True)
            for meter, reading in readings.items()
            if meter not in held or (reading.at or 0.0) >= (held[meter].at or 0.0)
        }
        if fresh:
            self._redis.hset(area_key(area, "meters"), mapping=fresh)

    def newest(self, area: str) -> dict[str, MeterReading]:
        """By meter. Each has its time."""
        stored = self._redis.hgetall(area_key(area, "meters"))
        return {id.decode(): MeterReading.model_validate_json(text) for id, text in stored.items()}


class RedisBaseLoadStore:
    """In kW, for a node with all below it, net of its own generation and without our chargers."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def put(self, area: str, node: str, load_kw: Series) -> bool:
        """False if nothing was new."""
        return put_series(self._redis, _key(area, node), load_kw, _key(area, node, "version"))

    def get(self, area: str, node: str, start: float = -np.inf, end: float = np.inf) -> Series:
        return get_series(self._redis, _key(area, node), start, end)

    def version(self, area: str, node: str) -> int:
        return int(self._redis.get(_key(area, node, "version")) or 0)

    def put_forecast(self, area: str, node: str, load_kw: Series, now: float) -> None:
        """It also drops the past that no forecast looks at any more."""
        key = _key(area, node, "forecast")
        put_series(self._redis, key, load_kw, f"{key}:version")
        self._redis.zremrangebyscore(key, "-inf", now - DAY)
        self._redis.zremrangebyscore(_key(area, node), "-inf", now - KEEP_DAYS * DAY)

    def forecast(self, area: str, node: str) -> Series:
        return get_series(self._redis, _key(area, node, "forecast"))

    def forecasts_before_solar(self, area: Area, meters: Sequence[Meter]) -> dict[str, Series]:
        """By metered node. Meters see load net of solar, which the planner takes off by itself."""
        forecasts = {}
        for node in (meter.node for meter in meters if meter.node in area.nodes):
            if len(net := self.forecast(area.id, node)):
                below = (each for each in area.nodes.values() if node in area.path(each.id))
                solar_kw = sum(profile_at(n.solar_kw, net.start, area.timezone) for n in below)
                forecasts[node] = Series(net.start, net.end, net.value + solar_kw)
        return forecasts


def _key(area: str, node: str, *parts: str) -> str:
    return area_key(area, "base-load", escape(node), *parts)
