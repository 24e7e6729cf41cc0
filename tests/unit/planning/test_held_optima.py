from pathlib import Path

import numpy as np
import pytest

from wattherd.domain.time import Slots
from wattherd.planning import Cars, Grid, Problem, plan, violations
from wattherd.planning.highs import Highs


def test_a_replan_survives_the_rounding_of_the_stored_plan():
    """A synthetic garage's re-plan, whose previous plan lies within 1e-7 of many limits."""
    case = dict(np.load(Path(__file__).with_name("garage_replan.npz")))
    now, price = float(case.pop("now")), case.pop("price")
    grid, previous_kw = (
        Grid(np.array([-1, 0, 0]), room_a=case.pop("room_a")),
        case.pop("previous_kw"),
    )
    slots = Slots(now // 900 * 900, 900, len(price))
    best = plan(Problem(slots, Cars.of(**case), price, grid, previous_kw=previous_kw, now=now))
    assert violations(best) == []
    assert best.shortfall_kwh.sum() == pytest.approx(83.545, abs=1e-3)


@pytest.mark.parametrize(("excess", "solved"), [(3e-6, True), (1e-3, False)])
def test_a_held_optimum_forgives_rounding_and_nothing_more(excess, solved):
    solver = Highs(np.inf)
    x = solver.columns(1, 0.0, 1.0)
    solver.rows(1, -np.inf, 2.0, (0, x, 1.0))
    solver.aim_at(x, -1.0)
    assert solver.solve()
    solver.stay_optimal()
    solver.rows(1, 1.0 + excess, np.inf, (0, x, 1.0))
    assert solver.solve() is solved
