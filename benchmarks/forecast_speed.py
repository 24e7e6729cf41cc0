"""How the forecaster's CPU time grows with a synthetic fleet, against a real Redis.

python benchmarks/forecast_speed.py
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from wattherd.cli.output import print_table
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, from_iso
from wattherd.local import servers
from wattherd.runtime.clock import SteppedClock
from wattherd.runtime.service import Context
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.store import LiveStore
from wattherd_forecaster.service import Forecaster

NOW = from_iso("2025-11-19T10:00Z")
DAYS = 28


def history(cars, rng):
    """Each car charges on half of the evenings."""
    day, car = np.nonzero(rng.random((DAYS, cars)) < 0.5)
    arrival = NOW - (day + 1) * DAY + rng.normal(8, 2, len(day)) * HOUR
    departure = arrival + rng.uniform(8, 14, len(day)) * HOUR
    return Sessions.of(arrival, departure, rng.gamma(3, 4, len(day)), user=car.astype(str))


def measure(redis, areas, cars):
    """CPU seconds until every area has a forecast, and for one step with nothing new."""
    redis.flushall()
    rng, names = np.random.default_rng(0), [f"area-{number}" for number in range(areas)]
    for name in names:
        RedisHistoryStore(redis).put(name, history(cars, rng))
    settings = Settings(nodes=[{"id": name} for name in names])
    service = Forecaster(
        Context(LiveStore(redis, settings), SteppedClock(NOW), lambda message: None)
    )
    started = time.process_time()
    while service.step(NOW, []):
        pass
    made = time.process_time()
    for step in range(24):
        assert not service.step(NOW + 300 * step, [])
    return made - started, (time.process_time() - made) / 24


def main():
    rows, first_s = [], None
    with (
        tempfile.TemporaryDirectory() as folder,
        servers.redis(Path(folder), durable=False) as server,
        connect(server.url) as redis,
    ):
        measure(redis, 1, 10)
        for areas, cars in ((1, 100), (1, 1000), (1, 10_000), (5000, 1)):
            make_s, idle_s = measure(redis, areas, cars)
            first_s = first_s or make_s
            times = f"{make_s:.3f}", f"{make_s / first_s:.1f}×", f"{idle_s * 1e3:.1f}"
            rows.append((f"{areas:,}", f"{areas * cars:,}", *times))
    print_table(("Areas", "Cars", "Forecast, s", "Of the first", "Idle step, ms"), rows, left=0)


if __name__ == "__main__":
    main()
