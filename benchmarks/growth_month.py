"""Five simulated weeks with every service: what grows, and whether it ever stops.

    python -m benchmarks.growth_month [--chargers 8] [--weeks 5] [--processes]

Synthetic drivers and prices, on a clock that steps an hour at a time. The baseline is the
second week, by when the ledger has begun to archive. Then the clock jumps past the longest time
for which anything is kept, and whatever grew in Redis must have shrunk, or the script fails.

By default all but the gateway share this process, and each one's objects are weighed, which shows
a leak of a few kilobytes. With --processes each is a process, chargers speak OCPP too, and
resident memory is read.
"""

import argparse
import gc
import json
import re
import sys
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from types import FunctionType, ModuleType

import numpy as np
import psutil

from tests.services.loop import Loop
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, from_iso
from wattherd.runtime.config import write_settings
from wattherd.runtime.demo import IN_TURN
from wattherd.runtime.launcher import launch
from wattherd.runtime.service import service_names
from wattherd.runtime.stepping import Conductor
from wattherd.runtime.store import prices
from wattherd.runtime.store.connection import connect

START = from_iso("2026-01-05T00:00:00Z")
SERVICES = [*IN_TURN, *(name for name in service_names() if name not in IN_TURN)]
GROWTH, NOISE_BYTES = 1.25, 4096


def month_settings(folder, chargers, protocol):
    return Settings(
        servers={"state_dir": folder / "state", "admit_any_charger": True},
        simulator={"protocol": protocol},
        clock={"kind": "stepped", "start": START},
        control={"renew_before_s": 3610, "start_wait_s": 7500, "command_lifetime_s": 7500},
        nodes=[{"id": area, "limit_kw": 3 * chargers} for area in ("north", "south")],
        chargers=[{"id": f"box-{n}", "node": ("north", "south")[n % 2]} for n in range(chargers)],
    )


def weight(root, *shared):
    """The bytes of every object that `root` holds, code aside."""
    seen, waiting, total = set(map(id, shared)), [root], 0
    while waiting:
        each = waiting.pop()
        if id(each) not in seen and not isinstance(each, type | ModuleType | FunctionType):
            seen.add(id(each))
            total += sys.getsizeof(each)
            waiting += [each.base] if isinstance(each, np.ndarray) else gc.get_referents(each)
    return total


def entries(redis, key):
    counts = {b"hash": redis.hlen, b"zset": redis.zcard, b"list": redis.llen, b"set": redis.scard}
    return counts.get(redis.type(key), redis.exists)(key)


def bytes_of(redis, key):
    return redis.memory_usage(key, samples=0) or 0


def by_kind(redis, measure):
    """Keys that expire by themselves, in real time, are a kind apart."""
    sizes = Counter()
    for key in redis.scan_iter(count=1000):
        kind = re.sub(r":?box-\d+.*", "", key.decode().partition("}:")[2] or key.decode())
        sizes["expiring" if redis.ttl(key) > 0 else kind] += measure(redis, key)
    return sizes


class InOneProcess:
    def __init__(self, redis, settings):
        names = (name for name in SERVICES if name != "gateway")
        self._redis, self._loop = redis, Loop(redis, settings, START, *names)

    def advance(self, instant):
        self._loop.step(instant - self._loop.clock.now())
        self._loop.published.clear()

    def pause(self, name):
        self._loop.stop(name)

    def resume(self, name):
        self._loop.start(name)

    def memory(self):
        loop = self._loop
        sizes = {name: weight(each, loop, self._redis) for name, each in loop.services.items()}
        return sizes | {"all, resident": psutil.Process().memory_info().rss}


class InProcesses:
    def __init__(self, stack, exits):
        stack.start(SERVICES)
        self._stack = stack
        conductor = Conductor(stack.mqtt_url, SERVICES, stack.check)
        self.advance = exits.enter_context(closing(conductor)).advance

    def memory(self):
        children = self._stack.children.items()
        return {name: psutil.Process(c.process.pid).memory_info().rss for name, c in children}


def play_week(system, redis, start):
    """The most bytes at any midnight: in Redis by kind of key, and in memory by service."""
    stored, memory = Counter(), Counter()
    for day in range(7):
        for hour in range(24):
            system.advance(start + day * DAY + hour * HOUR)
        stored |= by_kind(redis, bytes_of)
        memory |= Counter(system.memory())
    return stored, memory


def much_later(system, redis, start):
    """By kind of key: its entries and its bytes, as shares of what they were before the jump."""
    before = [by_kind(redis, measure) for measure in (entries, bytes_of)]
    system.pause("simulator")
    system.advance(start)
    system.resume("simulator")
    # Some things are trimmed only when a day is archived, a week after it.
    for hour in range(0, 9 * 24, 6):
        system.advance(start + hour * HOUR)
    after = [by_kind(redis, measure) for measure in (entries, bytes_of)]
    return {
        kind: [round(new[kind] / old[kind], 2) for old, new in zip(before, after, strict=True)]
        for kind in before[0]
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chargers", type=int, default=8)
    parser.add_argument("--weeks", type=int, default=5, choices=range(4, 200), metavar="N")
    parser.add_argument("--processes", action="store_true")
    options = parser.parse_args()
    with TemporaryDirectory() as folder, ExitStack() as exits:
        protocol = "mixed" if options.processes else "mqtt"
        settings = month_settings(Path(folder), options.chargers, protocol)
        write_settings(settings, config := Path(folder) / "wattherd.toml")
        stack = exits.enter_context(launch(config, throwaway=True))
        redis = exits.enter_context(connect(stack.redis_url))
        system = InProcesses(stack, exits) if options.processes else InOneProcess(redis, settings)
        weeks = []
        for week in range(options.weeks):
            weeks.append(play_week(system, redis, START + 7 * week * DAY))
            print(f"week {week + 1}: {weeks[-1][0].total() >> 10} KiB stored", file=sys.stderr)
        stored, memory = zip(*weeks, strict=True)
        grown = [k for k, size in stored[-1].items() if size > GROWTH * stored[1][k] + NOISE_BYTES]
        result = {
            "memory_kib_by_week": {name: [w[name] >> 10 for w in memory] for name in memory[0]},
            "redis_kib_by_week": {kind: [w[kind] >> 10 for w in stored] for kind in grown}
            | {"the rest": [sum(w[k] for k in w if k not in grown) >> 10 for w in stored]},
        }
        if not options.processes:
            later = much_later(system, redis, START + (7 * week + 9 + prices.KEEP_DAYS) * DAY)
            result["entries_and_bytes_left_later"] = {kind: later[kind] for kind in grown}
            result["unbounded"] = [kind for kind in grown if min(later[kind]) >= 1]
    print(json.dumps(result))
    sys.exit(bool(result.get("unbounded")))


if __name__ == "__main__":
    main()
