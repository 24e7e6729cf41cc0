"""How soon a plug-in or a cut limit becomes a command, beside a bare round trip through the broker.

    python benchmarks/latency.py [--areas 200] [--size 50] [--seconds 100]

Each charger has an MQTT connection of its own, reports every 30 s and obeys its commands. Ingest,
the dispatcher and the optimizer run as they do in service, on a Redis that syncs each write to
disk. Times run from the publish to the command's arrival at the charger. A cut halves what an area
is told to draw; it is timed to the first reduction, and to the one with which the area fits.

The baseline is a request and its reply at QoS 1 between two paho clients, in two processes, taken
throughout the same run.
"""

import argparse
import json
import logging
import math
import os
import random
import resource
import selectors
import sys
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from latency_fleet import REPORT_S, boxes_of, cpu_s, cut, fleet_settings, prices_around
from paho.mqtt import client as paho

from wattherd.local import servers
from wattherd.local.launcher import launch
from wattherd.local.processes import Child
from wattherd.messaging import bus, topics
from wattherd.messaging.bus.manual import ManualBus, serve_sockets
from wattherd.messaging.message import Message
from wattherd.runtime.config import write_settings
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.prices import RedisPriceStore

SERVICES = ("ingest", "dispatcher", "optimizer")
WARM_UP_S = 2 * REPORT_S + 10
"""The cars plug in during the first lap, and their commands come to rest during the second."""
DRAIN_S, CUT_S, PING_S = 10.0, 15.0, 0.1
PLUG_INS_PER_CHARGER_S = 2 / 10_000
CUTS_PER_AREA_S, LEAST_CUTS_PER_S = 1 / 200, 1 / (2 * CUT_S)


def echo(url):
    broker = bus.Broker.at(url)
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _c, _d, got: client.publish("pong", got.payload, bus.QOS)
    client.connect(broker.host, broker.port)
    client.socket().setsockopt(*bus.NO_DELAY)
    client.subscribe("ping", bus.QOS)
    client.loop_forever()


class Field:
    """The chargers and the operator, and the stopwatch."""

    def __init__(self, url, settings):
        self._selector, self._random = selectors.DefaultSelector(), random.Random(0)
        self._boxes = boxes_of(settings)
        self._random.shuffle(self._boxes)
        self._areas = [node.id for node in settings.nodes]
        self._idle = [box for box in self._boxes if box.number % 10 == 9]
        self._links, self._box_of = {}, {}
        self._operator = self._dial(url, "operator", ["pong"])
        for box in self._boxes:
            filters = [topics.topic("chargers", box.id, kind) for kind in ("command", "receipt")]
            self._links[box.id] = link = self._dial(url, box.id, filters)
            self._box_of[link] = box
            serve_sockets(self._selector, 0)
        deadline = time.monotonic() + 30
        while not all(link.connected for link in self._links.values()):
            assert time.monotonic() < deadline, "the chargers could not all connect"
            serve_sockets(self._selector, 0.1)
        # Or the first to connect would be silent for longer than their keep-alive time.
        for link in self._links.values():
            link.publish(Message("hello", b""))
        self._area_kw, self._counts = Counter(), Counter()
        self._plugged_at, self._cut_at, self._cut_to = {}, {}, {}
        self.seconds = defaultdict(list)
        self._began = time.time()

    def play(self, seconds, *, probing=False):
        start = time.time()
        self._counts = Counter(reports=self._counts["reports"])
        cuts_per_s = max(CUTS_PER_AREA_S * len(self._areas), LEAST_CUTS_PER_S)
        probes = {self._ping: 1 / PING_S, self._cut: cuts_per_s}
        probes[self._plug_in] = PLUG_INS_PER_CHARGER_S * len(self._boxes)
        due = {probe: start + self._random.random() / rate for probe, rate in probes.items()}
        while (now := time.time()) < start + seconds:
            while self._counts["reports"] < (now - self._began) / REPORT_S * len(self._boxes):
                box = self._boxes[self._counts["reports"] % len(self._boxes)]
                self._links[box.id].publish(box.report(now))
                self._counts["reports"] += 1
            for probe, rate in probes.items() if probing else ():
                if now >= due[probe]:
                    due[probe] += self._random.uniform(0.5, 1.5) / rate
                    probe()
            self._serve(0.003)
            self._operator.tend()

    def give_up(self):
        """What was never answered counts as infinitely late."""
        self.seconds["plug_in"] += [math.inf] * len(self._plugged_at)
        self.seconds["cut_first"] += [math.inf] * len(self._cut_at)
        self.seconds["cut_fits"] += [math.inf] * len(self._cut_to)
        assert all(link.connected for link in self._links.values()), "chargers were disconnected"

    def close(self):
        for link in (self._operator, *self._links.values()):
            link.close()

    def _dial(self, url, id, filters):
        link = ManualBus(url, id, filters, persistent=False, selector=self._selector)
        link.tend()
        return link

    def _ping(self):
        self._operator.publish(Message("ping", repr(time.perf_counter()).encode()))

    def _plug_in(self):
        if self._idle:
            box = self._idle.pop()
            event = box.plug_in(time.time())
            self._plugged_at[box.id] = time.perf_counter()
            self._links[box.id].publish(event)

    def _cut(self):
        area = self._areas[self._counts["cuts"] % len(self._areas)]
        self._counts["cuts"] += 1
        if self._area_kw[area] > 1 and area not in self._cut_to:
            order = cut(area, kw := self._area_kw[area] / 2, time.time(), CUT_S)
            self._cut_at[area] = time.perf_counter()
            self._cut_to[area] = kw, self._cut_at[area]
            self._operator.publish(order)

    def _serve(self, timeout_s):
        served = serve_sockets(self._selector, timeout_s)
        arrived = time.perf_counter()
        for link in served:
            received = link.take()
            link.acknowledge()
            for each in received:
                if each.topic == "pong":
                    self.seconds["round_trip"].append(arrived - float(each.payload))
                elif each.topic.endswith("/command"):
                    link.publish(self._obey(self._box_of[link], each.payload, arrived))

    def _obey(self, box, payload, arrived):
        before_kw, area = box.kw, box.area
        command, ack = box.obey(payload, time.time())
        self._area_kw[area] += box.kw - before_kw
        if box.id in self._plugged_at and command["session"] == box.session:
            self.seconds["plug_in"].append(arrived - self._plugged_at.pop(box.id))
        if area in self._cut_at and box.kw < before_kw:
            self.seconds["cut_first"].append(arrived - self._cut_at.pop(area))
        if area in self._cut_to and self._area_kw[area] <= self._cut_to[area][0] + 0.01:
            self.seconds["cut_fits"].append(arrived - self._cut_to.pop(area)[1])
        return ack


