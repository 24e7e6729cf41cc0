"""How real chargers and cars take power commands."""

import asyncio
import json

import pytest

from tests.support.charge_point import REJECTED, body, limits, rejecting, schedule, soon
from wattherd_gateway.charging import profiles, writer
from wattherd_gateway.csms.sessions import SessionTracker

UNIT_KEYS = ("ChargingScheduleAllowedChargingRateUnit", "RateUnit")
LEVEL_KEYS = ("ChargeProfileMaxStackLevel", "ProfileStackLevel")


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(writer, "EARLY_RETRIES_S", (0.001, 0.001))


@pytest.mark.parametrize(
    ("stated", "unit", "limit"),
    [("Current", "A", 10.1), ("Power", "W", 7000), ("W", "W", 7000), ("Current, Power", "A", 10.1)],
)
def test_c1_only_the_rate_unit_that_works_is_sent(bench, version, stated, unit, limit):
    charger = bench.charging(version, settings=dict.fromkeys(UNIT_KEYS, stated))
    assert bench.command(charger.session, 7.0)["accepted"]
    sent = [
        schedule(body(call))["chargingRateUnit"] for call in charger.calls("SetChargingProfile")
    ]
    assert sent == [unit, unit]
    assert limits(charger.profiles()[0]) == [(0, limit)]


def test_c1_a_unit_that_was_not_stated_is_found_by_trying(bench):
    script = rejecting(lambda profile: schedule(profile)["chargingRateUnit"] == "A")
    charger = bench.charging(settings={}, script=script)
    assert bench.command(charger.session, 7.0)["accepted"]
    assert [limits(profile) for profile in charger.profiles()] == [[(0, 7000)]]


def test_c1_a_unit_that_is_accepted_and_ignored_is_swapped_once(bench):
    charger = bench.charging(settings={})
    bench.command(charger.session, 5.0)
    for _ in range(2):
        bench.wait(120)
        charger.sample(watts=11000)
    bench.settle()
    units = [schedule(profile)["chargingRateUnit"] for profile in charger.profiles()]
    assert units == ["A", "A", "W"], "a repeat is tried first"


def test_c2_a_refused_stack_level_gives_way_to_0_which_is_remembered(bench, version):
    quirky = {
        "settings": dict.fromkeys(LEVEL_KEYS, "4"),
        "script": rejecting(lambda profile: profile["stackLevel"] > 0),
    }

    def levels_tried(firmware):
        charger = bench.dial(version, **quirky)
        charger.boot(firmware)
        assert bench.command(None)["keeps_fallback"]
        charger.close()
        bench.restart()
        return [profile["stackLevel"] for profile in charger.profiles("TxDefaultProfile")]

    assert levels_tried("1") == [3, 0]
    assert levels_tried("1") == [0]
    assert levels_tried("2") == [3, 0]


@pytest.mark.parametrize("answer", [REJECTED, {"status": "NotSupported"}, "NotImplemented", {}])
def test_c2_c3_a_refused_profile_is_never_reported_as_applied(bench, answer):
    charger = bench.charging(script=rejecting(lambda profile: True, answer))
    ack = bench.command(charger.session, 7.0)
    assert not ack["accepted"]
    assert "refused" in ack["reason"]
    ack = bench.command(None)
    assert not (ack["accepted"] and ack["keeps_fallback"])


def test_c3_schedules_are_absolute_and_start_a_minute_ago(bench, version):
    charger = bench.charging(version)
    bench.command(charger.session, 11.04, 0, 6.9)
    [profile] = charger.profiles()
    assert (profile["chargingProfileKind"], profile["validTo"]) == (
        "Absolute",
        "2026-01-15T10:30:00Z",
    )
    assert schedule(profile)["startSchedule"] == "2026-01-15T09:59:00Z"
    assert schedule(profile)["duration"] == 1860
    assert limits(profile) == [(0, 16), (660, 0), (1260, 10)]


@pytest.mark.parametrize(("kind", "elapsed_s"), [("relative", 3600), ("relative-to-receipt", 0)])
def test_c3_relative_schedules_count_from_the_charger_s_origin(make_bench, kind, elapsed_s):
    bench = make_bench(quirks=[{"model": "box*", "profile_kind": kind}])
    charger = bench.charging()
    bench.wait(3600)
    ack = bench.command(charger.session, 11.04, 0)
    [profile] = charger.profiles()
    assert profile["chargingProfileKind"] == "Relative"
    assert "startSchedule" not in schedule(profile)
    assert schedule(profile)["duration"] == elapsed_s + 1800
    assert limits(profile) == [(0, 16), (elapsed_s + 600, 0)]
    assert ack["waits"] == (kind == "relative")


