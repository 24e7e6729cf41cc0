"""The least power that a fleet needs in some slots without losing any energy."""

from dataclasses import replace

import numpy as np

from wattherd.domain.arrays import Bools, Floats
from wattherd.domain.time import HOUR
from wattherd.planning.problem import Problem
from wattherd.planning.result import Plan
from wattherd.planning.solve import plan

_NOTICEABLE_KWH = 1e-3


def connected_hours(problem: Problem, slots: Bools) -> Floats:
    """By car and chosen slot."""
    cars, ends = problem.cars, problem.slots.edges[1:][slots]
    starts = ends - problem.hours[slots] * HOUR
    seconds = np.minimum(cars.end[:, None], ends) - np.maximum(cars.start[:, None], starts)
    return np.asarray(np.maximum(seconds, 0.0) / HOUR)


def loses_energy(changed: Plan, reference: Plan) -> bool:
    lost_kwh = changed.shortfall_kwh.sum() - reference.shortfall_kwh.sum()
    return bool(lost_kwh > _NOTICEABLE_KWH)


def least_power_kw(
    problem: Problem, held: Bools, least_kw: Floats, time_limit_s: float | None = None
) -> Floats:
    """For each `held` slot, the least headroom at the first node that is enough.

    The cars only charge. Each that cannot wait gets an even power for what it must have, and at
    least `least_kw`, since a charger cannot offer less.
    """
    deferring = plan(replace(problem, price_per_mwh=held.astype(float)), "auto", time_limit_s)
    kwh, hours = deferring.kw[:, held] * problem.hours[held], connected_hours(problem, held)
    must = kwh.sum(axis=1) > _NOTICEABLE_KWH
    if not must.any():
        return np.zeros(int(held.sum()))
    kwh, hours, least_kw = kwh[must], hours[must], least_kw[must]
    even_kw = np.maximum(kwh.sum(axis=1) / hours.sum(axis=1), least_kw) @ (hours > 0)

    headroom_kw = problem.by_node(problem.grid.room_kw)
    headroom_kw[0, held] = np.minimum(headroom_kw[0, held], even_kw)
    capped = replace(deferring.problem, grid=replace(problem.grid, room_kw=headroom_kw))
    if not loses_energy(plan(capped, "auto", time_limit_s), deferring):
        return np.asarray(even_kw)
    # A limit further down, or one that changes meanwhile, rules out an even pace.
    drawn_kw = np.divide(kwh, hours, out=np.zeros_like(kwh), where=hours > 0)
    return np.asarray(np.where(kwh > 0, np.maximum(drawn_kw, least_kw[:, None]), 0.0).sum(axis=0))
