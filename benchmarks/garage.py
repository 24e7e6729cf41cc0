"""Winter nights in the example garage, against a per-phase LP with perfect foresight.

    python -m benchmarks.garage [--step SECONDS] [SEED...]

The drivers and the building are synthetic. The services share this process, on the stepped clock.
A night takes about a CPU minute. It exits 1 on a breach, or on a night under 98% of the LP.
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support import example_garage
from tests.support.loop import Loop
from wattherd.domain.settings import Settings
from wattherd.files.write import write_sessions
from wattherd.local import servers
from wattherd.simulation.demo.play import STEP_S, STEPPED_CONTROL
from wattherd.simulation.meters import SimulatedMeters
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.meters import RedisBaseLoadStore

SERVICES = ("simulator", "ingest", "forecaster", "optimizer", "dispatcher")
TARGET = 0.98
USUAL_CONTROL_UP_TO_S = 60


def play(cars, step_s, folder):
    write_sessions(folder / "night.csv", cars)
    table = example_garage.SETTINGS.model_dump(exclude_unset=True) | {
        "servers": {"state_dir": folder},
        "simulator": {"sessions": folder / "night.csv"},
        "clock": {"kind": "stepped"},
        "control": STEPPED_CONTROL if step_s > USUAL_CONTROL_UP_TO_S else {},
    }
    with servers.redis(folder / "redis", durable=False) as server, connect(server.url) as redis:
        sessions, load_kw = example_garage.past_weeks()
        RedisHistoryStore(redis).put("main", sessions)
        RedisBaseLoadStore(redis).put("main", "main", load_kw)
        loop = Loop(redis, Settings.model_validate(table), example_garage.START, *SERVICES)
        loop.step()
        loop.run(cars.departure.max() + 2 * step_s - example_garage.START, step_s)
        failures = loop.metric("optimizer", "wattherd_plan_failures_total")
        loop.stop("simulator")
    return SimulatedMeters.read(folder), failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(3, 9))
    parser.add_argument("--step", type=int, choices=[30, 60, 300], default=STEP_S)
    arguments = parser.parse_args()
    print("Seed  Cars  Asked kWh  LP kWh  Delivered  Over the fuse kWh  Failed plans")
    met = True
    for seed in arguments.seeds:
        cars = example_garage.evening(example_garage.NIGHT, seed)
        with TemporaryDirectory() as folder:
            meters, failures = play(cars, arguments.step, Path(folder))
        bound_kwh = example_garage.perfect_foresight_kwh(cars)
        share = sum(meters.session_kwh.values()) / bound_kwh
        met &= share >= TARGET and not meters.exceeded_kwh
        print(
            f"{seed:4}  {len(cars):4}  {cars.energy_kwh.sum():9.0f}  {bound_kwh:6.0f}  {share:9.1%}"
            f"  {meters.exceeded_kwh:17.3f}  {failures:12.0f}",
            flush=True,
        )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
