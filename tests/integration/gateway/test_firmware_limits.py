"""The limit that the dispatcher counts on is the one in force, whatever the firmware does."""

import pytest

from tests.support.charge_point import ChargePoint, currents, limits, rejecting, schedule, soon
from wattherd_gateway.charging import writer
from wattherd_gateway.transport import peer
from wattherd_simulator.ocpp.profiles import HeldProfile, ProfileStack

WATTS = dict.fromkeys(("ChargingScheduleAllowedChargingRateUnit", "RateUnit"), "W")
ON_16_A = {"node": {"limit_a": 16}, "charger": {"max_kw": 22.08}}


def levels(top):
    return dict.fromkeys(("ChargeProfileMaxStackLevel", "ProfileStackLevel"), str(top))


def leftover(level, connector=0, purpose="TxDefaultProfile"):
    periods = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 32}]}
    about = {"id": 7, "stackLevel": level, "chargingProfilePurpose": purpose}
    return ProfileStack((HeldProfile.read(connector, about | {"chargingSchedule": periods}),))


def test_our_profiles_outlast_a_reboot_that_loses_the_top_level(bench, version):
    charger = bench.charging(version, settings=levels(8))
    bench.command(charger.session, 0, fallback_kw=0)
    assert {profile.level for profile in charger.stack.profiles} == {7}


@pytest.mark.parametrize("connector", [0, 1])
@pytest.mark.parametrize(("top", "level"), [(3, 3), (3, 2), (3, 0), (1, 1), (1, 0), (0, 0)])
def test_another_back_office_s_default_never_outranks_ours(bench, version, top, level, connector):
    charger = bench.charging(version, settings=levels(top))
    charger.stack = leftover(level, connector)
    assert bench.command(charger.session, 6.9)["keeps_fallback"]
    assert charger.allows_kw(0, 1800) == [6.9, 4.14]
    cleared = (c.get("chargingProfileCriteria", c) for c in charger.calls("ClearChargingProfile"))
    assert {c["chargingProfilePurpose"] for c in cleared} <= {"TxDefaultProfile"}


def test_a_charger_that_does_not_state_its_levels_is_cleared_of_all_defaults_once(bench, version):
    charger = bench.charging(version)
    charger.stack = leftover(3)
    assert bench.command(charger.session, 6.9)["keeps_fallback"]
    assert charger.allows_kw(0, 1800) == [6.9, 4.14]
    charger.boot()
    bench.settle()
    assert len(charger.calls("ClearChargingProfile")) == 1


@pytest.mark.parametrize(("version", "safe"), [("1.6", True), ("2.0.1", False)])
def test_a_default_that_cannot_be_cleared_is_replaced_or_owned_up_to(bench, version, safe):
    script = {"ClearChargingProfile": lambda _: "NotImplemented"}
    charger = bench.charging(version, settings=levels(3), script=script)
    charger.stack = leftover(3, connector=1)
    assert bench.command(charger.session, 6.9)["keeps_fallback"] == safe
    assert charger.allows_kw(0, 1800) == [6.9, 4.14]


def test_an_adopted_session_s_old_schedule_does_not_outrank_ours(bench, version):
    charger = bench.booted(version, settings=levels(3))
    charger.stack, charger.session = leftover(3, 1, "TxProfile"), "41"
    charger.started_at = bench.now - 3600
    charger.sample(wh=9000, watts=22000)
    assert bench.command("41", 6.9)["accepted"]
    assert charger.allows_kw() == [6.9]


def test_an_ignored_limit_is_sent_again_a_few_times(bench, version):
    charger = bench.charging(version)
    for resume in (1, 2):
        bench.command(charger.session, 0)
        bench.command(charger.session, 6.9)
        before = len(charger.profiles())
        bench.wait(5)
        charger.sample(watts=11040)
        bench.settle()
        assert len(charger.profiles()) == before, "the car needs a moment"
        for reading in range(1, 6):
            bench.wait(10)
            charger.sample(watts=11040)
            bench.settle()
            assert len(charger.profiles()) == before + min(reading, 3), resume
        assert limits(charger.profiles()[-1]) == [(0, 10)]


