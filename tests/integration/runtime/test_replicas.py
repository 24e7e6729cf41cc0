"""Replicas share the areas, and take over a dead one's."""

import json
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from threading import Event, Thread

import pytest

from tests.support.servers import Peer, metric, wait_for
from wattherd.app.fleet import change_fleet
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Charger
from wattherd.domain.settings import Settings
from wattherd.domain.time import to_iso
from wattherd.local import servers
from wattherd.local.launcher import launch
from wattherd.messaging import topics
from wattherd.messaging.bus.persistent import PersistentBus
from wattherd.messaging.bus.threaded import ThreadedBus
from wattherd.messaging.message import Message, PersistentSession
from wattherd.runtime import runner
from wattherd.runtime.clock import LOCKSTEP
from wattherd.runtime.config import write_settings
from wattherd.runtime.service import Service
from wattherd.storage.redis import leases
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.dead_letters import RedisDeadLetterStore
from wattherd.storage.redis.fleet import RedisFleetStore
from wattherd.storage.redis.keys import area_key
from wattherd.storage.redis.limits import RedisLimitStore
from wattherd.storage.redis.meters import RedisMeterStore
from wattherd.storage.redis.sessions import RedisSessionStore
from wattherd.storage.store import LiveStore
from wattherd_ingest.service import Ingest

# So many that each of two replicas wins some, in all but one run in eight million.
AREAS = [f"area/{n}" for n in range(24)]
SHARING = replace(LOCKSTEP, in_turns=False)


def fleet(by_area=True, **meter):
    return Settings(
        servers={"ingest_by_area": by_area},
        nodes=[{"id": area, "limit_kw": 30} for area in AREAS],
        chargers=[{"id": f"box {area}", "node": area} for area in AREAS],
        meters=[{"id": f"meter {area}", "node": area, **meter} for area in AREAS],
    )


def limit(area, kw):
    times = {"start": to_iso(time.time()), "end": to_iso(time.time() + 3600)}
    return {"id": "cut", "node": area, "limit_kw": kw, **times}


def say(peer, charger, kind, at, **payload):
    peer.send(topics.topic("chargers", charger, kind), {"session": "s", "at": at, **payload})


def expect_every_charger_told(peer, kw):
    waiting = {topics.topic("chargers", f"box {area}", "command") for area in AREAS}
    while waiting:
        topic, command = peer.next_on("command", lambda command: command["session"])
        if command["schedule"][0]["limit_kw"] == kw:
            waiting.discard(topic)


def test_a_killed_replicas_areas_are_taken_over_and_nothing_is_lost(tmp_path):
    settings, began = fleet(), time.time() - 100
    write_settings(settings, tmp_path / "wattherd.toml")
    answers = [topics.every("chargers", kind) for kind in ("receipt", "command")]
    with (
        launch(tmp_path / "wattherd.toml", throwaway=True) as stack,
        connect(stack.redis_url) as redis,
        Peer(stack.mqtt_url, *answers) as peer,
    ):
        stack.start(["ingest", "ingest#2", "dispatcher", "dispatcher#2"])

        def both(service, name):
            return [metric(stack.urls[n]["metrics_url"], name) for n in (service, f"{service}#2")]

        def are_shared(service, name):
            counts = both(service, name)
            return min(counts) > 0 and sum(counts) == len(AREAS)

        wait_for(lambda: are_shared("ingest", "wattherd_ingest_areas"))
        for area in AREAS:
            say(peer, f"box {area}", "event", to_iso(began), id="e", type="started", meter_kwh=0)
        for _ in AREAS:
            peer.expect("receipt")
        expect_every_charger_told(peer, 11.04)
        wait_for(lambda: are_shared("dispatcher", "wattherd_area_sessions"))

        for reading in range(1, 11):
            if reading == 4:
                stack.children["ingest"].process.kill()
                stack.children["dispatcher"].process.kill()
            for area in AREAS:
                say(peer, f"box {area}", "telemetry", to_iso(began + reading), meter_kwh=0.001)
        for area in AREAS:
            peer.send(topics.topic("meters", f"meter {area}", "reading"), {"power_kw": 1})
            peer.send(topics.topic("areas", area, "limit"), limit(area, 0))
        expect_every_charger_told(peer, 0)
        sessions = RedisSessionStore(redis)
        for area in AREAS:
            [readings] = sessions.readings(area, sessions.open_ids(area))
            assert len(readings.at) == 11
            assert list(RedisMeterStore(redis).newest(area)) == [f"meter {area}"]

        # Strangers are still noticed, and heard from the moment that they are admitted.
        say(peer, "new", "event", to_iso(began), id="n", type="started")
        store = RedisFleetStore(redis, settings)
        assert list(wait_for(store.waiting)) == ["new"]
        assert len(wait_for(RedisDeadLetterStore(redis).newest)) == 1
        change_fleet(
            LiveStore(redis, settings), FleetChange(chargers=[Charger(id="new", node=AREAS[0])]), 0
        )

        def is_heard():
            say(peer, "new", "telemetry", to_iso(began), meter_kwh=0)
            return "new:s" in sessions.open_ids(AREAS[0])

        wait_for(is_heard)


@pytest.fixture
def two_ingests(make_context, monkeypatch):
    """The first has heard nothing yet of the second, which has taken some of its areas."""

    def start(settings):
        first, second = (
            Ingest(make_context(settings, now=time.time(), pacing=SHARING)) for _ in range(2)
        )
        monkeypatch.setattr(leases, "BEAT_S", 1e-9)
        assert first.persistent_sessions().keys() > set(AREAS)
        first.step(time.time(), [])
        taken = second.persistent_sessions().keys() & set(AREAS)
        second.step(time.time(), [])
        return first, second, taken

    return start


