"""What real chargers send as readings, statuses and times."""

import pytest

from tests.support.charge_point import POWER, schedule, soon
from tests.support.gateway_bench import T0
from wattherd.domain.time import from_iso, to_iso

ENERGY = "Energy.Active.Import.Register"


def power(value, **more):
    return {"value": value, "measurand": POWER, **more}


def test_c11_units_may_be_missing_or_scaled(bench):
    charger = bench.booted()
    charger.start(52000)
    charger.sample(power("7.2", unit="kW"), {"value": "52000"})
    bench.wait(600)
    charger.sample(power("7200"), {"value": "53.2", "measurand": ENERGY, "unit": "kWh"})
    assert [(t["power_kw"], t["meter_kwh"]) for t in bench.said("telemetry")] == [
        (7.2, 52),
        (7.2, 53.2),
    ]
    assert bench.live()[0].delivered_kwh == pytest.approx(1.2)
    assert not bench.flagged("energy_mismatch")


@pytest.mark.parametrize(("scale", "booked_kwh", "flags"), [(1, 0.001, 1), (1000, 1, 0)])
def test_c11_a_mislabelled_register_is_flagged_and_corrected_only_by_a_setting(
    make_bench, scale, booked_kwh, flags
):
    bench = make_bench(quirks=[{"vendor": "ExampleCo", "energy_scale": scale}])
    charger = bench.booted()
    charger.start(80)
    charger.sample(wh=80, watts=6000)
    bench.wait(600)
    charger.sample(wh=81, watts=6000)
    assert bench.flagged("energy_mismatch") == flags
    assert bench.reader()[0][1] == booked_kwh


def test_c12_power_is_the_total_or_else_the_sum_of_the_phases(bench):
    charger = bench.charging()
    watts = {"L1": "2300", "L2": "2250", "L3": "2350"}
    charger.sample(*(power(w, phase=f"{phase}-N") for phase, w in watts.items()))
    charger.sample(power("6900"), *(power(w, phase=phase) for phase, w in watts.items()))
    bench.wait(30)
    amps = {"L1": "10", "L3": "8", "N": "2"}
    charger.sample(
        *({"value": a, "measurand": "Current.Import", "phase": p} for p, a in amps.items())
    )
    assert [t["power_kw"] for t in bench.said("telemetry")] == [6.9, 6.9, 4.14]
    assert bench.last("telemetry")["current_a"] == [10, 0, 8]


def test_c12_without_power_it_is_estimated_from_the_register(bench, version):
    charger = bench.charging(version)
    charger.sample(wh=5000)
    bench.wait(60)
    charger.sample(wh=5115)
    reading = bench.last("telemetry")
    assert (reading["power_kw"], reading["power_estimated"]) == (6.9, True)


@pytest.mark.parametrize(
    ("readings", "stop", "booked_kwh", "resets"),
    [
        ((8400000, 0, 8400240), 8400240, 0.24, 0),
        ((8400000, 0, 0, 0, 8400240), 8400240, 0.24, 0),
        ((8400000, 9999999, 8400240), 8400240, 0.24, 0),
        ((8400100, 0, 120, 240), 300, 0.4, 1),
        ((8400100, 9000000, 9000120), 9000200, 0.3, 1),
        ((8400100,), 0, 0.1, 0),
    ],
)
def test_c13_a_register_that_drops_or_leaps_books_only_real_energy(
    bench, readings, stop, booked_kwh, resets
):
    charger = bench.booted()
    charger.start(8400000)
    for wh in readings:
        bench.wait(60)
        charger.sample(wh=wh)
        assert 0 <= bench.live()[0].delivered_kwh <= booked_kwh + 1e-6
    bench.wait(60)
    charger.stop(stop)
    assert bench.reader()[0][1] == booked_kwh
    assert bench.flagged("register_reset") == resets
    assert soon(lambda: bench.notes("register_held"))[-1]["raw_kwh"] in (0, 9000, 9999.999)