def test_watts_fit_the_fuse_on_one_phase_until_the_car_has_shown_more(make_bench, version):
    bench = make_bench(**ON_16_A)
    charger = bench.charging(version, settings=WATTS)
    assert bench.command(charger.session, 11.04, fallback_kw=11.04)["keeps_fallback"]
    for _ in range(10):
        assert charger.allows_a(0, 60, 1800, car_phases=1) == [16, 16, 16]
        bench.wait(30)
        charger.sample(*currents(16, 0, 0), watts=3680)
    assert charger.allows_a(600, car_phases=1, session="next", started_at=bench.now) == [16]
    charger.sample(*currents(5.3, 5.3, 5.3), watts=3680)
    bench.settle()
    assert charger.allows_a(car_phases=3) == [16]


@pytest.mark.parametrize("reports_currents", [True, False])
def test_a_three_phase_car_gets_to_start_on_watts(make_bench, reports_currents):
    bench = make_bench(**ON_16_A)
    charger, drawn = bench.charging(settings=WATTS), []
    bench.command(charger.session, 11.04)
    for _ in range(50):
        [amps] = charger.allows_a(car_phases=3)
        drawn.append(amps := amps if amps >= 6 else 0)
        if drawn[-2:-1] != [amps]:
            charger.state("Charging" if amps else "SuspendedEVSE")
        wh = 5000 + round(sum(drawn) * 690 * 5 / 3600)
        charger.sample(*currents(amps, amps, amps) * reports_currents, wh=wh, watts=amps * 690)
        bench.wait(5)
    assert drawn.index(6) <= 4
    assert set(drawn[5 if reports_currents else 35 :]) == {16}
    assert bench.live()[0].request.min_a is None


def test_a_trial_waits_for_the_room_that_it_could_take_on_one_phase(make_bench):
    bench = make_bench(node={"limit_a": 32}, charger={"max_kw": 22.08})
    charger = bench.charging(settings=WATTS)
    bench.command(charger.session, 6.9)
    charger.state("SuspendedEVSE")
    for _ in range(3):
        bench.wait(30)
        assert (charger.allows_a(car_phases=1), bench.live()[0].request.min_a) == ([10], 18)
    bench.command(charger.session, 18 * 0.69)
    assert (charger.allows_a(car_phases=1), charger.allows_a(car_phases=3)) == ([18], [6])


def test_a_slow_one_phase_car_is_not_taken_for_one_that_needs_three(make_bench):
    bench = make_bench(**ON_16_A)
    charger = bench.charging(settings=WATTS)
    bench.command(charger.session, 11.04)
    charger.state("SuspendedEV")
    bench.wait(120)
    charger.state("Charging")
    for _ in range(20):
        charger.sample(watts=3680)
        bench.wait(30)
    assert {amps for profile in charger.profiles() for _, amps in limits(profile)} == {3680}


def test_a_charger_that_honours_number_phases_gets_all_its_watts(make_bench):
    bench = make_bench(**ON_16_A, quirks=[{"honours_number_phases": True}])
    charger = bench.charging(settings=WATTS)
    bench.command(charger.session, 11.04)
    assert charger.allows_kw(0, 1800) == [11.04, 4.14]


def test_amperes_never_come_with_an_order_to_switch_phases(bench, version):
    charger = bench.charging(version)
    bench.command(charger.session, 11.04)
    bench.command(charger.session, 2.3, phases=1)
    periods = [schedule(profile)["chargingSchedulePeriod"][0] for profile in charger.profiles()]
    assert [(period["limit"], period["numberPhases"]) for period in periods] == [(16, 3), (10, 3)]


@pytest.mark.parametrize(("answer", "most"), [("NotImplemented", 2), ({"status": "Rejected"}, 16)])
def test_a_charger_that_refuses_every_profile_is_not_pestered(bench, monkeypatch, answer, most):
    monkeypatch.setattr(writer, "EARLY_RETRIES_S", (0.001, 0.001))
    charger = bench.charging(settings=levels(3), script=rejecting(lambda _: True, answer))
    bench.wait(60)
    for _ in range(20):
        assert not bench.command(charger.session, 6.9)["accepted"]
        bench.wait(30)
    assert len(charger.calls("SetChargingProfile")) <= most
    charger.script = {}
    charger.boot()
    assert bench.command(charger.session, 6.9)["accepted"]