def test_c3_without_relative_profiles_the_default_is_flat_and_the_ack_says_so(bench, version):
    script = rejecting(
        lambda p: p["chargingProfileKind"] == "Relative", "PropertyConstraintViolation"
    )
    charger = bench.booted(version, script=script)
    ack = bench.command(None)
    assert (ack["accepted"], ack["keeps_fallback"], ack["waits"]) == (True, True, False)
    assert charger.allows_kw(0, 10**7, started_at=bench.now) == [4.14, 4.14]


def test_c4_the_profile_follows_the_answer_to_the_start_and_names_the_transaction(
    bench, version, monkeypatch
):
    charger = bench.booted(version)
    start_booked = SessionTracker.start

    async def with_a_command_before_the_answer(sessions, transaction, now, **options):
        await start_booked(sessions, transaction, now, **options)
        await asyncio.to_thread(bench.send, transaction.session, 7.0)
        await asyncio.sleep(0.05)

    monkeypatch.setattr(SessionTracker, "start", with_a_command_before_the_answer)
    start = charger.start_call()
    charger.call(*start)
    session = bench.said("event")[0]["session"]
    [profile] = soon(charger.profiles)
    assert str(profile["transactionId"]) == session
    assert charger.order.index(f"answer to {start[0]}") < charger.order.index("SetChargingProfile")


@pytest.mark.parametrize(("refusals", "accepted"), [(2, True), (99, False)])
def test_c4_a_refusal_just_after_the_start_is_retried_a_few_times(bench, refusals, accepted):
    charger = bench.charging()
    charger.script = rejecting(
        lambda p: "transactionId" in p and len(charger.profiles()) <= refusals
    )
    assert bench.command(charger.session, 7.0)["accepted"] == accepted
    assert len(charger.profiles()) == 3


def test_c4_no_transaction_profile_is_sent_without_a_transaction(bench, version):
    charger = bench.charging(version)
    charger.stop(5000)
    assert bench.command(charger.session, 7.0)["accepted"]
    assert charger.profiles() == []


def test_c5_an_ignored_default_is_flagged_and_replaced_by_a_transaction_profile(bench, version):
    charger = bench.charging(version)
    assert bench.command(None, start_wait_s=0)["keeps_fallback"]
    charger.sample(watts=11000)
    assert not bench.flagged("overdraws"), "it must be given time to settle"
    bench.wait(120)
    charger.sample(watts=11000)
    assert bench.flagged("overdraws")
    assert bench.last("telemetry")["power_kw"] == 11
    assert not bench.last("ack")["keeps_fallback"]
    assert limits(charger.profiles()[-1]) == [(0, 6)]

    bench.command(charger.session, 7.0)
    only_its_own = charger.stack.without(id=profiles.DEFAULT_IDS + 1)
    assert charger.allows_kw(0, 1800, 10**6, stack=only_its_own) == [6.969, 4.14, 4.14]


@pytest.mark.parametrize(
    ("watts", "flagged", "repeated"),
    [(7500, False, False), (7900, True, False), (8300, True, True)],
)
def test_c5_an_overdraw_is_flagged_and_only_a_large_one_has_its_limit_repeated(
    bench, watts, flagged, repeated
):
    charger = bench.charging("1.6")
    assert bench.command(charger.session, 7.0)["accepted"]
    bench.wait(120)
    before = len(charger.profiles())
    charger.sample(watts=watts)
    assert (bool(bench.flagged("overdraws")), len(charger.profiles()) > before) == (
        flagged,
        repeated,
    )


def test_c5_drawing_less_is_normal_and_not_waiting_is_reported(bench):
    charger = bench.booted()
    assert bench.command(None)["waits"]
    charger.start()
    bench.wait(120)
    charger.sample(watts=0)
    assert not bench.flagged("overdraws")
    charger.sample(watts=4100)
    ack = bench.last("ack")
    assert (ack["keeps_fallback"], ack["waits"]) == (True, False)


def test_c6_whole_amperes_are_a_setting(make_bench):
    bench = make_bench(quirks=[{"charger": "CP-1", "whole_amps": True, "number_phases": False}])
    charger = bench.charging()
    bench.command(charger.session, 7.5)
    periods = schedule(charger.profiles()[0])["chargingSchedulePeriod"]
    assert json.dumps(periods) == '[{"startPeriod": 0, "limit": 10}]'


@pytest.mark.parametrize("unit", ["A", "W"])
def test_c7_less_than_the_minimum_is_0(bench, unit):
    charger = bench.charging(settings=dict.fromkeys(UNIT_KEYS, unit))
    bench.command(charger.session, 2.07, 4.139, 4.14)
    assert charger.allows_kw(0, 600, 1200) == [0, 0, 4.14]
    bench.command(charger.session, 1.38, 1.37, phases=1)
    assert limits(charger.profiles()[-1]) == [(0, {"A": 6, "W": 1380}[unit]), (660, 0)]
    assert len(charger.profiles("TxDefaultProfile")) == 1, "the fallback is for any car"


