"""A small garage with its services in this process, and a client of its console."""

import asyncio
import json
import threading
from contextlib import ExitStack, contextmanager
from urllib.parse import quote

import httpx

from tests.support.loop import Loop
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, Slots, from_iso, to_iso
from wattherd.files.write import write_prices, write_sessions
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.simulation.demo.play import STEPPED_CONTROL
from wattherd.storage.redis.prices import RedisPriceStore

START = from_iso("2026-01-15T14:00:00Z")
LEAVES = START + 9 * HOUR
PRICES = Prices.on(Slots(START - HOUR, HOUR, 60), [300] * 3 + [200] * 2 + [50] * 55)
MARKUP = "<img src=x onerror=alert(1)>"
"""The second charger's name."""


class Site:
    """Two cars are plugged in under a 12 kW fuse, and wait for the cheap hours.

    They state nothing, so it is the config's `needs` that lets them wait.
    """

    def __init__(self, redis, folder, *, simulated=True, **more):
        cars = Sessions.of(
            [START + 60] * 2,
            LEAVES,
            30,
            id=["s1", "s2"],
            station=["a", MARKUP],
            user=["tag-a", "tag-b"],
            max_kw=11.04,
        )
        write_sessions(folder / "sessions.csv", cars)
        write_prices(folder / "prices.csv", PRICES)
        RedisPriceStore(redis).put("default", PRICES)
        table = {
            "timezone": "Europe/Berlin",
            "servers": {"state_dir": folder},
            "simulator": {"sessions": folder / "sessions.csv", "prices": folder / "prices.csv"},
            "clock": {"kind": "stepped", "start": START},
            "control": STEPPED_CONTROL,
            "portfolios": [{"market": "spot"}],
            "needs": {"energy_kwh": 15, "stay_hours": 8},
            "nodes": [
                {"id": "site", "limit_kw": 40, "base_load_kw": 10},
                {"id": "garage", "parent": "site", "limit_kw": 12},
            ],
            "chargers": [{"id": id, "node": "garage"} for id in ("a", MARKUP)],
        }
        self.redis, self.settings = redis, Settings.model_validate(table | more)
        services = "simulator", "ingest", "optimizer", "dispatcher", "ledger", "console"
        self.loop = Loop(redis, self.settings, START, *services[not simulated :])
        self.console = self.loop.services["console"]
        self.exits = ExitStack()
        urls = self.exits.enter_context(serving(self.console))
        self.url, self.token = urls["api_url"], urls["token"]
        self.loop.step()
        self.loop.step(300)
        self.api = self.client(self.token)

    def client(self, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        # Plain HTTP needs no certificates, and loading them is most of a client's cost.
        client = httpx.Client(
            base_url=f"{self.url}/api/v1/",
            headers=headers,
            verify=False,
            trust_env=False,
            timeout=120,
        )
        return self.exits.enter_context(client)

    def get(self, path, client=None, **query):
        reply = (client or self.api).get(path, params=query or None)
        assert reply.status_code == 200, reply.text
        return reply.json()

    def post(self, path, client=None, **body):
        reply = (client or self.api).post(path, json=body or None)
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None

    def issue(self, role="driver", **scope):
        return self.post("tokens", name=scope.pop("name", role), role=role, **scope)

    def driver(self, **scope):
        return self.client(self.issue(**scope)["token"])

    def session(self, charger):
        return next(s for s in self.get("sessions")["items"] if s["charger"] == charger)

    def path(self, charger):
        return f"sessions/{quote(self.session(charger)['id'], safe='')}"

    def says(self, charger, kind, **payload):
        """For a charger that is played by hand."""
        text = json.dumps({"at": to_iso(self.loop.clock.now()), **payload})
        self.loop.publish(Message(topics.topic("chargers", charger, kind), text.encode()))
        self.loop.step()


@contextmanager
def serving(console):
    """Its real server on loopback. Yields what `wattherd up` would print of it."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield asyncio.run_coroutine_threadsafe(console.start_background(), loop).result()
        asyncio.run_coroutine_threadsafe(console.stop_background(), loop).result()
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