def test_refusals_for_a_session_that_has_ended_unheard_do_not_count_against_the_next(bench):
    charger = bench.charging()
    bench.wait(60)
    charger.script = rejecting(lambda profile: "transactionId" in profile)
    assert [bench.command(charger.session, 6.9)["accepted"] for _ in range(3)] == [False] * 3
    charger.script = {}
    charger.stop(5000)
    charger.start()
    assert bench.command(charger.session, 6.9)["accepted"]


def test_a_setting_that_is_right_is_left_alone_and_a_reboot_clears_its_flag(bench):
    def change(payload):
        charger.settings[payload["key"]] = payload["value"]
        return {"status": "RebootRequired"}

    held = {"MeterValueSampleInterval": "30", "TransactionMessageAttempts": "3"}
    charger = bench.dial(settings=held, script={"ChangeConfiguration": change})
    charger.boot()
    bench.settle()
    flags = bench.gateways[0]._hub.memory["CP-1"].record.flags
    changed = [call["key"] for call in charger.calls("ChangeConfiguration")]
    assert ("MeterValueSampleInterval" in changed, "reboot_required" in flags) == (False, True)
    bench.wait(7200)
    charger.boot()
    bench.settle()
    assert (len(charger.calls("ChangeConfiguration")), flags) == (len(changed), {})


@pytest.mark.parametrize("already_waiting", [False, True])
def test_a_cut_does_not_wait_for_an_unanswered_default(make_bench, monkeypatch, already_waiting):
    for module in (peer, writer):
        monkeypatch.setattr(module, "GIVE_WAY_S", 0.05)
    bench = make_bench(call_timeout_s=3600)
    charger = bench.charging()
    bench.command(charger.session, 11.04, fallback_kw=6.9)
    charger.script = rejecting(lambda p: "transactionId" not in p, ChargePoint.SILENCE)
    if already_waiting:
        bench.send(charger.session, 11.04)
        soon(lambda: len(charger.profiles("TxDefaultProfile")) == 2)
    bench.send(charger.session, 0)
    soon(lambda: charger.allows_kw() == [0])


def test_a_bidirectional_station_is_told_that_it_may_discharge(make_bench):
    bench = make_bench(charger={"max_discharge_kw": 11})
    charger, one_way = bench.charging("2.1"), bench.charging("2.1", id="CP-2")
    token = {"idToken": {"idToken": "TAG-A", "type": "ISO14443"}}
    assert {"AC_BPT", "DC_BPT"} < set(charger.call("Authorize", token)["allowedEnergyTransfer"])
    [told] = soon(lambda: charger.calls("NotifyAllowedEnergyTransfer"))
    assert (told["transactionId"], "AC_BPT" in told["allowedEnergyTransfer"]) == (
        charger.session,
        True,
    )
    assert "allowedEnergyTransfer" not in one_way.call("Authorize", token)
    assert not one_way.calls("NotifyAllowedEnergyTransfer")


@pytest.mark.parametrize("commanded", [True, False])
def test_a_car_that_states_its_needs_gets_a_schedule_that_it_can_hold(bench, commanded):
    charger = bench.charging("2.0.1")
    bench.command(*([charger.session, 11.04, 6.9, 8.28] if commanded else [None]))
    before = len(charger.profiles())
    car = {"energyAmount": 9000, "evMinCurrent": 6, "evMaxCurrent": 16, "evMaxVoltage": 400}
    needs = {"requestedEnergyTransfer": "AC_three_phase", "acChargingParameters": car}
    charger.call(
        "NotifyEVChargingNeeds", {"evseId": 1, "maxScheduleTuples": 2, "chargingNeeds": needs}
    )
    bench.settle()
    [profile] = charger.profiles()[before:]
    assert limits(profile) == ([(0, 16), (660, 10)] if commanded else [(0, 0), (660, 6)])
