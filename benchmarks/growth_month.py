"""Does a simulated month leave Redis and every process flat? Exits 1 if not.

    python -m benchmarks.growth_month [--chargers 8] [--real-retentions] [--leak BYTES]

Every service is a process, on a clock that steps an hour at a time. The synthetic drivers repeat
one week, and whatever is kept for longer than a month is kept for at most nine days here. After
two weeks of filling up, the third week is the baseline for the seventh, 28 days later. Each is
read at its seven midnights. Flat means that the week's mean has grown by no more than:

- for each kind of Redis key, 10% and 2 entries, and 10% and 1 KiB. Keeping all would add 130%;
- for each service's live heap, 128 KiB, or under 200 bytes an hour. That is all that malloc has
  handed out, to Python, NumPy and the solvers alike, so it needs glibc;
- for each process's resident memory, the servers' too, 4 MiB.

Both options are controls that must fail: one leaves the retentions as they are, and the other
makes every service lose so many bytes in each step.
"""

import argparse
import json
import os
import re
import signal
import sys
import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, Request, build_opener

import psutil

from benchmarks import growth_month_service as service
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, from_iso
from wattherd.local.launcher import launch
from wattherd.runtime.config import write_settings
from wattherd.runtime.service import service_names
from wattherd.simulation.demo.play import IN_TURN
from wattherd.simulation.lockstep import LockstepCoordinator
from wattherd.storage.redis.connection import connect

START = from_iso("2026-01-05T00:00:00Z")
SERVICES = [*IN_TURN, *(name for name in service_names() if name not in IN_TURN)]
WEEKS, BASELINE_WEEK = 7, 3
# The share and the amount by which each may grow.
ALLOWED = {
    "redis_entries": (0.1, 2),
    "redis_bytes": (0.1, 1024),
    "heap_bytes": (0.0, 128 * 2**10),
    "resident_bytes": (0.0, 4 * 2**20),
}
PAGES = ("overview", "timeline", "sessions", "chargers", "settlement")


def month_settings(chargers):
    return Settings(
        servers={"admit_any_charger": True},
        simulator={"protocol": "mixed"},
        clock={"kind": "stepped", "start": START},
        control={"renew_before_s": 3610, "start_wait_s": 7500, "command_lifetime_s": 7500},
        ledger={"keep_days": 2},
        ocpp={"port": 0},
        console={"port": 0},
        nodes=[
            {"id": "north", "limit_kw": 3 * chargers + 10, "base_load_kw": 10},
            {"id": "south", "limit_kw": 3 * chargers},
        ],
        chargers=[{"id": f"box-{n}", "node": ("north", "south")[n % 2]} for n in range(chargers)],
        meters=[{"id": "main", "node": "north", "stale_after_s": 3600}],
    )


def look_at_pages(stack):
    """As an operator and Prometheus would, so that whatever they leave behind is weighed."""
    console, fetch = stack.urls["console"], build_opener(ProxyHandler({})).open
    signed = {"Authorization": f"Bearer {console['token']}"}
    for page in PAGES:
        fetch(Request(f"{console['api_url']}/api/v1/{page}", headers=signed)).close()
    for urls in stack.urls.values():
        fetch(urls["metrics_url"]).close()


def age_keys(redis):
    """Redis expires keys in real time, so take the simulated day off the long-lived ones."""
    for key in redis.scan_iter(count=1000):
        if (left_s := redis.ttl(key)) > HOUR:
            redis.expire(key, int(left_s - DAY))


def weigh_redis(redis):
    counts = {
        b"hash": redis.hlen,
        b"zset": redis.zcard,
        b"list": redis.llen,
        b"set": redis.scard,
        b"stream": redis.xlen,
    }
    entries, size = Counter(), Counter()
    for key in redis.scan_iter(count=1000):
        kind = re.sub(r":?(box-)?\d+.*", "", key.decode().partition("}:")[2] or key.decode())
        entries[kind] += counts.get(redis.type(key), redis.exists)(key)
        size[kind] += redis.memory_usage(key, samples=0) or 0
    return {"redis_entries": entries, "redis_bytes": size}


def weigh_processes(stack):
    pids, heap = {name: child.process.pid for name, child in stack.children.items()}, {}
    for name in SERVICES:
        os.kill(pids[name], signal.SIGUSR1)
    for name in SERVICES:
        answer = stack.config.with_name(f"heap-{pids[name]}")
        while not answer.exists():
            stack.check()
            time.sleep(0.02)
        heap[name] = int(answer.read_text())
        answer.unlink()
    resident = {name: psutil.Process(pid).memory_info().rss for name, pid in pids.items()}
    return {"heap_bytes": heap, "resident_bytes": resident}


def play_week(stack, coordinator, redis, start):
    """By measure and by name, the mean of seven midnights."""
    sums = {measure: Counter() for measure in ALLOWED}
    for day in range(7):
        for hour in range(24):
            coordinator.advance(start + day * DAY + hour * HOUR)
        look_at_pages(stack)
        age_keys(redis)
        for measure, sizes in (weigh_redis(redis) | weigh_processes(stack)).items():
            sums[measure].update(sizes)
    return {measure: {n: round(v / 7) for n, v in sums[measure].items()} for measure in sums}


def grown(baseline, last):
    return [
        f"{measure} of {name}"
        for measure, (share, amount) in ALLOWED.items()
        for name, size in sorted(last[measure].items())
        if size > baseline[measure].get(name, 0) * (1 + share) + amount
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chargers", type=int, default=8)
    parser.add_argument("--real-retentions", action="store_true")
    parser.add_argument("--leak", type=int, default=0, metavar="BYTES")
    options = parser.parse_args()
    root = str(Path(__file__).parent.parent)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [root, os.getenv("PYTHONPATH")]))
    os.environ |= {"PYTHONMALLOC": "malloc", service.LEAK_BYTES: str(options.leak)}
    if options.real_retentions:
        os.environ[service.REAL_RETENTIONS] = "1"
    weeks = []
    with TemporaryDirectory() as folder:
        write_settings(month_settings(options.chargers), config := Path(folder) / "wattherd.toml")
        with launch(config, throwaway=True) as stack, connect(stack.redis_url) as redis:
            stack.modules = dict.fromkeys(SERVICES, service.__name__)
            stack.start(SERVICES)
            with closing(LockstepCoordinator(stack.mqtt_url, SERVICES, stack.check)) as coordinator:
                for week in range(WEEKS):
                    weeks.append(play_week(stack, coordinator, redis, START + 7 * week * DAY))
                    print(f"week {week + 1}: {json.dumps(weeks[-1])}", file=sys.stderr)
    by_week = {
        measure: {name: [week[measure].get(name, 0) for week in weeks] for name in sorted(names)}
        for measure, names in weeks[-1].items()
    }
    failed = grown(weeks[BASELINE_WEEK - 1], weeks[-1])
    print(json.dumps({"grown": failed, **by_week}))
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
