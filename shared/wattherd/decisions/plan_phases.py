"""What a live plan does differently where cars load the phases unevenly.

Control cannot then fill every phase to the last ampere, and the plan takes the general model.
"""

from dataclasses import replace

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.planning import Cars, Grid, Plan, Problem, plan

_NOTICEABLE_AH = 1.0
_STEADY_SLOTS = 2


def is_uneven(problem: Problem) -> bool:
    amps = problem.cars.amps_per_kw
    return amps is not None and bool(np.ptp(amps, axis=1).any())


def with_reserve(problem: Problem, share: float, drawing_kw: Floats) -> Problem:
    """Room that is here now is sure. Near scarcity, a share of later room is left for mishaps.

    Room also lies idle while it passes from one car to another. So the plan then stays with what
    the connected cars are drawing, and not with the plan before.
    """
    room_a = problem.by_node(problem.grid.room_a)
    if not share or _fits_each_phase(problem, room_a * (1 - 2 * share)):
        return problem
    reserve_a = share * np.where(np.isfinite(room_a), room_a, 0.0).clip(0)
    reserve_a[:, 0] = 0.0
    going_on_kw = np.zeros((len(problem.cars), problem.slots.count))
    going_on_kw[: len(drawing_kw), :_STEADY_SLOTS] = drawing_kw[:, None]
    grid = replace(problem.grid, reserve_a=reserve_a)
    return replace(problem, grid=grid, previous_kw=going_on_kw)


def _fits_each_phase(problem: Problem, room_a: Floats) -> bool:
    """Each phase by itself is a flow, in amperes."""
    cars, grid = problem.cars, Grid(problem.grid.parent, room_kw=room_a)
    assert cars.amps_per_kw is not None
    for amps in cars.amps_per_kw.T:
        needs = cars.energy_kwh.clip(0) * amps, cars.max_kw * amps
        on_phase = Cars.of(cars.start, cars.end, *needs, node=cars.node)
        if plan(Problem(problem.slots, on_phase, 0.0, grid, now=problem.now)).limited.any():
            return False
    return True


def without_later_cars(problem: Problem, connected: int) -> tuple[Problem, Floats]:
    """Leave out the cars that come once all the connected have gone, and give their load.

    They are most of a two-day problem, and bear on nothing that is decided now. Expected cars load
    all phases alike, so by themselves they are a matter for the flow engine.
    """
    cars = problem.cars
    later = cars.start >= cars.end[:connected].max(initial=-np.inf)
    later[:connected] = False
    if not later.any():
        return problem, np.zeros(problem.slots.count)
    by_themselves = replace(
        problem.take(np.flatnonzero(later)),
        baselines=tuple(baseline for baseline in problem.baselines if not baseline.node),
        peak_charges=(),
        objective="cost",
        batteries=None,
        previous_kw=None,
        extra_per_mwh=None,
    )
    return problem.take(np.flatnonzero(~later)), plan(by_themselves).total_kw


def needs_reserve(best: Plan) -> bool:
    return best.reserve_used_ah > _NOTICEABLE_AH
