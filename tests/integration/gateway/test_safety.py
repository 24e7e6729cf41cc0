"""An accepted acknowledgement is true, and a charger is never allowed more than was commanded."""

import pytest

from tests.support.charge_point import ChargePoint, limits, rejecting, schedule, soon
from wattherd.domain.time import from_iso

LEVELS = dict.fromkeys(("ChargeProfileMaxStackLevel", "ProfileStackLevel"), "3")
LEVELS["SupportsMaxOfflineDuration"] = "true"
BIDIRECTIONAL = {"max_discharge_kw": 11}


def test_a_new_session_waits_at_0_and_then_takes_the_fallback(bench, version):
    charger = bench.charging(version)
    ack = bench.command(charger.session, 11.04)
    assert (ack["accepted"], ack["keeps_fallback"], ack["waits"]) == (True, True, True)
    assert charger.allows_kw(0, 1799, 1800) == [11.04, 11.04, 4.14]
    later = charger.allows_kw(100, 699, 700, session="next", started_at=bench.now + 100)
    assert later == [0, 0, 4.14]


def test_older_and_expired_commands_are_refused_and_a_repeat_is_answered_again(bench):
    charger = bench.charging()
    first = bench.command(charger.session, 7.0, epoch=5, seq=10)
    assert bench.command(charger.session, 7.0, epoch=5, seq=10) == first
    assert not bench.command(charger.session, 11.0, epoch=5, seq=9)["accepted"]
    assert bench.command(charger.session, 11.0, epoch=6, lasts_s=0)["reason"] == "expired"
    assert len(charger.profiles()) == 1
    bench.restart()
    bench.booted()
    assert not bench.command(charger.session, 11.0, epoch=4, seq=99)["accepted"]


def test_a_call_that_gets_no_answer_gets_no_acknowledgement(make_bench):
    bench = make_bench(call_timeout_s=0.5)
    charger = bench.charging()
    charger.script = {"SetChargingProfile": lambda _: ChargePoint.SILENCE}
    command = bench.send(charger.session, 7.0)
    soon(lambda: bench.metric("commands_total", outcome="unanswered"))
    assert bench.said("ack") == []
    charger.script = {}
    assert bench.command(charger.session, 7.0, seq=command.seq)["accepted"]
    assert bench.metric("command_latency_seconds_count") == 1


def test_after_a_reconnection_a_higher_fallback_cannot_apply_early(bench, version):
    old = bench.charging(version)
    bench.command(old.session, 0, lasts_s=300, fallback_kw=0)
    bench.restart()
    bench.send(old.session, 0, lasts_s=1800, fallback_kw=11.04)
    charger, before_each_frame = bench.dial(version), []
    charger.stack, charger.session, charger.started_at = old.stack, old.session, old.started_at
    charger.script = {
        "SetChargingProfile": lambda _: before_each_frame.append(charger.allows_kw(0, 900, 1799))
    }
    charger.call("Heartbeat", {})
    assert bench.last("ack")["keeps_fallback"]
    assert before_each_frame == [[0, 0, 0]] * 2
    assert charger.allows_kw(1799, 1800) == [0, 11.04]


def test_a_schedule_for_a_transaction_that_we_cannot_name_is_refused(bench):
    charger = bench.booted()
    charger.state("Charging")
    assert not bench.command("7", 0)["accepted"]
    assert (bench.last("status")["state"], bench.last("status")["session"]) == ("charging", None)


def test_connectors_are_steered_apart(make_bench, version):
    bench = make_bench(charger={"connectors": 2})
    charger, sessions = bench.booted(version), {}
    for connector, kw in ((1, 11.04), (2, 6.9)):
        charger.start(connector=connector)
        sessions[connector] = charger.session
        bench.command(charger.session, kw, connector=connector)
    assert [charger.allows_kw(connector=c, session=s) for c, s in sessions.items()] == [
        [11.04],
        [6.9],
    ]