def test_c14_a_suspended_car_draws_0_and_silence_is_not_a_reading(bench, version):
    charger = bench.charging(version)
    charger.sample(watts=7200)
    bench.wait(20)
    charger.state("SuspendedEV")
    assert bench.live()[0].power_kw == 0
    bench.wait(20)
    charger.state("Charging")
    bench.wait(3600)
    charger.call("Heartbeat", {})
    assert {reading["at"] for reading in bench.said("telemetry")} == {to_iso(T0)}
    assert bench.live()[0].power_at == T0, "the old value keeps its age"


def test_c15_useful_messages_that_break_the_schema_are_kept(bench):
    charger = bench.charging()
    bench.wait(5 * 3600)
    frequency = {"value": "50.01", "measurand": "Frequency", "unit": "Hz"}
    assert charger.sample({"value": 52000.5, "measurand": ENERGY, "unit": "Wh"}, frequency) == {}
    assert bench.last("telemetry")["meter_kwh"] == 52.0005
    assert charger.state("Faulted", errorCode="Error") == {}
    assert bench.last("status")["state"] == "faulted"
    assert (
        charger.state(
            "Finishing", info="Session over; the cable was left in the socket for too long"
        )
        == {}
    )
    assert bench.last("status")["state"] == "paused"
    assert charger.sample(stamp=17) == {}
    assert bench.metric("schema_deviations_total", action="MeterValues") == 2
    assert bench.metric("schema_deviations_total", action="StatusNotification") == 2
    assert "Error" in soon(lambda: bench.notes("fault"))[0]["detail"]


def test_c15_unusable_messages_get_an_error_and_the_socket_stays_open(bench):
    charger = bench.booted()
    assert (
        charger.call("StatusNotification", {"connectorId": "one"}) == "PropertyConstraintViolation"
    )
    assert charger.state("Dancing") == "PropertyConstraintViolation"
    assert charger.call("Reset", {"type": "Hard"}) == "NotSupported"
    assert charger.call("MakeCoffee", {}) == "NotImplemented"
    for junk in ("", "{", "[]", '[9,"x"]', '[3,"nobody asked",{}]', b"\xff\x00", "[" * 5000):
        charger.send(junk)
    assert charger.call("Heartbeat", None) == {"currentTime": "2026-01-15T10:00:00Z"}


def test_c16_statuses_count_in_order_of_arrival_whatever_their_stamps(make_bench):
    bench = make_bench(quirks=[{"timezone": "Europe/Berlin"}])
    charger = bench.dial()
    assert charger.boot()["currentTime"] == "2026-01-15T10:00:00Z"
    charger.state("Available", timestamp="1970-01-01T00:00:03Z")
    charger.state("Preparing", timestamp="2026-01-15T11:00:05Z")
    charger.start()
    charger.state("Charging", timestamp="2026-01-15T10:00:20Z")
    bench.wait(300)
    charger.sample(watts=7200, stamp="2026-01-15T11:01:00")
    assert bench.last("status")["state"] == "charging"
    assert all(from_iso(status["at"]) <= bench.now for status in bench.said("status"))
    reading = bench.last("telemetry")
    assert (reading["at"], reading["charger_time"]) == (
        "2026-01-15T10:01:00Z",
        "2026-01-15T11:01:00",
    )
    assert bench.flagged("wrong_clock")


@pytest.mark.parametrize("stamp", ["1970-01-01T00:00:03Z", "2031-01-01T00:00:00Z", "garbage", None])
def test_c16_a_session_with_impossible_stamps_is_booked_when_it_arrives(bench, stamp):
    charger = bench.booted()
    action, start = charger.start_call()
    assert "transactionId" in charger.call(action, start | {"timestamp": stamp})
    assert bench.live()[0].arrival == T0


@pytest.mark.parametrize("skew_s", [-5 * 3600, 3600])
def test_c16_a_clock_that_is_steadily_wrong_is_corrected_and_not_relied_on(bench, skew_s):
    charger = bench.charging()
    bench.command(charger.session, 7.0)
    for _ in range(3):
        bench.wait(30)
        charger.sample(watts=6900, stamp=to_iso(bench.now + skew_s))
    assert from_iso(bench.last("telemetry")["at"]) == bench.now
    profile = charger.profiles()[-1]
    assert (profile["chargingProfileKind"], schedule(profile)["duration"]) == ("Relative", 1800)
    assert "validTo" not in profile
