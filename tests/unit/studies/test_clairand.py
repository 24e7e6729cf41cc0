"""Clairand's golden values. The expected costs are those of the fitted prices and arrivals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import gammaincinv, ndtri

from wattherd.domain.time import HOUR
from wattherd.planning import Problem, plan
from wattherd.studies.clairand import model, printed
from wattherd.studies.clairand.study import case_at, run
from wattherd.studies.own import UserData
from wattherd.studies.parameters import Clairand
from wattherd.studies.workers import Workers

PRICE = np.array(printed.FITTED_PRICES)
SET_A = (
    np.r_[
        [72.2, 64.0, 72.3, 72.2, 73.1, 73.8, 73.6, 65.8, 63.5, 71.5, 75.8, 76.6],
        [76.0, 74.2, 76.4, 77.9, 86.5, 86.9, 74.8, 87.8, 90.2, 82.5, 74.9, 73.0],
    ],
    (0.97, (18.88, 2.51), (10.89, 2.94)),
)
"""Prices and arrivals that were fitted to Tables II and III alone."""
SET_B = PRICE, (printed.EVENING_SHARE, printed.EVENING_ARRIVAL_H, printed.DAYTIME_ARRIVAL_H)


@pytest.fixture(scope="module")
def study():
    return run(Clairand(), UserData(), Workers())


def test_table_i(study):
    table = study["table_i"]
    for product in ("green", "blue", "red"):
        assert table[f"{product}_h"] == pytest.approx(table[f"{product}_h_paper"], abs=0.05)


@pytest.mark.parametrize(
    ("equation", "fit", "residual", "printed_residual"),
    [
        (18, (-0.2887, 73.0804), 0.07, 0.08),
        (19, (0.0573, -1.0241, 71.9735), 0.07, 12.37),
        (20, (-0.0496, 74.9405), 0.05, 0.12),
        (21, (-0.6837, 5.2054, 65.6345), 0.05, 0.16),
        (22, (-0.1893, 1.8221, 72.7529), 0.08, 8.30),
    ],
)
def test_regressions_of_the_printed_tables(study, equation, fit, residual, printed_residual):
    _, refit, formula = study["regressions"].where(equation=equation).rows
    found = [refit[power] for power in ("square", "linear", "constant")][-len(fit) :]
    assert found == pytest.approx(fit, abs=0.001)
    assert refit["worst_residual"] == pytest.approx(residual, abs=0.006)
    assert formula["worst_residual"] == pytest.approx(printed_residual, abs=0.006)


@pytest.mark.parametrize(
    ("table", "column", "tolerance"),
    [
        ("ii", "unit_cost", 0.2),
        ("iii", "unit_cost", 0.25),
        ("iv", "unit_cost", 0.3),
        ("v", "unit_cost", 0.35),
        ("v", "green_unit_cost", 0.6),
        ("vi", "blue_unit_cost", 0.8),
    ],
)
def test_every_row_is_near_the_paper(study, table, column, tolerance):
    differences = study[f"table_{table}"][f"{column}_difference"]
    assert len(differences) == 11
    assert np.abs(differences).max() <= tolerance


@pytest.mark.parametrize(
    ("table", "row", "column", "expected"),
    [
        ("ii", 0, "unit_cost", 71.96),
        ("ii", -1, "unit_cost", 70.50),
        ("iii", -1, "unit_cost", 68.31),
        ("iv", 0, "unit_cost", 75.14),
        ("iv", -1, "unit_cost", 69.84),
        ("v", 0, "unit_cost", 67.95),
        ("v", -1, "unit_cost", 74.94),
        ("vi", 0, "blue_unit_cost", 68.38),
        ("vi", -1, "blue_unit_cost", 77.77),
    ],
)
def test_expected_unit_costs(study, table, row, column, expected):
    tolerance = 0.1 if column == "unit_cost" else 0.15
    assert study[f"table_{table}"][column][row] == pytest.approx(expected, abs=tolerance)


def evenly_drawn(evening_share, evening, daytime, count=4000):
    """Drivers from an even sequence, whose mean is the expectation with little noise."""
    when, need = (0.5 + np.outer([0.7548776662, 0.5698402910], np.arange(count))) % 1
    late = when < evening_share
    normal = ndtri(np.where(late, when / evening_share, (1 - when) / (1 - evening_share)))
    arrival_h = np.where(late, evening[0] + evening[1] * normal, daytime[0] + daytime[1] * normal)
    shape, scale = printed.EXTRA_KWH
    return model.DriverSample(arrival_h % 24, scale * gammaincinv(shape, need))


@pytest.mark.parametrize(
    ("fit", "worst_rows"),
    [
        (SET_A, (0.07, 0.08, 0.66, 0.41, 1.12, 4.30, 2.09)),
        (SET_B, (0.07, 0.14, 0.20, 0.24, 0.47, 4.27, 0.62)),
    ],
    ids="AB",
)
def test_each_fits_worst_rows(fit, worst_rows):
    """In II, III, IV, V, V's green, VI and VI's blue. Set A predicts all but the first two."""
    price, drivers, worst = fit[0], evenly_drawn(*fit[1]), {}
    for sweep in printed.SWEEPS:
        cases = (case_at(Clairand(), sweep, point) for point in sweep.points)
        ours = [model.charge(case, drivers, price, np.ones(24)).figures for case in cases]
        for key in [key for key in reversed(sweep.columns) if key.endswith("unit_cost")]:
            errors = [abs(row[key] - sweep.printed(n)[key]) for n, row in enumerate(ours)]
            worst[sweep.table, key] = max(errors)
    assert list(worst.values()) == pytest.approx(worst_rows, abs=0.03)


def test_the_reference_case(study):
    reference = study["reference"]
    assert reference["cars"].tolist() == [300, 150, 50, 500]
    assert reference["energy_kwh"][-1] == pytest.approx(5165, abs=35)
    assert reference["cost"][-1] == pytest.approx(371.7, abs=3)
    assert study["boxes"]["deviation"][0] == pytest.approx(0.21, abs=0.05)
    assert np.diff(study["table_ii"]["energy_kwh"]) / 0.5 == pytest.approx([502] * 10, abs=3)
    assert np.ptp(study["table_vi"]["energy_kwh"]) < 1e-6


def test_the_operators_limit_holds_and_costs_money(study):
    ignored, soft, hard = study["limits"].rows
    assert ignored["above_limit_kwh"] > 100 > soft["above_limit_kwh"]
    assert hard["unit_cost"] > ignored["unit_cost"]
    assert (study["day"]["limit_hard_kw"] <= study["day"]["room_kw"] + 1e-6).all()


def test_table_iv_counts():
    counts = [model.product_counts(500, share, 3).tolist() for share in (0, 0.1, 0.5, 0.9)]
    assert counts == [[0, 375, 125], [50, 337, 113], [250, 187, 63], [450, 37, 13]]


def filled_by_hand(start_h, end_h, energy_kwh):
    """Each car's cheapest hours, with no planner."""
    hours = np.argsort(np.tile(PRICE, 4), kind="stable")
    there = np.minimum(end_h[:, None], hours + 1) - np.maximum(start_h[:, None], hours)
    so_far_kwh = np.minimum(np.cumsum(7.2 * there.clip(0), axis=1), energy_kwh[:, None])
    return (np.diff(so_far_kwh, prepend=0) @ PRICE[hours % 24]).sum() / energy_kwh.sum()


def test_the_planner_fills_the_cheapest_hours_and_rounded_windows_cost_less():
    drivers = model.DriverSample.fitted(10_000, np.random.default_rng(1))
    cars, _ = model.cars_of(Clairand(), drivers)
    planned = model.charge(Clairand(), drivers, PRICE, np.ones(24)).figures["unit_cost"]
    start_h, end_h = cars.start / HOUR, cars.end / HOUR
    assert planned == pytest.approx(filled_by_hand(start_h, end_h, cars.energy_kwh))
    for step, less in ((0.25, 0.06), (1, 0.18)):
        # The start is rounded down, and the length up.
        first, length = np.floor(start_h / step) * step, np.ceil((end_h - start_h) / step) * step
        wider = replace(cars, start=first * HOUR, end=(first + length) * HOUR)
        best = plan(Problem(model.DAY, wider, PRICE, periodic=True))
        rounded = 1000 * best.cost / cars.energy_kwh.sum()
        assert planned - rounded == pytest.approx(less, abs=0.02)
