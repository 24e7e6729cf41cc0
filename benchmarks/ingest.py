"""Ingest, stored and acknowledged, beside a bare paho subscriber.

    python benchmarks/ingest.py [--areas 200] [--size 50] [--messages 30000] [--rounds 5]

Rates are messages for each CPU-second of the receiving process, in rounds that alternate between
the two. Each round's readings are queued at the broker while the receiver is paused, so both work
flat out. The bare subscriber only counts. The script checks that ingest stored every reading.
"""

import argparse
import json
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from latency_fleet import REPORT_S, boxes_of, cpu_s, fleet_settings
from paho.mqtt import client as paho

from wattherd.local.launcher import launch
from wattherd.messaging import bus
from wattherd.messaging.bus.manual import ManualBus
from wattherd.runtime.config import write_settings
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.sessions import RedisSessionStore

TIMEOUT_S = 300


def subscribe_bare(url, expected):
    """Prints a line when it has subscribed, and one after each `expected` messages."""
    broker, count = bus.Broker.at(url), 0

    def on_message(*_):
        nonlocal count
        count += 1
        if count % expected == 0:
            print(flush=True)

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message, client.on_subscribe = on_message, lambda *_: print(flush=True)
    client.connect(broker.host, broker.port)
    client.socket().setsockopt(*bus.NO_DELAY)
    client.subscribe("bare/#", bus.QOS)
    client.loop_forever()


def wait_until_idle(process):
    deadline, before = time.monotonic() + TIMEOUT_S, -1.0
    while cpu_s(process) - before > 0.015:
        assert time.monotonic() < deadline
        before = cpu_s(process)
        time.sleep(0.5)


def rate(process, sender, received, wait_until_done, also=None):
    """Messages for each CPU-second of `process`, and the same for `also`."""
    process.send_signal(signal.SIGSTOP)
    for start in range(0, len(received), bus.MAX_IN_FLIGHT):
        for each in received[start : start + bus.MAX_IN_FLIGHT]:
            sender.publish(each)
        assert sender.flush(TIMEOUT_S)
    measured = [process, *filter(None, [also])]
    before = [cpu_s(each) for each in measured]
    process.send_signal(signal.SIGCONT)
    wait_until_done()
    return [len(received) / (cpu_s(each) - was) for each, was in zip(measured, before, strict=True)]


def measure(stack, settings, messages, rounds):
    boxes = [box for box in boxes_of(settings) if box.number % 10 != 9]
    laps = max(1, messages // len(boxes))
    sender = ManualBus(stack.mqtt_url, "sender", (), persistent=False)
    while not sender.connected:
        sender.receive(0.1)
    ingest, store = (psutil.Process(stack.children[n].process.pid) for n in ("ingest", "redis"))
    now = time.time() - (rounds * laps + 1) * REPORT_S
    rate(ingest, sender, [box.plug_in(now) for box in boxes], lambda: wait_until_idle(ingest))
    argv = [sys.executable, __file__, "--bare", stack.mqtt_url, str(laps * len(boxes))]
    rates = []
    with psutil.Popen(argv, stdout=subprocess.PIPE) as bare:
        try:
            bare.stdout.readline()
            for _ in range(rounds):
                received = []
                for _ in range(laps):
                    now += REPORT_S
                    received += [box.report(now) for box in boxes]
                copies = [each._replace(topic=f"bare/{each.topic}") for each in received]
                rates.append(
                    rate(bare, sender, copies, bare.stdout.readline)
                    + rate(ingest, sender, received, lambda: wait_until_idle(ingest), store)
                )
        finally:
            bare.kill()
    with connect(stack.redis_url) as redis:
        sessions = RedisSessionStore(redis)
        logs = [r for a in settings.nodes for r in sessions.readings(a.id, sessions.open_ids(a.id))]
    assert sum(len(log.at) for log in logs) == len(boxes) * (1 + laps * rounds), "readings lost"
    bare_rate, ingest_rate, store_rate = map(statistics.median, zip(*rates, strict=True))
    ratios = sorted(ours / theirs for theirs, ours, _ in rates)
    return {
        "bare_per_cpu_s": round(bare_rate),
        "ingest_per_cpu_s": round(ingest_rate),
        "redis_per_cpu_s": round(store_rate),
        "ratio": round(statistics.median(ratios), 2),
        "ratio_range": [round(ratios[0], 2), round(ratios[-1], 2)],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--areas", type=int, default=200)
    parser.add_argument("--size", type=int, default=50, help="chargers in each area")
    parser.add_argument("--messages", type=int, default=30_000, help="in each round")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--by-area", action="store_true", help="set servers.ingest_by_area")
    parser.add_argument("--bare", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.bare:
        subscribe_bare(options.bare[0], int(options.bare[1]))
        return
    settings = fleet_settings(options.areas, options.size, ingest_by_area=options.by_area)
    with TemporaryDirectory() as folder:
        write_settings(settings, config := Path(folder) / "wattherd.toml")
        with launch(config, throwaway=True) as stack:
            stack.start(["ingest"])
            print(json.dumps(measure(stack, settings, options.messages, options.rounds), indent=2))


if __name__ == "__main__":
    main()
