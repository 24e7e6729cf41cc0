from dataclasses import replace

import numpy as np
import pytest

from tests.support.problems import hours
from wattherd.domain.errors import InputError
from wattherd.domain.settings.planning import PlanningSettings
from wattherd.domain.tariffs import Tariff, rates_at
from wattherd.domain.time import HOUR, from_iso
from wattherd.planning import (
    Batteries,
    Cars,
    Grid,
    NeedsGeneralModelError,
    PeakCharge,
    Problem,
    Restraint,
    TimeLimitError,
    matrix,
    plan,
    violations,
)
from wattherd.planning.check import violations_of
from wattherd.planning.highs import Highs

both_engines = pytest.mark.parametrize("engine", ["auto", "lp"])


@both_engines
def test_a_lack_is_shared_in_proportion_within_each_bottleneck(engine):
    cars = Cars.of([0] * 4, HOUR, [4, 8, 5, 10], 10, node=[1, 1, 0, 0])
    grid = Grid(np.array([-1, 0]), np.array([[15.0], [3]]))
    best = plan(Problem(hours(1), cars, 50.0, grid), engine)
    assert best.delivered_kwh == pytest.approx([1, 2, 4, 8], abs=1e-5)


@both_engines
def test_each_shortfall_has_its_reason(engine):
    problem = Problem(
        hours(1),
        Cars.of([0] * 5, HOUR, [20, 8, 8, 8, 1], 10, node=[0, 0, 0, 1, 0]),
        50.0,
        Grid(np.array([-1, 0]), np.array([[np.inf], [-3]])),
        batteries=Batteries.of([np.nan, 40, np.nan, np.nan, np.nan], [np.nan, 38, 0, 0, 0]),
        restraint=Restraint(np.array([True]), np.array([1, 1, 0.5, 1, 1]), np.full(5, np.inf)),
    )
    best = plan(problem, engine)
    assert best.reasons.tolist() == ["stay", "battery", "contract", "limit", ""]
    assert best.shortfall_kwh == pytest.approx([10, 6, 3, 8, 0], abs=1e-5)


@pytest.mark.parametrize(("engine", "binaries"), [("auto", 200), ("auto", 0), ("lp", 0)])
def test_a_full_battery_does_not_burn_energy_at_negative_prices(engine, binaries, monkeypatch):
    monkeypatch.setattr(matrix, "_MOST_BINARIES", binaries)
    full = Batteries.of(
        40, [40], max_discharge_kw=10, charge_efficiency=0.8, discharge_efficiency=0.8
    )
    best = plan(
        Problem(hours(2), Cars.of([0], 2 * HOUR, 0, 10), np.array([-90.0, -100]), batteries=full),
        engine,
    )
    assert violations(best) == []
    assert best.kw[0] == pytest.approx([-6.4, 10], abs=1e-4)
    assert ("rounded" in best.method) == (engine == "auto" and not binaries)


def test_binaries_that_stall_the_solver_give_way_to_a_rounded_plan(monkeypatch):
    solve = Highs.solve

    def stalls_on_binaries(self):
        if len(self._solver.getLp().integrality_):
            raise TimeLimitError
        return solve(self)

    monkeypatch.setattr(Highs, "solve", stalls_on_binaries)
    full = Batteries.of(40, [40], max_discharge_kw=10, charge_efficiency=0.8)
    cars, prices = Cars.of([0], 2 * HOUR, 0, 10), np.array([-90.0, -100])
    best = plan(Problem(hours(2), cars, prices, batteries=full), time_limit_s=60)
    assert violations(best) == []
    assert "rounded" in best.method


@both_engines
def test_a_car_below_its_reserve_is_not_discharged(engine):
    low = Batteries.of(40, [5], reserve_kwh=10, max_discharge_kw=10)
    price = np.array([10.0, 500, 10])
    assert (
        plan(
            Problem(hours(3), Cars.of([0], 3 * HOUR, 10, 10), price, batteries=low), engine
        ).kw.min()
        >= 0
    )


def test_a_peak_charge_needs_the_general_model_only_above_the_months_peak():
    problem = Problem(hours(2), Cars.of([0], 2 * HOUR, 10, 10), np.array([10.0, 20]))
    assert plan(replace(problem, peak_charges=(PeakCharge(5, 10),))).engine == "flow"
    raised = replace(problem, peak_charges=(PeakCharge(5, 4),))
    assert plan(raised).costs == pytest.approx({"energy": 0.15, "peak": 5})
    assert plan(raised).method == "HiGHS, for a peak charge"
    with pytest.raises(NeedsGeneralModelError, match="a peak charge"):
        plan(raised, "flow")


