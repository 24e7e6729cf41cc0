"""Failovers of real Redis servers, at the worst moment: the replica lacks the last writes."""

import json
import time
from contextlib import ExitStack, closing, suppress

import pytest
from redis import Redis
from redis.crc import key_slot
from websockets.sync.client import connect

from tests.support.accounts import as_service
from tests.support.cluster import SLOTS, redis_cluster
from tests.support.servers import Peer, wait_for
from wattherd.domain.errors import StoreAwayError
from wattherd.domain.grid import TemporaryLimit
from wattherd.domain.settings import Settings
from wattherd.domain.time import to_iso
from wattherd.local import servers
from wattherd.local.launcher import launch
from wattherd.messaging import topics
from wattherd.messaging.payloads import Event
from wattherd.runtime.addresses import LOOPBACK
from wattherd.runtime.config import write_settings
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.redis import replication
from wattherd.storage.redis.keys import area_key, fleet_key
from wattherd.storage.store import LiveStore

BOXES = ["box-1", "box-2", "box-3"]
GRID = {
    "nodes": [{"id": "north", "limit_kw": 40}],
    "chargers": [{"id": box, "node": "north"} for box in BOXES],
}
NORTH, FLEET = (key_slot(key.encode()) * 3 // SLOTS for key in (area_key("north"), fleet_key()))
"""The numbers of their primaries."""


def cut_off(replica):
    """It stays up, and cannot log in to its primary again."""
    replica.config_set("masterauth", "not-the-password")
    replica.client_kill_filter(_type="master")


def started(session):
    return Event(id=session, type="started", session=session, at=time.time())


def plug_in(store, box):
    store.intake.put("north", box, [started(box)], time.time())


def succeeds(call, *arguments):
    with suppress(*STORE_ERRORS):
        call(*arguments)
        return True
    return False


def calls(server, command):
    return server.info("commandstats").get(f"cmdstat_{command}", {}).get("calls", 0)


@pytest.fixture
def cluster(tmp_path):
    with redis_cluster(tmp_path / "cluster", replicas=True) as running:
        yield running


@pytest.fixture
def pair(tmp_path, monkeypatch):
    """A store on a primary, the primary, and its replica."""
    monkeypatch.setattr(replication, "WAIT_S", 0.2)
    with ExitStack() as exits:
        urls = [exits.enter_context(servers.redis(tmp_path / n, durable=False)).url for n in "ab"]
        primary, replica = (exits.enter_context(Redis.from_url(url)) for url in urls)
        primary.config_set("repl-diskless-sync-delay", 0)
        replica.replicaof(LOOPBACK, urls[0].rpartition(":")[2])
        primary.set("synced", 1)
        wait_for(lambda: primary.wait(1, 100))
        yield (
            exits.enter_context(closing(LiveStore.at(urls[0], Settings(**GRID)))),
            primary,
            replica,
        )


def test_a_cluster_fails_over_and_keeps_all_that_was_receipted_or_sent(cluster, mqtt_url, tmp_path):
    settings = Settings(servers={"redis_url": cluster.url, "mqtt_url": mqtt_url}, **GRID)
    write_settings(settings, tmp_path / "wattherd.toml")
    heard = (topics.every("chargers", kind) for kind in ("command", "receipt"))
    with launch(tmp_path / "wattherd.toml", quiet=True) as stack, Peer(mqtt_url, *heard) as peer:

        def send(box):
            event = {"id": box, "type": "started", "session": box, "at": time.time()}
            peer.send(topics.topic("chargers", box, "event"), event)

        def has_stalled(service):
            return "no connection to the store" in (stack.logs / f"{service}.log").read_text()

        def answered():
            peer.poll()
            return any("box-2" in (said.get("id"), said.get("session")) for _, said in peer.heard)

        stack.start(["ingest", "dispatcher"])
        send("box-1")
        peer.expect("command", lambda command: command["session"] == "box-1")
        cut_off(cluster.nodes[3 + NORTH])
        send("box-2")
        wait_for(lambda: answered() or (has_stalled("ingest") and has_stalled("dispatcher")))
        assert not answered()
        cluster.children[NORTH].process.kill()
        send("box-3")
        for box in BOXES:
            peer.expect("receipt", lambda receipt, box=box: receipt["id"] == box)
        sent = {
            box: peer.expect("command", lambda command, box=box: command["session"] == box)
            for box in BOXES[1:]
        }
        with stack.store(settings) as store:
            assert sorted(store.sessions.open_ids("north")) == [f"{box}:{box}" for box in BOXES]
            stored = store.connector_states.get("north")
        for box, command in sent.items():
            kept = [(each.epoch, each.seq) for each in stored[f"{box}:1"].state().sent]
            assert (command["epoch"], command["seq"]) in kept
        assert cluster.nodes[3 + NORTH].info("replication")["role"] == "master"
        stack.check()
    assert not any("Traceback" in log.read_text() for log in stack.logs.iterdir())


def test_an_ocpp_start_that_was_answered_outlasts_a_failover(cluster, mqtt_url, tmp_path):
    urls = {"redis_url": cluster.url, "mqtt_url": mqtt_url}
    settings = Settings(servers=urls | {"admit_any_charger": True}, **GRID)
    write_settings(settings, tmp_path / "wattherd.toml")

    def call(action, **payload):
        charger.send(json.dumps([2, action, action, payload]))
        while (frame := json.loads(charger.recv(60)))[0] == 2:
            charger.send(json.dumps([4, frame[1], "NotImplemented", "", {}]))
        return frame[2]

    def is_booked():
        with suppress(*STORE_ERRORS):
            found = [each.id for each in store.transactions.open("box-1")]
            return found == [str(id)] and store.sessions.open_ids("north")
        return False

    with launch(tmp_path / "wattherd.toml", quiet=True) as stack, stack.store(settings) as store:
        stack.start(["ingest", "gateway"])
        url = f"{stack.urls['gateway']['ocpp_url']}/box-1"
        with connect(url, subprotocols=["ocpp1.6"], proxy=None) as charger:
            call("BootNotification", chargePointVendor="V", chargePointModel="M")
            cut_off(cluster.nodes[3 + FLEET])
            start = {"connectorId": 1, "idTag": "A", "meterStart": 0}
            id = call("StartTransaction", timestamp=to_iso(time.time()), **start)["transactionId"]
            cluster.children[FLEET].process.kill()
            wait_for(is_booked, 30)


def test_a_cluster_goes_on_after_a_replica_dies_and_after_a_planned_failover(cluster):
    with closing(LiveStore.at(cluster.url, Settings(**GRID))) as store:
        plug_in(store, "box-1")
        cluster.nodes[3 + NORTH].execute_command("CLUSTER", "FAILOVER")
        wait_for(lambda: cluster.nodes[NORTH].info().get("master_link_status") == "up")
        wait_for(lambda: succeeds(plug_in, store, "box-2"))
        assert cluster.nodes[NORTH].keys("*:session:box-2*")
        cluster.children[NORTH].process.kill()
        assert not succeeds(plug_in, store, "box-3")
        wait_for(lambda: succeeds(plug_in, store, "box-3"), replication.GIVE_UP_AFTER_S / 2)
        assert len(store.sessions.open_ids("north")) == 3


def test_nothing_that_is_answered_for_passes_without_the_replica(pair):
    store, _, replica = pair
    leases, limit = (
        store.leases("dispatcher"),
        TemporaryLimit(id="l", node="north", limit_kw=1, start=0, end=4e9),
    )
    leases.hold(["north"])
    promises = [
        lambda: plug_in(store, "box-1"),
        lambda: store.limits.put("north", limit),
        lambda: store.limits.put_fenced("north", limit, leases),
        lambda: store.limits.remove("north", "l"),
        lambda: store.connector_states.take_over("north"),
        lambda: store.grid_events.get("north", "repeated"),
        lambda: store.transactions.number("box-1", "start"),
        lambda: store.transactions.settle("box-1", ["stop"], "1"),
        lambda: store.transactions.put("box-1", [], [started("s")]),
        lambda: store.stations.add_orphan("box-1", {}),
    ]
    assert all(map(succeeds, promises))
    cut_off(replica)
    for promise in promises:
        with pytest.raises(StoreAwayError, match="only 0 of Redis's 1 replicas"):
            promise()


def test_a_lost_replica_is_given_up_and_awaited_again_when_it_is_back(pair, monkeypatch, caplog):
    store, primary, replica = pair
    monkeypatch.setattr(replication, "GIVE_UP_AFTER_S", 0.5)
    plug_in(store, "box-1")
    cut_off(replica)
    assert not succeeds(plug_in, store, "box-2")
    wait_for(lambda: succeeds(plug_in, store, "box-2"))
    assert caplog.messages == ["going on without a replica of Redis"]
    waits = calls(primary, "wait")
    replica.config_set("masterauth", "")
    wait_for(lambda: succeeds(plug_in, store, "box-3") and calls(primary, "wait") > waits)
    assert replica.keys("*:session:box-3*")


def test_another_primary_at_the_same_address_does_not_vouch_for_a_write(pair):
    _, primary, replica = pair
    client = Redis(connection_pool=primary.connection_pool)
    failed_over = pytest.raises(StoreAwayError, match="failed over")
    with failed_over, replication.replicated(client, area_key("north")):
        replica.replicaof("NO", "ONE")
        client.connection_pool = replica.connection_pool


def test_a_reader_that_saw_a_lost_write_misses_no_later_one(pair):
    store, primary, _ = pair
    live, version = store.live_area("north"), area_key("north", "version")
    plug_in(store, "box-1")
    replicated = primary.get(version)
    plug_in(store, "box-2")
    live.refresh()
    primary.set(version, replicated)
    time.sleep(0.01)  # No failover is quicker.
    plug_in(store, "box-3")
    assert live.refresh() == ["box-3:1"]


def test_a_redis_with_no_replica_is_not_waited_for(redis, monkeypatch):
    monkeypatch.setattr(replication, "WAIT_S", 60)
    store = LiveStore(redis, Settings(**GRID))
    plug_in(store, "box-1")
    redis.config_resetstat()
    plug_in(store, "box-2")
    assert [calls(redis, command) for command in ("info", "wait", "evalsha")] == [0, 0, 1]
    assert not redis.keys("*marker*")


def test_a_services_own_account_may_wait_for_the_replica(pair):
    store, primary, _ = pair
    before = calls(primary, "wait")
    with as_service(primary, "ingest", store.settings) as client:
        plug_in(LiveStore(client, store.settings), "box-1")
    assert calls(primary, "wait") == before + 1
