"""How real chargers start and stop, connect and boot."""

import time
from types import SimpleNamespace

import pytest
from websockets.exceptions import InvalidStatus

from tests.support.charge_point import REJECTED, ChargePoint, soon
from tests.support.gateway_bench import T0
from wattherd.storage.redis.stations import RedisStationStore
from wattherd_gateway.csms import outbox

HOUR = 3600


def test_c17_repeats_get_the_same_answer_and_are_booked_once_across_restarts(bench, version):
    charger = bench.booted(version)
    start = charger.start_call()
    first = charger.start()
    assert charger.call(*start) == first
    bench.wait(HOUR)
    stop = charger.stop_call(12000)
    for calls in ([start, stop, stop], [start, stop]):
        bench.restart()
        charger = bench.dial(version)
        assert [charger.call(*call) for call in calls] == [first, *[{}] * len(calls[1:])]
    [(session, kwh)] = bench.reader()
    assert (session.arrival, session.ended.at, session.user, kwh) == (T0, T0 + HOUR, "TAG-A", 7)
    assert bench.live() == []


def test_c17_an_event_is_resent_and_outlives_its_gateway(bench, monkeypatch):
    charger = bench.booted()
    bench.ingest_is_up = False
    charger.post(*charger.start_call())
    soon(lambda: bench.said("event"))
    bench.settle()
    bench.restart()
    soon(lambda: len(bench.said("event")) == 2)
    bench.settle()
    bench.ingest_is_up = True
    later = SimpleNamespace(monotonic=lambda: time.monotonic() + outbox.FIRST_RETRY_S)
    monkeypatch.setattr(outbox, "time", later)
    assert soon(bench.reader)[0][0].arrival == T0
    soon(lambda: bench.metric("unreceipted_events") == 0)


@pytest.mark.parametrize("stop_id", [None, -1, 0])
def test_c18_an_offline_session_is_booked_to_its_own_hours(bench, stop_id):
    charger = bench.booted()
    charger.state("Available")
    charger.start(5000, ago_s=4 * HOUR)
    charger.sample(wh=12000, watts=7000, stamp=charger.stamp(3 * HOUR))
    assert bench.live() == []
    charger.session = charger.session if stop_id is None else stop_id
    assert charger.stop(19000, ago_s=2 * HOUR) == {}
    charger.start(19000, ago_s=2 * HOUR)
    charger.session = -1 if stop_id is None else stop_id
    if stop_id is not None:
        assert charger.stop(19000, ago_s=2 * HOUR) == {}, "a repeat must not end the next session"
    [(session, kwh), (following, _)] = bench.reader()
    assert (session.arrival, session.ended.at, kwh) == (T0 - 4 * HOUR, T0 - 2 * HOUR, 14)
    assert following.ended is None


@pytest.mark.parametrize("open_sessions", [0, 2])
def test_c18_a_stop_that_fits_no_one_session_is_answered_and_kept(make_bench, open_sessions):
    bench = make_bench(charger={"connectors": 2})
    charger = bench.booted()
    for connector in range(1, open_sessions + 1):
        charger.start(5000, ago_s=4 * HOUR, connector=connector)
    charger.session = -1
    assert charger.stop(19000, ago_s=HOUR) == charger.stop(19000, ago_s=HOUR) == {}
    assert [session.ended for session, _ in bench.reader()] == [None] * open_sessions
    [orphan] = RedisStationStore(bench.redis).orphans()
    assert (orphan["charger"], orphan["meter_kwh"]) == ("CP-1", 19)


def test_c18_a_lost_stop_is_made_up_for_by_the_next_start(bench, version):
    charger = bench.charging(version)
    bench.wait(HOUR)
    charger.start(9000)
    [(first, kwh), (second, _)] = bench.reader()
    assert (first.ended.at, kwh, second.ended) == (T0 + HOUR, 4, None)


def test_c18_an_empty_connector_is_not_called_idle_while_a_queue_may_hold_its_start(bench):
    charger = bench.dial("2.0.1")
    charger.state("Occupied")
    assert bench.last("status")["state"] == "paused"
    bench.wait(60)
    assert bench.last("status")["state"] == "idle"


@pytest.mark.parametrize("gateways", [1, 2])
def test_c19_the_newest_socket_wins_on_any_gateway_and_commands_follow_it(bench, gateways):
    old = bench.charging()
    old.script = {"SetChargingProfile": lambda _: ChargePoint.SILENCE}
    command = bench.send(old.session, 7.0)
    soon(lambda: old.calls("SetChargingProfile"))
    if gateways == 2:
        bench.add_gateway()
    new = bench.dial()
    new.session, new.started_at = old.session, old.started_at
    new.state("Charging")
    assert old.closed.wait(30)
    soon(lambda: bench.said("ack"))
    assert [(ack["seq"], ack["accepted"]) for ack in bench.said("ack")] == [(command.seq, True)]
    assert new.allows_kw() == [6.969]
    soon(lambda: bench.metric("connections", protocol="ocpp1.6") == 1)
    bench.wait(60)
    assert "offline" not in [status["state"] for status in bench.said("status")]
    new.close()
    soon(lambda: bench.said("status")[-1]["state"] == "offline")


