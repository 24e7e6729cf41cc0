"""Direct and optimal charging (A-1 to A-5), and what the second saves (11)."""

from dataclasses import replace

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.time import HOUR, Slots
from wattherd.planning import Batteries, Cars, Problem, plan
from wattherd.studies.result import ratio
from wattherd.studies.yoon.fleets import HOURS, LONGEST_STAY_H, YoonStays

SLOTS = Slots(HOURS[0] * HOUR, HOUR, len(HOURS) + int(LONGEST_STAY_H) + 1)


def in_whole_steps(stays: YoonStays) -> YoonStays:
    """For charging that is on or off for whole hours: the nearest target that the battery allows.

    With every bound a whole number of steps, the continuous optimum is itself binary.
    """
    step_kwh, first = stays.max_kw, np.ceil(stays.arrival_h)
    below = np.floor(stays.stored_kwh / step_kwh + 1e-9)
    above = np.floor((stays.battery_kwh - stays.stored_kwh) / step_kwh + 1e-9)
    return YoonStays(
        first,
        np.maximum(np.floor(stays.arrival_h + stays.stay_h) - first, 0.0),
        stays.max_kw,
        (below + above) * step_kwh,
        below * step_kwh,
        np.minimum(np.round(stays.need_kwh / step_kwh), above) * step_kwh,
    )


def problem_of(stays: YoonStays, price: Floats) -> Problem:
    """`price` is for hours 12 to 35, and repeats."""
    start = stays.arrival_h * HOUR
    cars = Cars.of(start, start + stays.stay_h * HOUR, stays.need_kwh, stays.max_kw)
    batteries = Batteries.of(stays.battery_kwh, stays.stored_kwh, max_discharge_kw=stays.max_kw)
    return Problem(SLOTS, cars, np.resize(price, SLOTS.count), batteries=batteries)


def costs(stays: YoonStays, prices: Floats) -> Floats:
    """For each price curve: the direct cost, the optimal cost, and the kWh that both lack."""
    if not len(stays.stay_h):
        return np.zeros((len(prices), 3))
    problems = [problem_of(stays, price) for price in prices]
    direct = plan(replace(problems[0], objective="arrival", batteries=None))
    lack_kwh = direct.shortfall_kwh.sum()
    return np.array(
        [
            ((direct.total_kw * p.price_per_mwh).sum() / 1000, plan(p).cost, lack_kwh)
            for p in problems
        ]
    )


def saving_percent(direct_cost: float, optimal_cost: float) -> float:
    """The paper's DR performance. It has no meaning unless direct charging costs something."""
    return 100 * ratio(direct_cost - optimal_cost, max(direct_cost, 0.0))