def test_presence_is_proved_each_minute_and_only_while_the_charger_answers(bench, monkeypatch):
    charger = bench.booted()
    charger.state("Available")
    for _ in range(4):
        bench.wait(30)
    minutes = [status["at"][14:19] for status in bench.said("status")]
    assert minutes == ["00:00", "01:00", "02:00"]
    charger.socket.protocol.send_frame = lambda frame: None  # Its network is gone.
    monkeypatch.setattr("wattherd_gateway.connection.MISSED_HEARTBEATS", 0.001)
    bench.clock.instant += 60
    bench.deliver([])
    soon(lambda: len(bench.said("status")) == 4)
    assert bench.said("status")[3]["state"] == "offline"


@pytest.mark.parametrize(("answer", "proved"), [("Accepted", False), ("NotImplemented", True)])
def test_a_charger_whose_queue_has_jammed_proves_nothing_by_answering(
    bench, version, answer, proved
):
    old = bench.booted(version)
    old.state("Available")
    old.call("Heartbeat", {})
    bench.restart()
    charger = bench.dial(version)
    charger.script = {"TriggerMessage": lambda _: {"status": answer}}
    charger.state("Available")
    told = len(bench.said("status"))
    for _ in range(8):
        bench.wait(30)
        assert bench.command(None, fallback_kw=4.14)["accepted"]
    assert (len(bench.said("status")) > told) == proved
    assert bool(bench.flagged("mute")) != proved
    charger.call("Heartbeat", {})
    assert from_iso(bench.last("status")["at"]) == bench.now


def test_a_discharge_lapses_offline_onto_0_and_not_onto_the_fallback(make_bench):
    bench = make_bench(charger=BIDIRECTIONAL)
    charger = bench.charging("2.1", settings=LEVELS)
    bench.wait(3600)
    assert bench.command(charger.session, -6.9, 11.04)["accepted"]
    discharge = charger.profiles()[-1]
    assert (discharge["maxOfflineDuration"], discharge["invalidAfterOfflineDuration"]) == (60, True)
    period = schedule(discharge)["chargingSchedulePeriod"][0]
    assert (period["operationMode"], period["setpoint"]) == ("CentralSetpoint", -10)
    assert charger.allows_kw(0, 599, 600, 1800) == [-6.9, -6.9, 11.04, 4.14]
    offline = charger.stack.offline_from(bench.now)
    assert charger.allows_kw(59, 60, 600, 1800, stack=offline) == [-6.9, 0, 11.04, 4.14]
    bench.command(charger.session, 0)
    assert charger.allows_kw(0, 600) == [0, 0]


@pytest.mark.parametrize(
    ("version", "options"),
    [
        ("1.6", {"settings": LEVELS}),
        ("2.0.1", {"settings": LEVELS}),
        ("2.1", {"settings": {"SupportsMaxOfflineDuration": "true"}}),
        ("2.1", {"settings": {"ProfileStackLevel": "3"}}),
        ("2.1", {"settings": LEVELS | {"SupportsMaxOfflineDuration": "false"}}),
        ("2.1", {"settings": LEVELS, "script": rejecting(lambda p: "maxOfflineDuration" in p)}),
    ],
)
def test_a_charger_that_cannot_discharge_safely_is_held_at_0(make_bench, version, options):
    bench = make_bench(charger=BIDIRECTIONAL)
    charger = bench.charging(version, **options)
    bench.command(charger.session, 11.04)
    assert not bench.command(charger.session, -6.9)["accepted"]
    assert charger.allows_kw(0, 1799) == [0, 0]


def test_a_schedule_too_long_for_the_charger_is_written_in_parts(bench):
    charger = bench.charging(settings={"ChargingScheduleMaxPeriods": "2"})
    bench.command(charger.session, 11.04, 6.9, 8.28)
    assert charger.allows_kw(0, 600, 1200) == [11.04, 6.9, 4.14]
    bench.wait(700)
    assert charger.allows_kw(0, 500) == [6.9, 8.28]
    assert max(len(limits(profile)) for profile in charger.profiles()) == 2
