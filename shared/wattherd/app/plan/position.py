"""How firmly a plan holds to the position, given that part of the load is only expected."""

from dataclasses import replace

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.time import HOUR
from wattherd.planning import Problem
from wattherd.planning.flex_battery import while_connected

_DOUBT = 0.65
"""By this share, the expected cars are as likely to draw more as less than was bought for them."""


def with_doubt(problem: Problem, connected: int) -> Problem:
    """The position as two levels, with half the imbalance price each. The first rows are connected.

    With one sharp level, a plan would run up a sure imbalance now to avoid one that may never come.
    """
    cars, slots = problem.cars, problem.slots
    held = [each for each in problem.baselines if each.name == "imbalance"]
    if not held or connected == len(cars):
        return problem

    def even_kw(rows: slice) -> Floats:
        """By slot, if each car's energy were spread evenly over its stay."""
        start, end = cars.start[rows], cars.end[rows]
        kw = np.maximum(cars.energy_kwh[rows], 0.0) / np.maximum(end - start, slots.step_s) * HOUR
        return while_connected(start, end, kw, slots.starts + slots.step_s / 2)

    expected_kw = even_kw(slice(connected, None))
    share = expected_kw / np.maximum(expected_kw + even_kw(slice(connected)), 1e-6)
    halves = (
        replace(
            each,
            kw=each.kw * (1 + side * _DOUBT * share),
            above_per_mwh=each.above_per_mwh / 2,
            below_per_mwh=each.below_per_mwh / 2,
        )
        for each in held
        for side in (-1, 1)
    )
    others = (each for each in problem.baselines if each.name != "imbalance")
    return replace(problem, baselines=(*others, *halves))
