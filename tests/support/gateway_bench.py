"""A gateway and ingest in this process, on real Redis and real sockets."""

import asyncio
import json
import queue
import threading
from contextlib import contextmanager
from itertools import count

import pytest
from redis import ConnectionPool, Redis
from redis.exceptions import ConnectionError as StoreAwayError
from websockets.exceptions import InvalidStatus

from tests.support.accounts import as_service, login
from tests.support.charge_point import ChargePoint, soon
from wattherd.domain.pacing import Pacing
from wattherd.domain.settings import Settings
from wattherd.domain.time import from_iso
from wattherd.messaging import topics
from wattherd.messaging.message import message
from wattherd.messaging.payloads import Command
from wattherd.runtime.clock import SteppedClock
from wattherd.runtime.service import Context
from wattherd.settlement.metering import book
from wattherd.storage.redis.live import RedisLiveArea
from wattherd.storage.redis.sessions import RedisSessionStore
from wattherd.storage.redis.stations import RedisStationStore
from wattherd.storage.store import LiveStore
from wattherd_gateway.service import Gateway
from wattherd_ingest.service import Ingest

T0 = from_iso("2026-01-15T10:00:00Z")
AREA = "site"


def refusal(bench, **options):
    with pytest.raises(InvalidStatus) as caught:
        bench.dial(**options)
    return caught.value.response.status_code


