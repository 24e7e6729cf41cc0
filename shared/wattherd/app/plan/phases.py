"""What a live plan does differently where cars load the phases unevenly.

Control cannot then fill every phase to the last ampere, and the plan takes the general model.
"""

from dataclasses import replace

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.planning import Cars, Grid, Problem, plan

_NOTICEABLE_SHARE = 0.01
_STEADY_SLOTS = 2


def is_uneven(problem: Problem) -> bool:
    amps = problem.cars.amps_per_kw
    return amps is not None and bool(np.ptp(amps, axis=1).any())


def is_tight(problem: Problem, reserve: float) -> bool:
    """Whether cars would go short if the share `reserve` of each phase's headroom were lost."""
    cars, room_a = problem.cars, problem.by_node(problem.grid.room_a)
    grid = Grid(problem.grid.parent, room_kw=room_a * (1 - reserve))
    assert cars.amps_per_kw is not None
    # Each phase by itself is a flow, in amperes.
    for amps in cars.amps_per_kw.T:
        wanted_ah = cars.energy_kwh.clip(0) * amps
        on_phase = Cars.of(cars.start, cars.end, wanted_ah, cars.max_kw * amps, node=cars.node)
        best = plan(Problem(problem.slots, on_phase, 0.0, grid, now=problem.now))
        if best.shortfall_kwh[best.reasons == "limit"].sum() > _NOTICEABLE_SHARE * wanted_ah.sum():
            return True
    return False


def in_haste(problem: Problem, drawing_kw: Floats) -> Problem:
    """Use all present headroom at any price, since later headroom is uncertain.

    Headroom lies idle while it passes between cars, so the plan prefers what the connected cars
    are drawing to the previous plan.
    """
    going_on_kw = np.zeros((len(problem.cars), problem.slots.count))
    going_on_kw[: len(drawing_kw), :_STEADY_SLOTS] = drawing_kw[:, None]
    return replace(problem, objective="arrival", previous_kw=going_on_kw)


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
