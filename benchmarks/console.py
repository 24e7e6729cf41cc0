"""What the console's answers cost on a synthetic fleet with a car at every charger.

python benchmarks/console.py [CHARGERS]

The baseline is the dispatcher's first round over the same fleet, in the same process.
"""

import asyncio
import json
import math
import sys
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np

from wattherd.cli.output import print_table
from wattherd.domain.needs import Request
from wattherd.domain.pacing import Pacing
from wattherd.domain.series import Prices
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, Slots, from_iso
from wattherd.local import servers
from wattherd.messaging.payloads import Ack, Event, Telemetry
from wattherd.runtime.clock import SteppedClock
from wattherd.runtime.service import Context, load_service
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.intake import Batch, RedisIntakeStore
from wattherd.storage.redis.prices import RedisPriceStore
from wattherd.storage.store import LiveStore

NOW = from_iso("2025-11-19T19:00Z")
AREA, SITE = 500, 50
"""Chargers in each."""
PACING = Pacing(round_budget_s=math.inf, planning_budget_s=math.inf, silent_after_s=None)
"""A live console's, but one step of each other service covers every area."""
PAGE = (
    "overview",
    "sessions?state=open&limit=7",
    "nodes?tightest=true&limit=4",
    "chargers?state=trouble&limit=4",
    "timeline",
)


def fleet(chargers, folder):
    areas = [{"id": f"area-{n}", "limit_kw": 3 * AREA} for n in range(-(-chargers // AREA))]
    sites = [
        {"id": f"site-{n}", "parent": f"area-{n * SITE // AREA}", "limit_kw": 4 * SITE}
        for n in range(-(-chargers // SITE))
    ]
    return Settings(
        servers={"state_dir": folder},
        clock={"kind": "stepped"},
        portfolios=[{"market": "spot"}],
        nodes=areas + sites,
        chargers=[{"id": f"c{n}", "node": f"site-{n // SITE}"} for n in range(chargers)],
    )


def report(redis, chargers, at, plug_in=False):
    """Every charger sends a reading."""
    rng, batches = np.random.default_rng(0), {}
    for n in range(chargers):
        batch = batches.setdefault(f"area-{n // AREA}", Batch())
        if plug_in:
            need = Request(energy_kwh=rng.uniform(5, 25), departure=at + rng.uniform(4, 13) * HOUR)
            start = Event(id="e", type="started", session="s", at=at - 60, meter_kwh=0, need=need)
            batch.add(f"c{n}", start, at)
        batch.add(f"c{n}", Telemetry(session="s", at=at, meter_kwh=0, power_kw=0), at)
    RedisIntakeStore(redis).write(batches)


def acknowledge(redis, sent):
    """A charger that does not answer gets no offers."""
    batches = {}
    for each in sent:
        if each.topic.endswith("/command"):
            charger, command = each.topic.split("/")[-2], json.loads(each.payload)
            ack = Ack(epoch=command["epoch"], seq=command["seq"], accepted=True)
            area = f"area-{int(charger[1:]) // AREA}"
            batches.setdefault(area, Batch()).add(charger, ack, NOW)
    RedisIntakeStore(redis).write(batches)


async def measure(redis, chargers, folder):
    settings, clock = fleet(chargers, folder), SteppedClock(NOW, PACING)
    price = 90 + 40 * np.cos(np.arange(72) / 24 * 2 * np.pi)
    RedisPriceStore(redis).put("default", Prices.on(Slots(NOW - HOUR, HOUR, 72), price))
    report(redis, chargers, NOW, plug_in=True)
    sent = []
    optimizer, dispatcher, console = (
        load_service(name)(Context(LiveStore(redis, settings), clock, sent.append))
        for name in ("optimizer", "dispatcher", "console")
    )
    optimizer.step(NOW, [])
    started = time.process_time()
    dispatcher.step(NOW, [])
    rows = [("Baseline: the dispatcher's first round", time.process_time() - started, 0)]
    acknowledge(redis, sent)

    transport = httpx.ASGITransport(console.app)
    token = console.context.store.records.tokens.first(console.shared.settings.servers.state_dir, 0)
    headers = {"Authorization": f"Bearer {token}"}
    api = httpx.AsyncClient(transport=transport, base_url="http://console/api/v1/", headers=headers)

    async def ask(title, *paths):
        started = time.process_time()
        replies = [(await api.get(path)).raise_for_status() for path in paths]
        rows.append((title, time.process_time() - started, sum(len(r.content) for r in replies)))

    await ask("The overview, first after a start", *PAGE)
    await ask("The overview again", *PAGE)
    await asyncio.sleep(10)
    clock.instant += 30
    report(redis, chargers, clock.now())
    await ask("The overview, after a reading from every charger", *PAGE)
    await ask("A search among the sessions", "sessions?q=c12&limit=25")
    scope = {"name": "c0", "role": "driver", "charger": "c0"}
    api.headers["Authorization"] = (
        f"Bearer {(await api.post('tokens', json=scope)).json()['token']}"
    )
    await ask("A driver's page", "me", "me/sessions")
    offers = "me/sessions/c0:s/offers?energy_kwh=20&departure=2025-11-20T06:00Z"
    await ask("A driver's five offers", offers)
    return rows


def main():
    chargers = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    with (
        tempfile.TemporaryDirectory() as folder,
        servers.redis(Path(folder), durable=False) as server,
        connect(server.url) as redis,
    ):
        rows = asyncio.run(measure(redis, chargers, Path(folder)))
    print_table(
        [f"{chargers:,} chargers", "CPU s", "÷ baseline", "kB"],
        (
            [title, f"{s:.2f}", f"{s / rows[0][1]:.2f}", f"{size / 1000:.0f}"]
            for title, s, size in rows
        ),
    )


if __name__ == "__main__":
    main()