@both_engines
def test_no_cars_and_cars_outside_the_slots(engine):
    assert plan(Problem(hours(2), Cars.of([], [], [], []), 1.0), engine).cost == 0
    outside = Cars.of([-2 * HOUR, 5 * HOUR, HOUR], [-HOUR, 6 * HOUR, HOUR], 1, 1)
    assert plan(Problem(hours(2), outside, 1.0), engine).reasons.tolist() == ["stay"] * 3


@both_engines
def test_the_time_limit(engine):
    with pytest.raises(TimeLimitError):
        plan(Problem(hours(2), Cars.of([0], HOUR, 1, 1), 1.0, objective="car-peak"), engine, 0.0)


@pytest.mark.parametrize(
    ("end", "energy", "price", "message"),
    [
        (-1, 1, 1, r"row 2 \(session 'b'\): departure is before arrival"),
        (HOUR, np.nan, 1, "row 2 .*energy_kwh is not a number"),
        (HOUR, -1, 1, "row 2 .*energy_kwh is negative"),
        (
            2 * HOUR,
            1,
            np.nan,
            "row 2 .*prices do not cover its stay: none for 1970-01-01T01:00:00Z",
        ),
    ],
)
def test_impossible_input_is_named_by_row(end, energy, price, message):
    with pytest.raises(InputError, match=message):
        Problem(
            hours(2),
            Cars.of([0, 0], [HOUR, end], [1, energy], 5, id=["a", "b"]),
            np.array([1, price]),
        )


@pytest.mark.parametrize(
    ("kw", "changes", "rule"),
    [
        ([4, 0, 0], {}, None),
        ([3, 0, 1], {}, "charges while away"),
        ([11, -7, 0], {}, "above its power"),
        ([3, 0, 0], {}, "misstates its shortfall"),
        ([5, 0, 0], {}, "more than it asked for"),
        ([8, -4, 0], {}, "overfills"),
        ([-3, 7, 0], {}, "below its reserve"),
        ([4, 0, 0], {"grid": Grid.single(5, 2)}, "charging exceeds a limit: node '0'"),
        ([4, 0, 0], {"grid": Grid(room_a=16)}, "on L2"),
        ([-1, 5, 0], {"grid": Grid(export_room_kw=0.5)}, "export exceeds"),
        ([-1, 5, 0], {"grid": Grid(discharge_room_kw=0.5)}, "discharge exceeds"),
        (
            [4, 0, 0],
            {"restraint": Restraint(np.ones(3, bool), np.r_[0.3], np.r_[9])},
            "contract's power",
        ),
        (
            [4, 0, 0],
            {"restraint": Restraint(np.ones(3, bool), np.r_[1], np.r_[3])},
            "contract's state",
        ),
    ],
)
def test_the_checker_sees_each_broken_rule(kw, changes, rule):
    cars = Cars.of([0], 2 * HOUR, 4, 10, amps_per_kw=[0, 4.35, 0])
    batteries = Batteries.of(17, [10], reserve_kwh=8, max_discharge_kw=5)
    problem = Problem(hours(3), cars, 1.0, batteries=batteries, **changes)
    found = violations_of(problem, np.zeros(3, int), np.arange(3), np.array(kw, float), np.zeros(1))
    assert any(rule in text for text in found) if rule else not found


def test_tariffs_follow_the_local_clock():
    summer_morning = from_iso("2024-07-05T04:00:00Z") + HOUR * np.arange(3.0)
    tri = Tariff(kind="tri-hourly")
    assert tri.price_at(summer_morning, "Europe/Oslo").tolist() == [96, 156, 272]
    assert tri.peak_at(summer_morning, "Europe/Oslo").tolist() == [False, False, True]
    assert Tariff(kind="real-time").price_at(summer_morning, "UTC", 30.0).tolist() == [120] * 3


def test_fees_by_day_and_through_midnight():
    fees = Tariff(
        grid_fees=[{"from_hour": 22, "to_hour": 6, "days": "weekdays", "price_per_mwh": 7}]
    )
    friday_night = from_iso("2024-07-05T21:00:00Z") + HOUR * np.arange(4.0)
    assert rates_at(fees.grid_fees, friday_night, "UTC").tolist() == [0, 7, 7, 0]


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (Tariff, {"kind": "single", "rates": [{"to_hour": 20, "price_per_mwh": 1}]}, "without a"),
        (Tariff, {"events": [{"start": 0, "end": 1}]}, "critical-peak"),
        (PlanningSettings, {"engine": "flow", "objective": "total-peak"}, "flow engine cannot"),
    ],
)
def test_settings_that_contradict_themselves_are_refused(model, table, message):
    with pytest.raises(ValueError, match=message):
        model(**table)