def test_c20_no_subprotocol_is_refused_unless_a_setting_assumes_1_6(make_bench, caplog):
    bench = make_bench(quirks=[{"charger": "OLD-*", "assume_ocpp16": True}])
    with caplog.at_level("INFO", "wattherd.runtime.throttle"):
        for id, offered in (("CP-1", None), ("OLD-1", ["ocpp1.5"])):
            with pytest.raises(InvalidStatus, match="400"):
                bench.dial(id=id, subprotocols=offered)
    assert (caplog.records[0].charger, "subprotocol" in caplog.records[0].reason) == ("CP-1", True)
    charger = bench.dial(id="OLD-1", subprotocols=None)
    assert "Sec-WebSocket-Protocol" not in charger.socket.response.headers
    assert charger.boot()["status"] == "Accepted"
    assert bench.dial("2.1", subprotocols=["ocpp1.6", "ocpp2.1"]).socket.subprotocol == "ocpp2.1"


def test_c21_nothing_is_sent_before_the_boot_is_answered(bench, version):
    charger = bench.dial(version)
    bench.send(None)
    bench.wait(5)
    assert charger.received == []
    charger.boot()
    bench.settle()
    assert charger.order[0] == "answer to BootNotification"
    assert len(charger.profiles("TxDefaultProfile")) == 1


def test_c21_a_charger_that_never_boots_is_steered_from_what_was_stored(make_bench, version):
    bench = make_bench(boot_grace_s=0.05)
    settings = dict.fromkeys(("ChargingScheduleAllowedChargingRateUnit", "RateUnit"), "W")
    before = bench.charging(version, settings=settings)
    bench.restart()
    charger = bench.dial(version)
    charger.session, charger.started_at = before.session, before.started_at
    assert bench.command(before.session, 7.0)["accepted"]
    assert charger.allows_kw() == [7.0]
    assert not charger.calls("GetConfiguration") + charger.calls("GetVariables")

    charger.stack = type(charger.stack)()
    charger.boot()
    bench.settle()
    assert charger.calls("GetConfiguration") + charger.calls("GetVariables")
    assert charger.allows_kw(0, 1800) == [6.969, 4.14], "a boot may have lost the profiles"


def test_c21_a_transaction_that_began_elsewhere_is_adopted(bench, version):
    charger = bench.dial(version)
    charger.session, charger.started_at = "41", T0 - HOUR
    charger.sample(wh=9000, watts=7200)
    assert bench.live()[0].power_kw == 7.2
    assert bench.command("41", 7.0)["accepted"]
    assert charger.allows_kw() == [6.969]


def measurands(charger):
    changes = charger.calls("ChangeConfiguration")
    return [c["value"] for c in changes if c["key"] == "MeterValuesSampledData"]


def test_c22_the_measurands_shrink_until_they_are_taken_and_are_never_read_back(bench):
    def change(payload):
        unsupported = "SoC" in payload["value"] or "Current" in payload["value"]
        return REJECTED if unsupported else {"status": "RebootRequired"}

    charger = bench.booted(script={"ChangeConfiguration": change})
    taken = "Energy.Active.Import.Register,Power.Active.Import"
    assert (len(measurands(charger)), measurands(charger)[-1]) == (3, taken)
    charger.boot()
    bench.wait(2 * HOUR)
    assert len(measurands(charger)) == 3, "a charger that reboots when configured must not loop"
    charger.boot()
    bench.settle()
    assert len(measurands(charger)) == 3, "it already has that list"
    charger.settings = {"MeterValueSampleInterval": "900"}
    bench.wait(2 * HOUR)
    charger.boot()
    bench.settle()
    assert measurands(charger)[3:] == [taken], "it has lost one setting, and so perhaps all"
    assert all("MeterValuesSampledData" not in c["key"] for c in charger.calls("GetConfiguration"))
    assert not charger.calls("Reset")


@pytest.mark.parametrize("answer", ["InternalError", ChargePoint.SILENCE])
def test_c22_a_failed_setup_does_not_block_charging(make_bench, answer):
    bench = make_bench(call_timeout_s=0.5)
    script = dict.fromkeys(("GetConfiguration", "ChangeConfiguration"), lambda _: answer)
    charger = bench.charging(script=script)
    charger.sample(wh=5000, watts=7000)
    assert bench.command(charger.session, 7.0)["accepted"]
    assert bench.live()[0].power_kw == 7
