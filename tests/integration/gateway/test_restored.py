"""Between a backup and its restore, sessions end and begin that the store never hears of."""

import json

import pytest

from tests.support.charge_point import soon
from tests.support.gateway_bench import AREA
from wattherd.messaging.payloads import Event, Telemetry
from wattherd.storage.redis.intake import RedisIntakeStore
from wattherd.storage.redis.snapshot import RedisSnapshot
from wattherd.storage.redis.stations import RedisStationStore

HOUR = 3600


def restore(bench, hours=3):
    """The gateway comes back with the store as it was, and the chargers have moved on."""
    bench.settle()
    bench._stop_gateways()
    bench._received.join()
    rows = json.dumps(list(RedisSnapshot(bench.redis).read_rows()))
    bench.redis.flushall()
    bench.clock.instant += hours * HOUR
    RedisSnapshot(bench.redis).write_rows(json.loads(rows))
    bench.add_gateway()


def after_restore(bench, version):
    """The backup has TAG-A's session open, at 4 kWh."""
    before = bench.charging(version)
    bench.wait(HOUR)
    before.sample(wh=9000)
    restore(bench)
    charger = bench.dial(version)
    charger.session = before.session
    return charger


def booked(bench):
    return [(r.user, kwh) for r, kwh in sorted(bench.reader(), key=lambda each: each[0].arrival)]


@pytest.mark.parametrize("seen_free", [False, True])
def test_the_next_start_does_not_add_the_lost_sessions_to_the_open_one(bench, version, seen_free):
    charger = after_restore(bench, version)
    if seen_free:
        charger.state("Available")
        bench.wait(120)
        charger.call("Heartbeat", {})
        bench.wait(10)
        assert bench.flagged("stop_missing")
    charger.start(17000, tag="TAG-B")
    bench.wait(HOUR)
    charger.stop(20000)
    assert booked(bench) == [("TAG-A", 4), ("TAG-B", 3)]
    assert "8.0 kWh" in soon(lambda: bench.notes("energy_unbooked"))[0]["detail"]


def test_a_session_that_began_meanwhile_is_one_of_its_own(bench, version):
    charger = after_restore(bench, version)
    charger.session = "77"
    charger.sample(wh=15000)
    bench.wait(HOUR)
    charger.stop(17000)
    assert booked(bench) == [("TAG-A", 4), ("", 2)]


def test_readings_and_a_stop_that_do_not_name_it_add_nothing(bench, version):
    charger = after_restore(bench, version)
    value = {"value": "15000" if version == "1.6" else 15000}
    place = {"connectorId" if version == "1.6" else "evseId": 1}
    reading = {"timestamp": charger.stamp(), "sampledValue": [value]}
    charger.call("MeterValues", place | {"meterValue": [reading]})
    charger.session = "77"
    charger.stop(17000)
    assert booked(bench) == [("TAG-A", 4)]
    assert len(RedisStationStore(bench.redis).orphans()) == 1


@pytest.mark.parametrize("samples", [True, False])
def test_a_car_that_is_still_there_keeps_its_session_and_all_its_energy(bench, version, samples):
    charger = after_restore(bench, version)
    if samples:
        charger.sample(wh=15000)
        bench.wait(HOUR)
    charger.stop(17000)
    assert booked(bench) == [("TAG-A", 12)]


@pytest.mark.parametrize("kind", ["Started", "Updated"])
def test_an_id_that_the_charger_uses_again_names_another_session(bench, kind):
    charger = after_restore(bench, "2.0.1")
    token = {"idToken": "TAG-B", "type": "ISO14443"}
    charger.call(*charger.event(kind, wh=15000, evse={"id": 1}, idToken=token))
    bench.wait(HOUR)
    charger.stop(17000)
    assert booked(bench) == [("TAG-A", 4), ("TAG-B", 2)]


def test_a_sequence_number_that_has_fallen_shows_that_the_id_is_used_again(bench):
    before = bench.charging("2.0.1")
    bench.wait(HOUR)
    before.call(*before.event("Updated", wh=9000, seqNo=60))
    restore(bench)
    charger = bench.dial("2.0.1")
    charger.session = before.session
    charger.call(*charger.event("Ended", wh=17000, seqNo=12))
    assert booked(bench) == [("TAG-A", 4)]


def test_an_id_that_is_used_again_after_a_lost_stop_needs_no_restore_to_be_told_apart(bench):
    charger = bench.charging("2.0.1")
    bench.wait(HOUR)
    token = {"idToken": "TAG-B", "type": "ISO14443"}
    charger.call(*charger.event("Started", wh=9000, evse={"id": 1}, idToken=token))
    bench.wait(HOUR)
    charger.stop(17000)
    assert booked(bench) == [("TAG-A", 4), ("TAG-B", 8)]


def test_an_mqtt_chargers_next_session_stands_alone(bench):
    def says(name, user, first_kwh, last_kwh):
        start = Event(id=name, type="started", session=name, at=bench.now - HOUR, user=user)
        reading = Telemetry(session=name, at=bench.now, meter_kwh=last_kwh)
        said = [start.model_copy(update={"meter_kwh": first_kwh}), reading]
        RedisIntakeStore(bench.redis).put(AREA, "CP-1", said, bench.now)

    says("s1", "TAG-A", 5, 9)
    restore(bench)
    says("s3", "TAG-B", 17, 20)
    assert booked(bench) == [("TAG-A", 4), ("TAG-B", 3)]
    assert [car.user for car in bench.live()] == ["TAG-B"]
