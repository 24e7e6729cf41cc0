"""The papers' single-car values, and their models on cases small enough to work by hand."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.problems import hours
from wattherd.domain.products import Products
from wattherd.domain.tariffs import Tariff
from wattherd.domain.time import HOUR, Slots
from wattherd.planning import (
    Baseline,
    Batteries,
    Cars,
    Grid,
    Problem,
    operator_limit_kw,
    plan,
    violations,
)
from wattherd.planning.contracts import contract_restraint

NIGHT = Slots(18.0 * HOUR, HOUR, 13)
pytestmark = pytest.mark.parametrize("engine", ["auto", "lp"])


def solved(problem, engine):
    best = plan(problem, engine)
    assert violations(best) == []
    return best


def guzman(kind, **more):
    """One 40 kWh car, from 16 to 40 kWh at 7.2 kW, in periods 19 to 24 and 1 to 7."""
    price = Tariff(kind=kind).price_at(NIGHT.starts, "UTC")
    return Problem(NIGHT, Cars.of([NIGHT.start], NIGHT.end, 24, 7.2), price, **more)


@pytest.mark.parametrize(
    ("kind", "on_arrival", "least_cost", "least_peak"),
    [
        ("single", 3.48, 3.48, 1.8462),
        ("bi-hourly", 4.44, 2.376, 2.6667),
        ("tri-hourly", 6.2496, 2.304, 2.6667),
    ],
)
def test_guzmans_car(engine, kind, on_arrival, least_cost, least_peak):
    assert solved(guzman(kind, objective="arrival"), engine).cost == pytest.approx(
        on_arrival, abs=1e-4
    )
    for objective in ("cost", "comfort", "car-peak", "total-peak"):
        best = solved(guzman(kind, objective=objective), engine)
        assert best.cost == pytest.approx(least_cost, abs=1e-4)
        if "peak" in objective:
            assert best.peak_kw == pytest.approx(least_peak, abs=1e-4)


@pytest.mark.parametrize(("export_kw", "cost", "exported"), [(np.inf, 1.32, 16), (0, 2.376, 0)])
def test_guzmans_v2g(engine, export_kw, cost, exported):
    batteries = Batteries.of(40, [16], max_discharge_kw=7.2, wear_per_mwh=20)
    best = solved(
        guzman("bi-hourly", batteries=batteries, grid=Grid(export_room_kw=export_kw)), engine
    )
    assert best.cost == pytest.approx(cost, abs=1e-4)
    assert best.discharged_kwh[0] == pytest.approx(exported, abs=1e-4)


def test_guzmans_v2g_as_printed_never_pays(engine):
    problem = guzman("bi-hourly", batteries=Batteries.of(40, [16], max_discharge_kw=7.2))
    as_printed = replace(problem, discharge_reward_per_mwh=-2 * problem.price_per_mwh)
    assert solved(as_printed, engine).cost == pytest.approx(2.376, abs=1e-4)


@pytest.mark.parametrize(
    ("contract", "first_hours"),
    [("cpl", [3.6] * 4), ("psc", [1.8] * 4), ("msl", [4, 0, 0, 0]), ("", [7.2, 7.2, 7.2, 2.4])],
)
def test_guzmans_contracts_hold_back_charging_on_arrival(engine, contract, first_hours):
    peak = Tariff(kind="bi-hourly").peak_at(NIGHT.starts, "UTC")
    restraint, unknown = contract_restraint(
        np.array([contract]), peak, *np.array([[40.0], [16], [10]])
    )
    best = solved(guzman("bi-hourly", objective="arrival", restraint=restraint), engine)
    assert best.kw[0, :4] == pytest.approx(first_hours, abs=1e-5)
    assert not unknown.any()
    assert not best.shortfall_kwh.any()


def test_guzmans_opportunity_cost_buys_ahead_of_dearer_days(engine):
    stays = Cars.of([0, 24 * HOUR], [2 * HOUR, 26 * HOUR], 5, 10)
    price = np.r_[20, 60, [np.nan] * 22, 80, 45.0]
    trips = Batteries.of(30, [10, 10], follows=[-1, 0])
    best = solved(Problem(hours(26), stays, price, batteries=trips), engine)
    assert best.delivered_kwh == pytest.approx([10, 0], abs=1e-5)
    assert not best.shortfall_kwh.any()
    striking = Batteries.of(30, [10, 10], follows=[-1, 0], strike_per_mwh=50)
    best = solved(Problem(hours(26), stays, price, batteries=striking), engine)
    assert best.kw[:, [0, 1, 24, 25]].sum(axis=0) == pytest.approx([10, 0, 0, 10], abs=1e-5)


def test_yoons_car(engine):
    problem = Problem(hours(4), Cars.of([0], 4 * HOUR, 10, 5), np.array([40.0, 30, 10, 20]))
    assert solved(replace(problem, objective="arrival"), engine).cost == pytest.approx(0.35)
    two_way = replace(problem, batteries=Batteries.of(50, [25], max_discharge_kw=5))
    assert solved(two_way, engine).cost == pytest.approx(0.10)


def test_clairands_window_wraps_round_midnight_and_pays_for_the_operators_limit(engine):
    start, end = Products().window("green", 22.5 * HOUR, 6.0)
    base_kw, price = np.r_[39.0, 40.5, 40, [30] * 21], np.r_[10.0, 20, 30, [70] * 21]
    limit_kw = operator_limit_kw(np.r_[base_kw[2:], 40])
    problem = Problem(
        hours(24),
        Cars.of([start], end, 6.0, 7.2),
        price,
        Grid.single(None, base_kw),
        (Baseline.soft_limit(limit_kw, 15.0),),
        periodic=True,
    )
    best = solved(problem, engine)
    assert limit_kw == pytest.approx(42)
    assert best.kw[0, :3] == pytest.approx([4.5, 1.5, 0], abs=1e-5)
    assert best.costs == pytest.approx({"energy": 0.075, "penalty": 0.0225})
