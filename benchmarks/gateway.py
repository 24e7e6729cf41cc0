"""The gateway's memory for each connection, and its speed beside a bare `ocpp` server.

    python benchmarks/gateway.py [--connections 5000] [--calls 5000] [--rounds 5]

Both servers are processes of their own on loopback. Rates are calls for each CPU-second of the
server's process, in rounds that alternate between the two. The gateway's time includes
publishing each reading to Mosquitto, and the script checks that ingest stored them all.
"""

import argparse
import asyncio
import json
import resource
import statistics
import subprocess
import sys
import time
import urllib.request
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call_result
from prometheus_client.parser import text_string_to_metric_families
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from wattherd.cli.stopping import stop_on_signals
from wattherd.domain.settings import Settings
from wattherd.domain.time import to_iso
from wattherd.local.launcher import launch
from wattherd.messaging.bus.threaded import ThreadedBus
from wattherd.messaging.message import message
from wattherd.messaging.payloads import Command, Period
from wattherd.runtime.config import write_settings

SENDERS = 20
DIALLING_AT_ONCE = 100
TIMEOUT_S = 600


class Bare(ChargePoint):
    @on("MeterValues")
    def on_meter_values(self, **_):
        return call_result.MeterValues()


async def serve_bare():
    async def handle(socket):
        try:
            await Bare("bare", socket).start()
        except ConnectionClosed:
            return

    async with serve(handle, "127.0.0.1", 0, subprotocols=["ocpp1.6"]) as server:
        print(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
        await server.serve_forever()


class Charger:
    """A 1.6 charger that accepts whatever it is asked."""

    def __init__(self, socket):
        self.socket, self.transaction, self.watt_hours = socket, 1, 0.0
        self._answers = asyncio.Queue()
        self._reader = asyncio.create_task(self._read())

    @classmethod
    async def dial(cls, url):
        options = {"ping_interval": None, "proxy": None, "open_timeout": TIMEOUT_S}
        return cls(await connect(url, subprotocols=["ocpp1.6"], **options))

    async def _read(self):
        async for text in self.socket:
            frame = json.loads(text)
            if frame[0] == 2:
                answer = {} if frame[2] == "GetConfiguration" else {"status": "Accepted"}
                await self.socket.send(json.dumps([3, frame[1], answer]))
            else:
                self._answers.put_nowait(frame)

    async def call(self, action, payload):
        await self.socket.send(json.dumps([2, str(time.monotonic_ns()), action, payload]))
        kind, _, result, *_ = await self._answers.get()
        assert kind == 3, result
        return result

    async def begin(self):
        await self.call("BootNotification", {"chargePointVendor": "V", "chargePointModel": "M"})
        start = {"connectorId": 1, "idTag": "A", "meterStart": 0, "timestamp": to_iso(time.time())}
        self.transaction = (await self.call("StartTransaction", start))["transactionId"]
        status = {"connectorId": 1, "errorCode": "NoError", "status": "Charging"}
        await self.call("StatusNotification", status)

    async def sample(self, count=1):
        for _ in range(count):
            self.watt_hours += 0.1
            values = [
                (f"{self.watt_hours:.1f}", "Energy.Active.Import.Register", "Wh"),
                ("7200", "Power.Active.Import", "W"),
                ("10.4", "Current.Import", "A"),
                ("230.1", "Voltage", "V"),
            ]
            sampled = [{"value": v, "measurand": m, "unit": u} for v, m, u in values]
            meter_value = [{"timestamp": to_iso(time.time()), "sampledValue": sampled}]
            where = {"connectorId": 1, "transactionId": self.transaction}
            await self.call("MeterValues", where | {"meterValue": meter_value})


async def reaches(url, name, label, count):
    """Wait until a service's counter has come this far."""
    while True:
        with urllib.request.urlopen(url, timeout=TIMEOUT_S) as reply:
            families = text_string_to_metric_families(reply.read().decode())
        samples = (s for family in families for s in family.samples if s.name == name)
        if sum(s.value for s in samples if label in s.labels.values()) >= count:
            return
        await asyncio.sleep(0.1)


def steer(mqtt_url, chargers):
    bus, now = ThreadedBus(mqtt_url, "benchmark"), time.time()
    bus.connect([])
    schedule = [Period(start=now + 600 * n, limit_kw=kw) for n, kw in enumerate((11, 9, 8))]
    usual = {"connector": 1, "epoch": 1, "seq": 1, "expires_at": now + 1800, "schedule": schedule}
    usual |= {"fallback_kw": 4.14, "start_wait_s": 600, "phases": 3, "voltage_v": 230}
    for id, charger in chargers.items():
        command = Command(session=str(charger.transaction), **usual)
        bus.publish(message("chargers", id, "command", command))
    assert bus.flush(TIMEOUT_S)
    bus.close()


async def rate(process, chargers, calls, finished=None):
    before = sum(process.cpu_times()[:2])
    await asyncio.gather(*(charger.sample(calls // len(chargers)) for charger in chargers))
    if finished:
        await finished
    return calls / (sum(process.cpu_times()[:2]) - before)


async def measure(stack, ids, bare, options):
    gateway = psutil.Process(stack.children["gateway"].process.pid)
    urls, ingest = stack.urls["gateway"], stack.urls["ingest"]["metrics_url"]
    began_s = sum(gateway.cpu_times()[:2])
    empty_bytes, dialling = gateway.memory_info().rss, asyncio.Semaphore(DIALLING_AT_ONCE)

    async def join(id):
        async with dialling:
            charger = await Charger.dial(f"{urls['ocpp_url']}/{id}")
            await charger.begin()
            await charger.sample()
            return charger

    chargers = dict(zip(ids, await asyncio.gather(*map(join, ids)), strict=True))
    await asyncio.to_thread(steer, stack.mqtt_url, chargers)
    await reaches(urls["metrics_url"], "wattherd_ocpp_commands_total", "accepted", len(ids))
    await reaches(urls["metrics_url"], "wattherd_ocpp_connections", "ocpp1.6", len(ids))
    kib = (gateway.memory_info().rss - empty_bytes) / len(ids) / 1024
    joining_ms = 1000 * (sum(gateway.cpu_times()[:2]) - began_s) / len(ids)
    await asyncio.sleep(5)  # The records of so many new connections take a moment to save.

    bare_url, calls = bare.stdout.readline().strip(), options.calls // SENDERS * SENDERS
    peers = [await Charger.dial(bare_url) for _ in range(SENDERS)]
    ours, theirs = [], []
    for done in range(1, options.rounds + 1):
        stored = reaches(
            ingest, "wattherd_ingest_messages_total", "telemetry", len(ids) + done * calls
        )
        ours.append(await rate(gateway, list(chargers.values())[:SENDERS], calls, stored))
        theirs.append(await rate(psutil.Process(bare.pid), peers, calls))
    result = {
        "connections": len(ids),
        "kib_per_connection": round(kib, 1),
        "cpu_ms_to_boot_start_and_steer_one": round(joining_ms, 1),
        "process_mib": round(gateway.memory_info().rss / 2**20),
        "gateway_calls_per_cpu_s": round(statistics.median(ours)),
        "bare_ocpp_calls_per_cpu_s": round(statistics.median(theirs)),
        "ratio": round(statistics.median(a / b for a, b in zip(ours, theirs, strict=True)), 2),
    }
    for charger in (*chargers.values(), *peers):
        charger._reader.cancel()
        charger.socket.transport.abort()
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--connections", type=int, default=5000)
    parser.add_argument("--calls", type=int, default=5000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--bare", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.bare:
        asyncio.run(serve_bare())
        return
    stop_on_signals()
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(options.connections + 500, hard), hard))
    ids = [f"charger-{number}" for number in range(max(options.connections, SENDERS))]
    table = {
        "servers": {"admit_any_charger": True},
        "ocpp": {"max_frames_per_s": 1e6, "call_timeout_s": TIMEOUT_S},
        "chargers": [{"id": id, "node": "default"} for id in ids],
    }
    argv = [sys.executable, __file__, "--bare"]
    with (
        TemporaryDirectory() as folder,
        subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as bare,
    ):
        try:
            write_settings(Settings.model_validate(table), config := Path(folder, "wattherd.toml"))
            with launch(config, throwaway=True) as stack:
                stack.start(["gateway", "ingest"])
                work = asyncio.wait_for(measure(stack, ids, bare, options), TIMEOUT_S)
                print(json.dumps(asyncio.run(work), indent=2))
        finally:
            bare.terminate()


if __name__ == "__main__":
    main()