def run(areas, size, seconds, *, by_area=False):
    """Latencies, and each process's CPU time and memory."""
    logging.disable(logging.WARNING)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with TemporaryDirectory() as name, ExitStack() as exits:
        folder = Path(name)
        store = exits.enter_context(servers.redis(folder / "redis", durable=True))
        broker = exits.enter_context(servers.mosquitto(folder / "mosquitto", durable=True))
        urls = {"mqtt_url": broker.url, "redis_url": store.url}
        settings = fleet_settings(areas, size, ingest_by_area=by_area, **urls)
        write_settings(settings, folder / "wattherd.toml")
        redis = exits.enter_context(connect(store.url))
        RedisPriceStore(redis).put("default", prices_around(time.time()))
        stack = exits.enter_context(launch(folder / "wattherd.toml", quiet=True))
        stack.start(SERVICES)
        exits.callback(Child("echo", [sys.executable, __file__, "--echo", broker.url], None).stop)
        children = stack.children | {"redis": store.child, "mosquitto": broker.child}
        processes = {name: psutil.Process(child.process.pid) for name, child in children.items()}
        field = Field(broker.url, settings)
        exits.callback(field.close)

        field.play(WARM_UP_S)
        before, machine = {n: cpu_s(p) for n, p in processes.items()}, psutil.cpu_percent()
        field.play(seconds, probing=True)
        machine = psutil.cpu_percent()
        cores = {name: (cpu_s(each) - before[name]) / seconds for name, each in processes.items()}
        field.play(DRAIN_S)
        field.give_up()
        stack.check()
        return {
            "latency": summary(field.seconds),
            "cores": {name: round(share, 4) for name, share in cores.items()},
            "mib": {n: round(p.memory_info().rss / 2**20, 1) for n, p in processes.items()},
            "machine": {"cores": os.cpu_count(), "busy_percent": machine},
        }


def summary(seconds):
    baseline = np.median(seconds["round_trip"])
    return {
        name: {
            "count": len(taken),
            "median_ms": round(1000 * np.median(taken), 2),
            "p99_ms": round(1000 * np.quantile(taken, 0.99, method="higher"), 1),
            "median_in_round_trips": round(np.median(taken) / baseline, 1),
        }
        for name, taken in sorted(seconds.items())
        if taken
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--areas", type=int, default=200)
    parser.add_argument("--size", type=int, default=50, help="chargers in each area")
    parser.add_argument("--seconds", type=float, default=100, help="of measuring")
    parser.add_argument("--by-area", action="store_true", help="set servers.ingest_by_area")
    parser.add_argument("--echo", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.echo:
        echo(options.echo)
    else:
        result = run(options.areas, options.size, options.seconds, by_area=options.by_area)
        print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
