"""A session's energy and power, from several counters or from only some quantities."""

import pytest

from tests.support.charge_point import POWER, currents

LIFETIME = 500_000


def play(bench, charger, readings, *, every_s=900):
    """The open session's kWh after each."""
    seen = []
    for values in readings:
        bench.wait(every_s)
        charger.sample(*values)
        seen.append(round(bench.live()[0].delivered_kwh, 3))
    return seen


def wh(value, **more):
    return {"value": str(value), **more}


@pytest.mark.parametrize("steps", [4, 24])
@pytest.mark.parametrize(
    ("at_the_ends", "in_between"), [(LIFETIME, 0), (0, LIFETIME), (3000, 0), (0, 0)]
)
def test_start_and_stop_may_use_another_counter_than_the_readings(
    bench, version, steps, at_the_ends, in_between
):
    charger = bench.booted(version)
    charger.start(at_the_ends)
    drawn_wh = [7200 * n // steps for n in range(1, steps)]
    seen = play(bench, charger, [[wh(in_between + n)] for n in drawn_wh], every_s=3600 / steps)
    bench.wait(3600 / steps)
    charger.stop(at_the_ends + 7200)
    assert bench.reader()[0][1] == 7.2
    if not in_between:
        assert seen == [n / 1000 for n in drawn_wh]
        assert bench.flagged("register_held") == bench.flagged("register_reset") == 0


@pytest.mark.parametrize("repeats_its_start", [False, True])
def test_a_young_meter_s_lifetime_count_is_not_added_to_the_session(
    bench, version, repeats_its_start
):
    charger = bench.booted(version)
    charger.start(7000)
    readings = [7000] * repeats_its_start + [0, 20, 600]
    assert play(bench, charger, ([wh(n)] for n in readings), every_s=300)[-1] == 0.6
    charger.stop(7700)
    assert (bench.reader()[0][1], bench.flagged("register_reset")) == (0.7, repeats_its_start)


@pytest.mark.parametrize(
    "reading",
    [
        lambda n: [wh(LIFETIME, context="Transaction.Begin"), wh(LIFETIME + n)],
        lambda n: [wh(LIFETIME + n), wh(LIFETIME, context="Interruption.Begin")],
        lambda n: [wh(LIFETIME + n), wh(n)],
        lambda n: [wh(LIFETIME + n, context="Sample.Clock") if n == 3600 else wh(n)],
        lambda n: [wh(LIFETIME + n), wh(9 * n, location="Inlet")],
        lambda n: [wh(n, measurand="Energy.Active.Import.Register", phase="L1")],
    ],
)
def test_a_session_may_carry_several_counters_contexts_and_locations(bench, version, reading):
    charger = bench.booted(version)
    charger.start(LIFETIME)
    assert play(bench, charger, map(reading, (1800, 3600, 5400))) == [1.8, 3.6, 5.4]
    bench.wait(900)
    charger.stop(LIFETIME + 7200)
    assert bench.reader()[0][1] == 7.2


def test_the_building_s_meter_in_a_message_of_its_own_is_not_the_car_s(bench):
    charger = bench.charging()
    charger.sample(watts=7200)
    bench.wait(30)
    charger.sample(wh(90000, measurand=POWER, location="Inlet"))
    assert 90 not in [reading["power_kw"] for reading in bench.said("telemetry")]


@pytest.mark.parametrize(
    "values",
    [
        [wh(6900, measurand=POWER)],
        currents(10, 10, 10),
        [wh(1725, measurand="Energy.Active.Import.Interval"), wh(6900, measurand=POWER)],
    ],
)
@pytest.mark.parametrize(("start", "stop", "booked_kwh"), [(0, 0, 6.9), (LIFETIME, 506_800, 6.8)])
def test_with_no_register_among_the_readings_the_session_still_has_energy(
    bench, values, start, stop, booked_kwh
):
    charger = bench.booted()
    charger.start(start)
    charger.sample(*values[-3:] if len(values) != 2 else values[1:])
    assert play(bench, charger, [values] * 4) == [1.725, 3.45, 5.175, 6.9]
    assert bench.live()[0].power_kw == 6.9
    charger.stop(stop)
    assert bench.reader()[0][1] == booked_kwh, "a register outranks the estimate"
    assert bench.flagged("energy_estimated") == (not stop)


def test_quantities_that_come_in_messages_of_their_own_make_one_reading(bench):
    charger = bench.charging()
    bench.wait(60)
    for values in ([wh(3600, measurand=POWER)], currents(16, 0, 0), [wh(5030)]):
        charger.sample(*values)
    [live] = bench.live()
    assert (live.power_kw, live.current_a) == (3.6, (16, 0, 0))
    assert live.delivered_kwh == pytest.approx(0.03)


def test_a_one_phase_charger_s_current_needs_no_phase(make_bench):
    bench = make_bench(charger={"phases": 1, "max_kw": 7.36})
    bench.charging().sample(wh(16, measurand="Current.Import"))
    assert bench.live()[0].power_kw == 3.68


@pytest.mark.parametrize(
    "values",
    [
        currents(10, 10, 10),
        [*currents(10, 10, 10), wh(6900, measurand=POWER)],
        [*currents(10, 10, 10), wh(6900, measurand="Power.Active.Export")],
        [*currents(10, 10, 10), *currents(10, 10, 10, measurand="Current.Export")],
    ],
)
def test_a_discharge_is_negative_though_the_meter_has_no_signs(make_bench, values):
    bench = make_bench(charger={"max_discharge_kw": 11}, quirks=[{"max_offline_duration": True}])
    charger = bench.charging("2.1")
    assert bench.command(charger.session, -6.9, fallback_kw=0)["accepted"]
    bench.wait(30)
    charger.sample(*values)
    [live] = bench.live()
    assert (live.power_kw, live.current_a) == (-6.9, (-10, -10, -10))