class Bench:
    def __init__(self, redis, folder, *, admit_any=True, charger=None, node=None, **ocpp):
        self.redis, self.clock = redis, SteppedClock(T0, Pacing())
        self.settings = Settings.model_validate(
            {
                "servers": {"admit_any_charger": admit_any, "state_dir": folder},
                "ocpp": ocpp,
                "nodes": [{"id": AREA, **(node or {})}],
                "chargers": [{"id": "CP-1", "node": AREA, **(charger or {})}],
            }
        )
        self.published, self.chargers, self.gateways, self.urls = [], [], [], []
        self.ingest_is_up = self.store_is_up = True
        self._seq = count(1)
        self._received = queue.Queue()
        self._ingest = Ingest(self._context(as_service(redis, "ingest", self.settings)))
        self._loop = asyncio.new_event_loop()
        self._threads = [threading.Thread(target=t) for t in (self._loop.run_forever, self._relay)]
        for thread in self._threads:
            thread.start()

    def _context(self, redis):
        return Context(LiveStore(redis, self.settings), self.clock, self._publish)

    def _line_to_the_store(self):
        """The same Redis, for as long as `store_is_up`."""
        bench = self

        class Pool(ConnectionPool):
            def get_connection(self, *arguments, **options):
                if not bench.store_is_up:
                    raise StoreAwayError
                return super().get_connection(*arguments, **options)

        where = self.redis.connection_pool.connection_kwargs
        account = login(self.redis, "gateway", self.settings)
        return Redis.from_pool(Pool(host=where["host"], port=where["port"], **account))

    @contextmanager
    def outage(self):
        """Of the store, and so of ingest. Afterwards, waits until every event is receipted."""
        self.settle()
        self.store_is_up = self.ingest_is_up = False
        yield
        self.settle()
        self.store_is_up = self.ingest_is_up = True
        soon(lambda: not any(gateway._hub.storage.is_away for gateway in self.gateways))
        soon(lambda: self.metric("unreceipted_events") == 0)

    def _publish(self, received):
        self.published.append((*topics.parse(received.topic)[1:], json.loads(received.payload)))
        self._received.put(received)

    def _relay(self):
        while received := self._received.get():
            if self.ingest_is_up:
                replies = self._ingest.step(self.now, [received])
                if receipts := [reply for reply in replies if reply.topic.endswith("receipt")]:
                    self.deliver(receipts)
            self._received.task_done()

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def add_gateway(self):
        gateway = Gateway(self._context(self._line_to_the_store()))
        self.urls.append(self._run(gateway.start_background()))
        self.gateways.append(gateway)

    def restart(self):
        self._stop_gateways()
        self.add_gateway()

    def drop(self, id):
        """Cut a charger off, without reading what it has yet to say."""
        self._loop.call_soon_threadsafe(self.gateways[0]._server.connections[id].link.close)

    def _stop_gateways(self):
        while self.gateways:
            gateway, _ = self.gateways.pop(), self.urls.pop()
            self._run(gateway.stop_background())
            gateway.close()

    def close(self):
        self._stop_gateways()
        for charger in self.chargers:
            charger.close()
        self._received.put(None)
        self._loop.call_soon_threadsafe(self._loop.stop)
        for thread in self._threads:
            thread.join()
        self._loop.close()
        assert [fault for charger in self.chargers for fault in charger.faults] == []

    @property
    def now(self):
        return self.clock.now()

    def deliver(self, received):
        for gateway in list(self.gateways):
            gateway.step(self.now, received)

    def wait(self, seconds):
        self.settle()
        self.clock.instant += seconds
        self.deliver([])
        self.settle()

    def settle(self):
        """Wait until nothing is under way."""

        def counts():
            sent, handled = map(sum, zip(*(g.frames() for g in self.gateways), strict=True))
            live = [charger for charger in self.chargers if not charger.closed.is_set()]
            balance = sent - handled + sum(c.sent - c.handled for c in live)
            return balance, self._received.unfinished_tasks, sent, len(self.published)

        soon(lambda: (first := counts())[:2] == (0, 0) and counts() == first)

    def dial(self, version="1.6", id="CP-1", **options):
        charger = ChargePoint(self, id, version, **options)
        self.chargers.append(charger)
        return charger

    def booted(self, version="1.6", **options):
        charger = self.dial(version, **options)
        charger.boot()
        self.settle()
        return charger

    def charging(self, version="1.6", **options):
        charger = self.booted(version, **options)
        charger.start()
        charger.state("Charging")
        return charger

    def send(self, session, *levels_kw, id="CP-1", lasts_s=1800, **fields):
        """A command whose levels follow each other ten minutes apart."""
        periods = [{"start": self.now + 600 * n, "limit_kw": kw} for n, kw in enumerate(levels_kw)]
        usual = {"connector": 1, "epoch": 1, "seq": next(self._seq), "phases": 3, "voltage_v": 230}
        usual |= {"fallback_kw": 4.14, "start_wait_s": 600, "expires_at": self.now + lasts_s}
        command = Command(session=session, schedule=periods, **usual | fields)
        self.deliver([message("chargers", id, "command", command)])
        return command

    def command(self, *arguments, **fields):
        """Send a command, and return its acknowledgement."""
        before = len(self.said("ack"))
        seq = self.send(*arguments, **fields).seq
        ack = soon(lambda: [ack for ack in self.said("ack")[before:] if ack["seq"] == seq])[0]
        self.settle()
        return ack

    def said(self, kind, id=None):
        return [p for i, k, p in list(self.published) if k == kind and id in (None, i)]

    def last(self, kind):
        self.settle()
        return self.said(kind)[-1]

    def live(self):
        """The connected cars, as the dispatcher sees them."""
        self.settle()
        area = RedisLiveArea(self.redis, AREA)
        area.refresh()
        return area.sessions

    def reader(self):
        """Each stored session's record and booked kWh."""
        self.settle()
        store = RedisSessionStore(self.redis)
        ids = sorted(store.changed_since(AREA, 0)[1])
        energy = [book(r.at, r.import_kwh, 22).total_kwh for r in store.readings(AREA, ids)]
        return [(r, round(kwh, 4)) for r, kwh in zip(store.records(AREA, ids), energy, strict=True)]

    def metric(self, name, **labels):
        registries = (gateway.context.registry for gateway in self.gateways)
        return sum(r.get_sample_value(f"wattherd_ocpp_{name}", labels) or 0 for r in registries)

    def flagged(self, flag):
        self.settle()
        return self.metric("flags_total", flag=flag)

    def notes(self, flag, id="CP-1"):
        return [note for note in RedisStationStore(self.redis).notes(id) if note["flag"] == flag]
