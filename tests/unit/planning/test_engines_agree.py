"""The fast methods are held to the Pyomo model, and every plan to the independent checker."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.problems import FLOW_FEATURES, GENERAL_FEATURES, hours, random_problem
from wattherd.domain.time import HOUR, Slots
from wattherd.planning import (
    Baseline,
    Batteries,
    Cars,
    Grid,
    PeakCharge,
    Problem,
    general,
    plan,
    violations,
)

seeds = st.integers(0, 2**32 - 1)


def second_aim(best):
    problem = best.problem
    if problem.objective == "car-peak":
        return best.kw.clip(0).max(axis=1).sum()
    if problem.objective == "total-peak":
        return (best.node_kw + problem.other_kw)[problem.grid.parent < 0].max(axis=1).sum()
    if problem.objective == "cost" or problem.batteries is not None:
        return 0.0
    return (best.total_kw * problem.hours) @ np.arange(problem.slots.count)


def assert_same_optimum(problem, engine):
    fast, reference = plan(problem, engine), plan(problem, "lp")
    assert violations(fast) == violations(reference) == []
    assert fast.shortfall_kwh == pytest.approx(reference.shortfall_kwh, abs=1e-4)
    assert second_aim(fast) == pytest.approx(second_aim(reference), abs=1e-2)
    if problem.objective != "arrival":
        assert fast.objective_value == pytest.approx(reference.objective_value, abs=1e-5)
    return fast


@settings(max_examples=70)
@given(
    seeds, st.sets(st.sampled_from(FLOW_FEATURES)), st.sampled_from(["cost", "comfort", "arrival"])
)
def test_the_flow_engine_finds_the_optimum(seed, features, objective):
    assert_same_optimum(random_problem(seed, {"limits", *features}, objective, 14), "flow")


@settings(max_examples=70)
@given(
    seeds,
    st.sets(st.sampled_from(FLOW_FEATURES)),
    st.sets(st.sampled_from(GENERAL_FEATURES), min_size=1, max_size=4),
    st.sampled_from(["cost", "cost", "comfort", "arrival", "car-peak", "total-peak"]),
)
def test_auto_finds_the_optimum_of_any_mix(seed, plain, special, objective):
    assert_same_optimum(random_problem(seed, plain | special, objective), "auto")


@settings(max_examples=30)
@given(seeds, st.sets(st.sampled_from(["v2g", "strike", "contract", "urgent", "previous", "now"])))
def test_cars_that_share_nothing_are_solved_one_by_one(seed, features):
    problem = random_problem(seed, {"extra", *features})
    problem = replace(
        problem, grid=Grid(problem.grid.parent), price_per_mwh=problem.price_per_mwh + 65
    )
    assert assert_same_optimum(problem, "flow").method == "car by car"


@settings(max_examples=15)
@given(seeds, st.sampled_from(["cost", "comfort"]))
def test_a_periodic_day(seed, objective):
    rng = np.random.default_rng(seed)
    start = rng.uniform(0, 6 * HOUR, 5)
    cars = Cars.of(start, start + rng.uniform(0, 9 * HOUR, 5), rng.uniform(0, 20, 5), 7.2)
    problem = Problem(hours(6), cars, rng.integers(0, 4, 6) * 10.0, Grid.single(12), periodic=True)
    problem = replace(problem, objective=objective)
    fast, reference = plan(problem), plan(problem, "lp")
    assert violations(fast) == violations(reference) == []
    assert fast.cost == pytest.approx(reference.cost, abs=1e-6)


@settings(max_examples=40)
@given(
    seeds, st.sets(st.sampled_from(["position", "soft", "solar", "ranks", "extra"])), st.booleans()
)
def test_a_plan_that_is_still_optimal_comes_back_unchanged(seed, features, limited):
    problem = random_problem(seed, features | ({"limits"} if limited else set()))
    # A tiny random cost picks one of the optima, and not the one that an engine would pick.
    noise = np.random.default_rng(seed).uniform(0, 1e-3, (len(problem.cars), problem.slots.count))
    extra = None if problem.extra_per_mwh is None else problem.extra_per_mwh.round(-1)
    before = plan(replace(problem, extra_per_mwh=noise + (0 if extra is None else extra)))
    again = plan(replace(problem, extra_per_mwh=extra, previous_kw=before.kw))
    assert again.kw == pytest.approx(before.kw, abs=1e-4)


def test_independent_sites_are_solved_apart(monkeypatch):
    monkeypatch.setattr(general, "_BATCH_CELLS", 1)
    cars = Cars.of([0] * 4, 3 * HOUR, 6, 6, node=[1, 2, 1, 3])
    charge = PeakCharge(1.0, node=1)
    grid = Grid(np.array([-1, 0, 0, -1]), room_kw=np.array([[np.inf], [np.inf], [4], [np.inf]]))
    best = assert_same_optimum(
        Problem(hours(3), cars, np.array([1.0, 2, 3]), grid, (), (charge,)), "auto"
    )
    assert best.method == "3 independent parts by HiGHS and flow, for a peak charge"


@pytest.mark.parametrize("shared", ["limit", "export", "position", "peak"])
def test_decomposed_v2g_is_within_its_proven_gap(monkeypatch, shared):
    rng = np.random.default_rng(3)
    start = rng.uniform(0, 8, 40) * HOUR
    cars = Cars.of(start, start + rng.uniform(6, 16, 40) * HOUR, rng.uniform(5, 20, 40), 7.2)
    batteries = Batteries.of(
        60,
        rng.uniform(15, 40, 40),
        reserve_kwh=15,
        max_discharge_kw=7.2,
        charge_efficiency=0.9,
        wear_per_mwh=10,
    )
    price = 100 + 60 * np.sin(np.arange(24) / 3) + rng.normal(0, 5, 24)
    changes = {
        "limit": {"grid": Grid.single(20)},
        "export": {"grid": Grid(room_kw=70, export_room_kw=0)},
        "position": {"baselines": (Baseline.position(25.0, price, price + 20, price - 20),)},
        "peak": {"peak_charges": (PeakCharge(0.3, 20),)},
    }[shared]
    problem = Problem(Slots(0.0, HOUR, 24), cars, price, batteries=batteries, **changes)
    exact = plan(problem)
    monkeypatch.setattr(general, "_DECOMPOSE_FROM_CELLS", 1)
    fast = plan(problem)
    assert (fast.method[:13], exact.method[:5]) == ("decomposition", "HiGHS")
    assert violations(fast) == []
    assert fast.shortfall_kwh == pytest.approx(exact.shortfall_kwh, abs=1e-4)
    assert exact.cost - 1e-6 <= fast.cost <= exact.cost + 0.01 * abs(exact.cost)
