"""What fifty retry loops with a wrong password or token cost a gateway and a console.

    python benchmarks/wrong_logins.py

It starts both on loopback, afresh for each case. The loops never pause. Halfway through, the right
password or token is tried from the same address, for the same charger.
"""

import asyncio
import base64
import json
import subprocess
import sys
import time
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

import psutil

from wattherd.cli.output import print_table
from wattherd.domain.settings import Settings
from wattherd.local.launcher import launch
from wattherd.runtime.config import write_settings

LOOPS, SECONDS, PATIENCE_S = 50, 12, 45
CHOSEN = "a password that somebody chose"
UPGRADE = (
    "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
    "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Protocol: ocpp1.6\r\n"
)


async def status(url, headers):
    parts = urlsplit(url)
    reader, writer = await asyncio.open_connection(parts.hostname, parts.port)
    try:
        writer.write(f"GET {parts.path} HTTP/1.1\r\nHost: here\r\n{headers}\r\n".encode())
        return (await reader.readline())[9:12]
    finally:
        writer.close()


def log_in(urls, charger, secret):
    if charger is None:
        return status(f"{urls['api_url']}/api/v1/sessions", f"Authorization: Bearer {secret}\r\n")
    login = base64.b64encode(f"{charger}:{secret}".encode()).decode()
    return status(f"{urls['ocpp_url']}/{charger}", f"{UPGRADE}Authorization: Basic {login}\r\n")


async def measure(stack, charger, right, varied, known):
    service = "gateway" if charger else "console"
    stack.start([service])
    urls, log, tries = stack.urls[service], stack.logs / f"{service}.log", count()
    right = right or urls["token"]
    process = psutil.Process(stack.children[service].process.pid)

    async def retry():
        while True:
            number = next(tries)
            await log_in(urls, charger, f"wrong-{number * varied:026d}")

    async def get_in(after_s):
        await asyncio.sleep(after_s)
        began = time.monotonic()
        while await log_in(urls, charger, right) not in (b"101", b"200"):
            await asyncio.sleep(1)
        return time.monotonic() - began

    if known:
        await get_in(0)
    cpu_s, size = sum(process.cpu_times()[:2]), log.stat().st_size
    loops = [asyncio.create_task(retry()) for _ in range(LOOPS)]
    waited = asyncio.create_task(get_in(SECONDS / 2))
    await asyncio.sleep(SECONDS)
    cores = (sum(process.cpu_times()[:2]) - cpu_s) / SECONDS
    row = [str(next(tries)), f"{cores:.2f}", f"{(log.stat().st_size - size) / 1000:.1f}"]
    await asyncio.wait([waited], timeout=PATIENCE_S - SECONDS / 2)
    row.append(f"{waited.result():.2f}" if waited.done() else f"over {PATIENCE_S}")
    loops.append(waited)
    for loop in loops:
        loop.cancel()
    await asyncio.wait(loops)
    stack.children[service].stop()
    return row


def main(config):
    write_settings(Settings(nodes=[{"id": "site"}]), config)
    with launch(config, quiet=True) as stack:
        add = [sys.executable, "-m", "wattherd", "chargers", "add", "--config", config, "--json"]
        made = subprocess.check_output([*add, "generated"])
        subprocess.check_output([*add, "chosen", "--password-stdin"], input=CHOSEN.encode())
        cases = {
            "Token": (None, None, True, True),
            "Generated password": ("generated", json.loads(made)["password"], True, True),
            "Chosen, one wrong password": ("chosen", CHOSEN, False, False),
            "Chosen, new guesses": ("chosen", CHOSEN, True, True),
            "The same, charger not seen since the start": ("chosen", CHOSEN, True, False),
        }
        rows = [[name, *asyncio.run(measure(stack, *case))] for name, case in cases.items()]
    print_table(["Case", "Tries", "Cores", "Log kB", "Right one waits s"], rows)


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        main(Path(folder) / "wattherd.toml")