def test_c7_a_car_can_raise_its_session_s_minimum_and_power_is_never_inferred(bench):
    charger = bench.charging("2.0.1")
    bench.command(charger.session, 4.14)
    bench.wait(300)
    charger.sample(watts=350)
    assert bench.live()[0].power_kw == 0.35
    car = {"energyAmount": 9000, "evMinCurrent": 8, "evMaxCurrent": 16, "evMaxVoltage": 400}
    needs = {"requestedEnergyTransfer": "AC_three_phase", "acChargingParameters": car}
    charger.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs})
    assert bench.live()[0].request.min_a == 8
    bench.command(charger.session, 4.83, 5.52)
    assert charger.allows_kw(0, 600) == [0, 5.52]


@pytest.mark.parametrize("state", ["SuspendedEV", "Charging"])
def test_c8_a_car_that_sleeps_through_a_pause_leaves_the_flexibility(bench, version, state):
    charger = bench.charging(version)
    bench.command(charger.session, 0, lasts_s=18000)
    charger.state("SuspendedEV")
    assert bench.last("status")["state"] == "paused", "the pause is ours, whoever is blamed"
    bench.wait(4 * 3600)
    bench.command(charger.session, 11.04)
    charger.state(state)
    charger.sample(watts=0)
    assert not bench.live()[0].full, "it may yet wake"
    bench.wait(300)
    assert bench.last("status")["state"] == "suspended"
    assert bench.flagged("car_asleep")
    assert not [action for action, _ in charger.received if "StopTransaction" in action]
    charger.sample(watts=11000)
    assert bench.last("status")["state"] == "charging"


def test_c8_a_full_car_is_not_taken_for_a_sleeping_one_and_stays_full_when_paused(bench):
    charger = bench.charging()
    bench.command(charger.session, 11.04)
    charger.state("SuspendedEV")
    bench.command(charger.session, 0)
    bench.wait(120)
    assert bench.live()[0].full
    assert not bench.flagged("car_asleep")


def test_c9_small_and_frequent_raises_become_no_frames_but_reductions_always_do(bench):
    charger = bench.charging()
    bench.command(charger.session, 7.0)
    for amps in (10.2, 10.3, 10.2, 10.1, 10.2, 10.3):
        bench.wait(5)
        assert bench.command(charger.session, amps * 0.69)["accepted"]
    assert len(charger.profiles()) == 1
    for amps in (11, 12, 13, 14, 15, 16):
        bench.command(charger.session, amps * 0.69)
    assert [limits(p)[0][1] for p in charger.profiles()] == [10.1, 11, 12, 13, 14]
    bench.command(charger.session, 13.9 * 0.69, 11.04)
    assert charger.allows_kw(0, 600) == [9.591, 11.04]
    bench.command(charger.session, 11.04)
    bench.wait(60)
    assert charger.allows_kw() == [11.04]
    assert bench.metric("profile_writes_total") == len(charger.calls("SetChargingProfile")) == 8


def test_c9_of_commands_that_queue_up_only_the_newest_is_written(bench):
    charger = bench.dial()
    for kw in (5.0, 6.0, 7.0):
        bench.send(None, fallback_kw=kw)
    charger.boot()
    bench.settle()
    assert [limits(p) for p in charger.profiles("TxDefaultProfile")] == [[(0, 0), (600, 10.1)]]


def test_c9_a_skipped_renewal_is_made_before_the_profile_ends(bench):
    charger = bench.charging()
    bench.command(charger.session, 11.04)
    bench.wait(300)
    bench.command(charger.session, 11.04)
    assert len(charger.profiles()) == 1
    bench.wait(1400)
    assert charger.allows_kw(399, 400) == [11.04, 4.14]


def test_c10_a_pause_expires_onto_the_default_and_is_cleared_by_id_only(bench, version):
    charger = bench.charging(version)
    bench.command(charger.session, 0)
    assert charger.allows_kw(0, 1799, 1800, 86400) == [0, 0, 4.14, 4.14]
    charger.close()
    soon(lambda: bench.said("status")[-1]["state"] == "offline")
    bench.send(charger.session, 7.0)
    newest = bench.send(None)
    bench.restart()

    again = bench.dial(version)
    again.stack = charger.stack
    again.call("Heartbeat", {})
    assert soon(lambda: bench.said("ack")[-1]["seq"] == newest.seq)
    assert again.profiles() == []
    assert [list(call.values()) for call in again.calls("ClearChargingProfile")] == [[201]]
    assert [profile.purpose for profile in again.stack.profiles] == ["TxDefaultProfile"]
