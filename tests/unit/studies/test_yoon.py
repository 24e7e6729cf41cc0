"""Yoon's golden values."""

import numpy as np
import pytest

from wattherd.domain.sessions import Sessions
from wattherd.domain.time import HOUR
from wattherd.planning import plan
from wattherd.planning.flex_battery import Capacity, capacity, value_kwh, while_connected
from wattherd.studies.own import UserData
from wattherd.studies.parameters import Yoon
from wattherd.studies.workers import Workers
from wattherd.studies.yoon import charging, fleets, printed
from wattherd.studies.yoon.fleets import HOURS, ObservedFleet, PaperFleet, YoonStays
from wattherd.studies.yoon.study import run

Y = np.array(printed.CURVES["Y"], float)


@pytest.fixture(scope="module")
def study():
    return run(Yoon(scenarios=10), UserData(), Workers())


@pytest.fixture(scope="module")
def many():
    """About 37,000 cars."""
    return PaperFleet(Yoon(fleet_scale=100)).sample(4.0, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("table", "where", "column", "expected"),
    [
        ("battery", {}, "joint_peak_kwh", (8485.7, 8240.6, 7889.6, 7609.4, 7430.6)),
        ("battery", {}, "product_peak_kwh", (8485.3, 8202.1, 7746.1, 7405.2, 7177.9)),
        ("battery", {}, "car_charge_kwh", (4.998, 4.957, 4.845, 4.730, 4.650)),
        ("battery", {}, "car_discharge_kwh", (18.000, 17.499, 16.880, 16.394, 16.084)),
        ("battery", {}, "peak_cars", (369.0, 365.3, 356.6, 350.6, 346.2)),
        ("hours", {"hour": 25}, "joint_kwh", (8485.7, 8240.6, 7889.6, 7609.4, 7430.6)),
        ("hours", {"hour": 25}, "charge_kwh", (1844.2, 1813.7, 1741.6, 1675.7, 1631.5)),
        ("table_5", {"curve": "Y"}, "value_kwh", (912.7, 904.1, 886.8, 870.0, 858.2)),
        ("table_5", {"curve": "Y"}, "joint_value_kwh", (920.5, 930.8, 936.0, 937.0, 936.9)),
        ("table_5", {"curve": "Z"}, "value_kwh", (575.0, 554.5, 527.4, 505.4, 491.3)),
    ],
)
def test_integration(study, table, where, column, expected):
    assert study[table].where(**where)[column] == pytest.approx(expected, rel=0.001)


def test_short_stays_and_the_hours_of_the_peaks(study):
    assert study["battery"]["too_short_percent"] == pytest.approx([0, 0.2, 1.3, 2.8, 3.8], abs=0.1)
    product_kwh = study["hours"]["product_kwh"].reshape(5, 24)
    assert HOURS[product_kwh.argmax(axis=1)].tolist() == [25, 25, 24, 24, 24]
    fitted = study["table_5"].where(curve="Z")
    assert fitted["value_kwh"] == pytest.approx(fitted["value_kwh_paper"], rel=0.005)


@pytest.mark.parametrize("deviation_h", printed.STAY_DEVIATIONS_H)
def test_two_million_samples_agree_with_integration(study, deviation_h):
    fleet = PaperFleet(Yoon().model_copy(update={"fleet_scale": 2_000_000 / 369}))
    cars = fleet.sample(deviation_h, np.random.default_rng(0))
    assert len(cars.stay_h) == pytest.approx(2_000_000, rel=0.002)
    sampled = cars.curves(369 / len(cars.stay_h), fleet.days)
    integrated = study["hours"].where(stay_deviation_h=deviation_h)
    for form in ("joint", "product"):
        ours, exact = getattr(sampled, form).total_kwh, integrated[f"{form}_kwh"]
        assert ours.max() == pytest.approx(exact.max(), abs=6)
        assert ours == pytest.approx(exact, abs=0.002 * exact.max())
    assert cars.need_kwh.mean() == pytest.approx(22.5, abs=0.03)


def test_a_days_need_and_the_cars_that_stay_past_the_horizon(many):
    a_day = sum(printed.ARRIVALS.values()) / len(many.stay_h)
    assert many.need_kwh.sum() * a_day == pytest.approx(8302.5, rel=0.005)
    left = while_connected(many.arrival_h, many.arrival_h + many.stay_h, a_day, np.array([36.0]))
    assert left[0] == pytest.approx(55, abs=1.5)