@pytest.mark.parametrize("beat_s", [1e-9, 1e9], ids=["it notices", "it does not"])
def test_a_former_holder_cannot_bring_an_old_limit_back(two_ingests, redis, monkeypatch, beat_s):
    first, second, taken = two_ingests(fleet())
    monkeypatch.setattr(leases, "BEAT_S", beat_s)
    area = min(taken)
    for ingest, kw in ((second, 5), (first, 25)):
        received = Message(
            topics.topic("areas", area, "limit"), json.dumps(limit(area, kw)).encode()
        )
        ingest.step(time.time(), [received])
    assert [each.limit_kw for each in RedisLimitStore(redis).get(area, time.time())] == [5]
    assert area not in first.persistent_sessions()


def test_each_modbus_meter_is_polled_by_one_replica(two_ingests, monkeypatch):
    started = []
    monkeypatch.setattr("wattherd_ingest.modbus.Poller.start", lambda self: started.append(self))
    settings = fleet(modbus={"host": "127.0.0.1", "power": [0]})
    servers = settings.servers.model_copy(update={"mqtt_url": "mqtt://127.0.0.1"})
    first, _, taken = two_ingests(settings.model_copy(update={"servers": servers}))
    first.step(time.time(), [])
    assert len(started) == len(AREAS) + len(taken)
    polled = [poller._id for poller in started if not poller.stopping.is_set()]
    assert sorted(polled) == sorted(meter.id for meter in settings.meters)


def test_sessions_that_nobody_reads_any_more_are_ended(make_context):
    def ended(by_area):
        ingest = Ingest(make_context(fleet(by_area), pacing=SHARING))
        persistent_sessions = ingest.persistent_sessions()
        ingest.close()
        return {name for name, session in persistent_sessions.items() if not session.subscriptions}

    assert ended(by_area=False) == set()
    assert ended(by_area=True) == {""}
    assert ended(by_area=False) > set(AREAS)


def test_a_mailbox_keeps_its_mail_until_it_is_acknowledged_or_ended(mqtt_url):
    bus, received = PersistentBus(mqtt_url, "own", (), lambda name: f"box-{name}"), []

    def hold(session):
        bus.follow({"a": session} if session else {})
        received.clear()
        wait_for(lambda: received.extend(bus.receive(0.01)) or bus.connected)

    def heard_up_to(topic):
        peer.send(topic, b"")
        wait_for(
            lambda: received.extend(bus.receive(0.01)) or topic in dict(m[:2] for m in received)
        )
        return [each.topic for each in received]

    with Peer(mqtt_url) as peer:
        hold(PersistentSession(["x", "y"], epoch=1))
        assert heard_up_to("x") == ["x"]
        hold(PersistentSession(["x", "y"], epoch=2))
        assert heard_up_to("y") == ["x", "y"]
        bus.acknowledge()
        hold(PersistentSession(["y"], epoch=2))
        assert heard_up_to("y") == ["y"]
        peer.send("x", b"")
        received.clear()
        assert heard_up_to("y") == ["y"]
        hold(None)
        hold(PersistentSession((), epoch=3))
        hold(PersistentSession(["z"], epoch=4))
        assert heard_up_to("z") == ["z"]
    bus.close()


class Holder(Service):
    """Holds what areas it can, in steps that last until `may_finish` is set."""

    period_s = 0.01

    def __init__(self, context):
        super().__init__(context)
        self.leases, self.areas = context.store.leases("role"), {}
        self.may_finish = Event()

    def step(self, now, inbox):
        self.areas = self.leases.hold(AREAS)
        self.may_finish.wait(30)
        return []

    def keep_leases(self):
        self.leases.stay()


@pytest.fixture
def other(redis, monkeypatch):
    """The leases of a replica in another process, with all timing made short."""
    for module in (leases, runner):
        monkeypatch.setattr(module, "BEAT_S", 0.02)
    monkeypatch.setattr(leases, "DEAD_AFTER_S", 1.0)
    monkeypatch.setattr(runner, "STAND_ASIDE_AFTER_S", 0.1)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(leases, "_PROCESS", "another")
        return leases.Leases(redis, "role", area_key)


@contextmanager
def running(holder, mqtt_url):
    with closing(ThreadedBus(mqtt_url, "holder")) as bus:
        bus.connect([])
        wait_for(lambda: bus.connected)
        run = runner.Runner(holder, bus)
        threads = [Thread(target=run.follow_clock, args=([],)), Thread(target=run.renew_leases)]
        for thread in threads:
            thread.start()
        try:
            wait_for(lambda: holder.areas)
            yield
        finally:
            run.stop()
            holder.may_finish.set()
            for thread in threads:
                thread.join()


def test_a_replica_keeps_its_areas_through_a_long_step(make_context, other, mqtt_url):
    with running(Holder(make_context()), mqtt_url):
        time.sleep(1.2 * leases.DEAD_AFTER_S)
        assert len(other.hold(AREAS)) < len(AREAS)
    wait_for(lambda: len(other.hold(AREAS)) == len(AREAS))


def test_a_replica_without_the_broker_acts_only_if_no_other_can(make_context, other, tmp_path):
    holder = Holder(make_context())
    holder.may_finish.set()

    def split():
        return len(other.hold(AREAS)), len(holder.areas)

    with servers.mosquitto(tmp_path, durable=False) as broker, running(holder, broker.url):
        wait_for(lambda: min(split()) > 0)
        broker.child.stop()
        wait_for(lambda: split() == (len(AREAS), 0), 10)
        # Alone, an optimizer can still write its bid to a folder.
        other.release()
        wait_for(lambda: len(holder.areas) == len(AREAS))
        wait_for(lambda: split() == (len(AREAS), 0))
        broker.child.start()
        wait_for(lambda: min(split()) > 0)
