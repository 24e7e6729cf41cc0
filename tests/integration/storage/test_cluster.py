"""The store on three real Redis Cluster nodes, with a password and TLS."""

import time
from datetime import date

import pytest
import trustme
from redis import exceptions

from tests.support.cluster import redis_cluster
from tests.support.loop import Loop
from tests.support.servers import Peer, free_port, wait_for
from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, Slots, from_iso
from wattherd.files.write import write_prices, write_sessions
from wattherd.local.launcher import launch
from wattherd.messaging import topics
from wattherd.runtime.addresses import LOOPBACK
from wattherd.runtime.config import write_settings
from wattherd.simulation.demo.play import STEPPED_CONTROL
from wattherd.simulation.meters import SimulatedMeters
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.redis.connection import connect
from wattherd.storage.redis.keys import area_key
from wattherd.storage.redis.ledger import RedisLedgerStore
from wattherd.storage.redis.plans import RedisPlanStore

PASSWORD = "only-for-this-test"
AREAS = ["north", "south", "east", "west"]
GRID = {
    "nodes": [{"id": area, "limit_kw": 8} for area in AREAS],
    "chargers": [{"id": f"box-{area}", "node": area} for area in AREAS],
}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("cluster"), trustme.CA()
    tls = folder / "server.pem", folder / "ca.pem"
    authority.issue_cert(LOOPBACK).private_key_and_cert_chain_pem.write_to_path(tls[0])
    authority.cert_pem.write_to_path(tls[1])
    with redis_cluster(folder, password=PASSWORD, tls=tls) as cluster:
        yield cluster


@pytest.fixture
def store(running):
    with connect(running.url) as client:
        client.flushall()
        yield client


def test_cars_are_planned_steered_and_settled_on_all_three_nodes(running, store, tmp_path):
    start = from_iso("2026-01-15T14:00:00Z")
    leaves = start + 2 * HOUR
    stations = [charger["id"] for charger in GRID["chargers"]]
    told = {"stated_departure": leaves, "stated_energy_kwh": 5, "station": stations}
    write_sessions(tmp_path / "cars.csv", Sessions.of([start + 60] * 4, leaves, 5, **told))
    write_prices(tmp_path / "prices.csv", Prices.on(Slots(start, HOUR, 4), [400, 10, 400, 400]))
    settings = Settings(
        servers={"state_dir": tmp_path},
        simulator={"sessions": tmp_path / "cars.csv", "prices": tmp_path / "prices.csv"},
        clock={"kind": "stepped"},
        control=STEPPED_CONTROL,
        portfolios=[{"market": "spot"}],
        **GRID,
    )
    services = ("simulator", "ingest", "forecaster", "optimizer", "dispatcher", "ledger")
    loop = Loop(store, settings, start, *services)
    loop.step()
    loop.run(2.25 * HOUR)
    loop.step(HOUR)
    loop.stop("simulator")
    meters = SimulatedMeters.read(tmp_path)
    totals = RedisLedgerStore(store).statement("default", date(2026, 1, 15)).totals
    assert meters.exceeded_kwh == 0
    assert list(meters.session_kwh.values()) == pytest.approx([5] * 4, abs=0.05)
    assert totals.metered_kwh == pytest.approx(sum(meters.session_kwh.values()), abs=0.01)
    assert totals.cost < 20 * 100 / 1000
    assert all(RedisPlanStore(store).get(area) for area in AREAS)
    assert all(node.keys("*{area:*") for node in running.nodes)


def test_a_pipeline_is_a_transaction_unless_it_says_otherwise(store):
    first, second = (area_key("north", name) for name in "ab")
    with store.pipeline() as transaction, pytest.raises(exceptions.ResponseError):
        transaction.set(first, 1).execute_command("INCRBY", second, 1, "one too many").execute()
    assert store.get(first) is None
    with store.pipeline() as transaction, pytest.raises(exceptions.CrossSlotTransactionError):
        transaction.set(first, 1).set(area_key("south", "a"), 1).execute()
    with store.pipeline(transaction=False) as writes:
        assert writes.set(first, 1).set(area_key("south", "a"), 1).execute() == [True, True]


def test_commands_for_the_whole_store_reach_every_node(running, store):
    keys = [area_key(area, "a").encode() for area in AREAS]
    for key in keys:
        store.set(key, 1)
    assert sorted(store.keys()) == sorted(store.scan_iter()) == sorted(keys)
    store.bgrewriteaof()
    wait_for(lambda: all(node.info("persistence")["aof_rewrites"] for node in running.nodes))


def test_a_cluster_that_is_away_or_refuses_us_is_an_outage_like_any_other(running):
    away, untrusted = f"redis+cluster://{LOOPBACK}:{free_port()}", running.url.partition("?")[0]
    for url in (away, untrusted, running.url.replace(PASSWORD, "mistyped")):
        with connect(url) as client, pytest.raises(STORE_ERRORS) as raised:
            client.get("key")
        assert PASSWORD not in str(raised.value)
        assert "mistyped" not in str(raised.value)


@pytest.mark.parametrize("nodes", ["", "a:1,", "a:port", "a:1/3"])
def test_a_bad_cluster_url_is_refused(nodes):
    with pytest.raises(InputError, match="redis\\+cluster://host:port,host:port"):
        connect(f"redis+cluster://{nodes}")


def test_services_ride_out_the_restart_of_a_node(running, store, mqtt_url, tmp_path):
    servers = {"redis_url": running.url, "mqtt_url": mqtt_url, "ingest_by_area": True}
    write_settings(Settings(servers=servers, **GRID), tmp_path / "wattherd.toml")
    with (
        launch(tmp_path / "wattherd.toml", quiet=True) as stack,
        Peer(mqtt_url, topics.every("chargers", "command")) as peer,
    ):
        stack.start(["ingest", "dispatcher"])
        peer.expect("command")
        running.children[0].stop()
        for area in AREAS:
            event = {"id": "e", "type": "started", "session": area, "at": time.time()}
            peer.send(topics.topic("chargers", f"box-{area}", "event"), event)
        wait_for(lambda: "no connection to the store" in (stack.logs / "ingest.log").read_text())
        running.children[0].start()
        for area in AREAS:
            peer.expect("command", lambda command, area=area: command["session"] == area)
        stack.check()
    assert not any("Traceback" in log.read_text() for log in stack.logs.iterdir())