def test_the_joint_battery_falls_with_the_deviation_through_hour_30_and_then_rises(study):
    change_kwh = np.diff(study["hours"]["joint_kwh"].reshape(5, 24), axis=0).sum(axis=0)
    assert (change_kwh[(HOURS >= 16) & (HOURS <= 30)] < 0).all()
    assert (change_kwh[HOURS > 30] > 0).all()


def equation_6_as_printed(*car):
    """Its first condition has the bound of equation 5, which leaves a gap."""
    right, (_, _, battery_kwh, stored_kwh, need_kwh) = capacity(*car), car
    kwh = right.discharge_kwh
    in_gap = (kwh >= battery_kwh - stored_kwh - need_kwh) & (kwh < stored_kwh)
    return Capacity(right.charge_kwh, np.where(in_gap, 0.0, kwh))


def test_equation_6_as_printed_loses_half_the_battery(many, monkeypatch):
    assert equation_6_as_printed(12, 5, 50, 22.5, 22.5).discharge_kwh == 0
    right_kwh = many.figures()[1]
    monkeypatch.setattr(fleets, "capacity", equation_6_as_printed)
    assert (many.figures()[1] < right_kwh).mean() == pytest.approx(0.55, abs=0.01)
    curves = PaperFleet(Yoon()).integrate(4.0)
    assert curves.joint.total_kwh.max() == pytest.approx(4202, rel=0.001)


def test_a_real_car_that_comes_in_the_morning_counts_in_the_afternoon_too():
    fleet = ObservedFleet.of(Yoon(), Sessions.of([8 * HOUR], 17 * HOUR, 10), "UTC")
    connected = fleet.integrate(fleet.deviation_h).connected
    assert sorted(HOURS[connected == 1] % 24) == list(range(8, 17))


def test_one_car():
    car = capacity(12, 5, 50, 22.5, 22.5)
    assert (car.charge_kwh, car.discharge_kwh) == (5, 18.75)
    stays = YoonStays(*np.array([[12.0], [4], [5], [50], [25], [10]]))
    direct, optimal, _ = charging.costs(stays, np.array([[40.0, 30, 10, 20]]))[0]
    assert (direct, optimal) == pytest.approx((0.35, 0.10))
    assert charging.saving_percent(direct, optimal) == pytest.approx(71.43, abs=0.005)
    assert np.isnan(charging.saving_percent(-1.0, -2.0))


def test_binary_charging_is_on_or_off_and_reaches_the_nearest_target(many):
    rounded_up_kwh = np.ceil(many.need_kwh / 5) * 5
    assert rounded_up_kwh.mean() == pytest.approx(25.0, abs=0.15)
    assert (many.stored_kwh + rounded_up_kwh > 50).mean() == pytest.approx(0.23, abs=0.005)
    some = many.take(np.arange(0, len(many.stay_h), 100))
    steps = charging.in_whole_steps(some)
    best = plan(charging.problem_of(steps, Y))
    assert set(best.kw.round(6).ravel()) == {-5, 0, 5}
    level_kwh = some.stored_kwh[:, None] + best.kw.cumsum(axis=1)
    assert level_kwh.min() >= -1e-6
    assert level_kwh.max() <= 50 + 1e-6
    assert np.abs(steps.need_kwh - some.need_kwh).max() < 5


def test_scaling_prices_changes_nothing_and_adding_to_them_does(study):
    for column in ("value_kwh", "saving_percent", "binary_saving_percent"):
        base, *scaled = study["table_6"].where(curve="Y")[column][:3]
        assert scaled == pytest.approx([base, base], rel=1e-9)
    joint_kwh = study["hours"].where(stay_deviation_h=2)["joint_kwh"]
    assert value_kwh(joint_kwh, Y + 5) == pytest.approx(787.6, rel=0.001)
    assert value_kwh(joint_kwh, Y - 100) is None


def test_savings_fall_on_a_cheap_night_and_rise_on_the_fitted_curve(study):
    y, z = study["table_5"]["saving_percent"].reshape(2, 5)
    assert (np.diff(y) < 0).all()
    assert y[[0, -1]] == pytest.approx([43, 38], abs=1)
    assert z[[0, -1]] == pytest.approx([1.9, 3.3], abs=0.25)


def test_the_printed_savings_follow_from_the_printed_costs():
    for table in (printed.TABLE_5, printed.TABLE_6):
        savings = map(charging.saving_percent, table["direct_cost"], table["optimal_cost"])
        assert list(savings) == pytest.approx(table["saving_percent"], abs=0.05)
