import json
import random

import pytest
from redis.exceptions import ConnectionError as StoreDown

from tests.support.servers import Peer, wait_for
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, from_iso, to_iso
from wattherd.messaging import topics
from wattherd.messaging.bus.manual import ManualBus
from wattherd.messaging.message import Message
from wattherd.settlement.metering import book
from wattherd.storage.redis import dead_letters
from wattherd.storage.redis.dead_letters import RedisDeadLetterStore
from wattherd.storage.redis.fleet import RedisFleetStore
from wattherd.storage.redis.intake import RedisIntakeStore
from wattherd.storage.redis.live import RedisLiveArea
from wattherd.storage.redis.sessions import RedisSessionStore
from wattherd_ingest.service import Ingest

NOW = from_iso("2026-01-15T12:00:00Z")
ODD = "a/b+#{x}:<i>"
SETTINGS = Settings(chargers=[{"id": "box", "node": "default"}, {"id": ODD, "node": "default"}])


def received(kind, ago_s=0, charger="box", **payload):
    text = json.dumps({"session": "s", "at": to_iso(NOW - ago_s), **payload})
    return Message(topics.topic("chargers", charger, kind), text.encode())


STARTED = received("event", 3600, id="a", type="started", meter_kwh=100, need={"energy_kwh": 9})
READINGS = [
    received("telemetry", 3600 - 600 * n, meter_kwh=100 + n, power_kw=6) for n in range(1, 6)
]
ENDED = received("event", 0, id="b", type="ended", meter_kwh=106)


@pytest.fixture
def ingest(make_context):
    return Ingest(make_context(SETTINGS, now=NOW, account="ingest"))


def live(redis):
    area = RedisLiveArea(redis, "default")
    area.refresh()
    return area.sessions


@pytest.mark.parametrize("seed", range(5))
def test_duplicates_and_any_order_book_energy_once(ingest, redis, seed):
    inbox = [STARTED, *READINGS, ENDED] * 2
    random.Random(seed).shuffle(inbox)
    for message in inbox:
        ingest.step(NOW, [message])
    store = RedisSessionStore(redis)
    assert store.changed_since("default", 0)[1] == ["box:s"]
    [readings] = store.readings("default", ["box:s"])
    assert book(readings.at, readings.import_kwh, 11).total_kwh == 6
    assert (store.open_ids("default"), live(redis)) == ([], [])


def test_the_live_session_has_the_newest_reading_and_request(ingest, redis):
    need = received("event", 60, id="n", type="need", need={"product": "red"})
    ingest.step(NOW, [need, *READINGS[::-1], STARTED])
    [session] = live(redis)
    assert (session.delivered_kwh, session.power_kw) == (5, 6)
    assert (session.request.energy_kwh, session.request.product) == (9, "red")


def test_a_register_that_jumps_does_not_meet_the_need(ingest, redis):
    ingest.step(NOW, [STARTED, *READINGS, received("telemetry", meter_kwh=9000)])
    assert live(redis)[0].delivered_kwh == 5


def test_a_time_from_the_future_does_not_hide_later_readings(ingest, redis):
    ingest.step(NOW - 900, [STARTED, received("telemetry", -DAY, meter_kwh=101)])
    ingest.step(NOW, [READINGS[-1]])
    assert live(redis)[0].delivered_kwh == 5


def test_a_replay_after_archiving_is_answered_and_not_booked_again(ingest, redis):
    ingest.step(NOW, [STARTED, ENDED])
    store = RedisSessionStore(redis)
    version, ids = store.changed_since("default", 0)
    assert store.forget("default", ids, version, NOW) == ["box:s"]
    replies = ingest.step(NOW + DAY, [STARTED, ENDED])
    assert sum(reply.topic.endswith("receipt") for reply in replies) == 2
    assert store.changed_since("default", 0)[1] == []


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (Message(STARTED.topic, b"{"), "malformed: Invalid JSON"),
        (Message(STARTED.topic, b""), "malformed: Invalid JSON"),
        (Message(STARTED.topic, b"\xff\xfe"), "malformed: not UTF-8"),
        (Message(STARTED.topic, b"[" * 9000), "malformed"),
        (Message(STARTED.topic, b" " * 20_000), "oversized"),
        (received("telemetry", meter_kwh=float("nan")), "malformed: meter_kwh"),
        (received("telemetry", meter_kwh=1, at="2026-01-15T12:00:00"), "malformed: at"),
        (received("telemetry", 100 * DAY, meter_kwh=1), "stale"),
        (
            received("telemetry", meter_kwh=1, connector=2),
            "unknown: the charger has no connector 2",
        ),
        (
            received("event", charger="stranger", id="a", type="started"),
            "unknown: the charger is not",
        ),
        (received("status", charger="x" * 65, state="idle"), "malformed: a charger's id"),
        (Message(topics.topic("areas", "default", "limit"), b"{}"), "malformed"),
    ],
)
def test_a_bad_message_is_kept_with_its_reason_and_stops_nothing(ingest, redis, bad, reason):
    replies = ingest.step(NOW, [bad, STARTED])
    [letter] = RedisDeadLetterStore(redis).newest()
    assert letter.reason.startswith(reason)
    assert bad.payload.startswith(letter.payload)
    assert [r.payload for r in replies if r.topic.endswith("receipt")] == [b'{"id":"a"}']
    labels = {"reason": reason.partition(":")[0]}
    assert ingest.context.registry.get_sample_value("wattherd_ingest_refused_total", labels) == 1


def test_dead_letters_are_bounded_and_strangers_are_listed(ingest, redis):
    ingest.step(NOW, [received("status", charger="stranger", state="idle")] * 1100)
    assert redis.xlen(dead_letters.KEY) == dead_letters.MAX_LETTERS
    assert list(RedisFleetStore(redis, SETTINGS).waiting()) == ["stranger"]


def test_an_odd_id_stays_inside_its_topic_and_its_area(ingest, redis):
    replies = ingest.step(
        NOW, [received("event", charger=ODD, id="a", type="started", session="{y}")]
    )
    assert topics.parse(replies[-1].topic) == ("chargers", ODD, "receipt")
    assert live(redis)[0].charger == ODD
    assert {key.count(b"{") for key in redis.scan_iter()} == {1}


def test_there_is_no_receipt_without_the_write(ingest, monkeypatch):
    def down(*_):
        raise StoreDown

    monkeypatch.setattr(RedisIntakeStore, "write", down)
    with pytest.raises(StoreDown):
        ingest.step(NOW, [STARTED])


def test_mail_that_was_not_acknowledged_comes_again(mqtt_url):
    def take_one(*, acknowledge):
        bus = ManualBus(mqtt_url, "consumer", ["t"])
        [message] = wait_for(lambda: bus.receive(0.05))
        if acknowledge:
            bus.acknowledge()
        bus.close()
        return message.payload

    bus = ManualBus(mqtt_url, "consumer", ["t"])
    wait_for(lambda: bus.receive(0.05) or bus.connected)
    bus.close()
    with Peer(mqtt_url) as peer:
        peer.send("t", b"first")
        assert [take_one(acknowledge=False), take_one(acknowledge=True)] == [b"first", b"first"]
        peer.send("t", b"second")
        assert take_one(acknowledge=True) == b"second"
