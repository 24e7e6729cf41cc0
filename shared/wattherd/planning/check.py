"""Holds a plan against its problem. It shares no code with the engines, so it sees their errors."""

from collections.abc import Iterator

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.domain.time import HOUR, to_iso
from wattherd.planning.problem import Problem
from wattherd.planning.result import Plan

_TOLERANCE = 1e-4


def violations(plan: Plan) -> list[str]:
    """The rules that the plan breaks, each with its first case. Empty for a sound plan."""
    return violations_of(plan.problem, *plan.entries(), plan.shortfall_kwh)


def violations_of(
    problem: Problem, car: Ints, slot: Ints, kw: Floats, shortfall_kwh: Floats
) -> list[str]:
    """The same for any plan, given as entries by car and then slot, and the shortfall it admits."""
    if not np.isfinite(kw).all():
        return ["a power is not a number"]
    edges = problem.slots.edges
    edges[0] = edges[0] if problem.now is None else problem.now
    kwh = kw * np.diff(edges)[slot] / HOUR
    found = [
        *_power(problem, car, slot, kwh, edges),
        *_energy(problem, car, slot, kwh, shortfall_kwh),
    ]
    ids = problem.cars.id
    broken = [
        f"{rule}: session {str(rows[0] + 1 if ids is None else ids[rows[0]])!r}"
        for rule, rows in found
        if len(rows)
    ]
    for rule, over in _limits(problem, car, slot, kw):
        if over.any():
            node, when = np.argwhere(over)[0]
            broken.append(f"{rule}: node {problem.grid.name(node)!r} at {to_iso(edges[when])}")
    return broken


def _power(
    problem: Problem, car: Ints, slot: Ints, kwh: Floats, edges: Floats
) -> Iterator[tuple[str, Ints]]:
    cars, opens, closes = problem.cars, edges[slot], edges[slot + 1]

    def open_until(instant: Floats) -> Floats:
        if not problem.periodic:
            return np.clip(instant, opens, closes) - opens
        periods, rest = np.divmod(instant - opens, edges[-1] - edges[0])
        return np.asarray(periods * (closes - opens) + np.minimum(rest, closes - opens))

    hours = (open_until(cars.end[car]) - open_until(cars.start[car])) / HOUR
    most_kwh = cars.max_kw[car] * hours
    yield "charges while away or above its power", car[kwh > most_kwh + _TOLERANCE]
    gives_kw = 0.0 if problem.batteries is None else problem.batteries.max_discharge_kw[car]
    yield "discharges while away or above its power", car[-kwh > gives_kw * hours + _TOLERANCE]
    if (restraint := problem.restraint) is not None:
        over = restraint.slots[slot] & (kwh > most_kwh * restraint.power_share[car] + _TOLERANCE)
        yield "charges above its contract's power", car[over]


def _energy(
    problem: Problem, car: Ints, slot: Ints, kwh: Floats, shortfall_kwh: Floats
) -> Iterator[tuple[str, Ints]]:
    cars, batteries, count = problem.cars, problem.batteries, len(problem.cars)
    into = np.ones(count) if batteries is None else batteries.charge_efficiency
    out_of = np.ones(count) if batteries is None else batteries.discharge_efficiency
    step = np.where(kwh > 0, kwh * into[car], kwh / out_of[car])
    gained, wanted = np.bincount(car, step, count), cars.energy_kwh * into
    carried, may_exceed = np.zeros(count), np.zeros(count, bool)
    if batteries is not None:
        may_exceed = ~np.isnan(batteries.strike_per_mwh) & batteries.known
        for row in np.flatnonzero(batteries.follows >= 0):
            before = batteries.follows[row]
            carried[row] = max(carried[before] + gained[before] - wanted[before], 0.0)
            may_exceed[before] = True
    lack = np.maximum(wanted - carried - gained, 0.0) / into
    yield "misstates its shortfall", np.flatnonzero(np.abs(lack - shortfall_kwh) > _TOLERANCE)
    excess = carried + gained > np.maximum(wanted, 0.0) + _TOLERANCE
    yield "gets more than it asked for", np.flatnonzero(excess & ~may_exceed)
    drained = carried + gained < np.minimum(wanted, 0.0) - _TOLERANCE
    yield "leaves emptier than it came", np.flatnonzero(drained)

    so_far = carried[car] + np.cumsum(step) - (np.cumsum(gained) - gained)[car]
    if (restraint := problem.restraint) is not None:
        beyond = so_far / into[car] > restraint.up_to_kwh[car] + _TOLERANCE
        held = restraint.slots[slot] & (kwh > _TOLERANCE)
        yield "charges above its contract's state of charge", car[held & beyond]
    if batteries is not None:
        stored = batteries.stored_kwh[car] + so_far
        yield "overfills its battery", car[stored > batteries.capacity_kwh[car] + _TOLERANCE]
        safe = stored >= batteries.reserve_kwh[car] - _TOLERANCE
        yield "discharges below its reserve", car[(kwh < -_TOLERANCE) & ~safe]


def _limits(problem: Problem, car: Ints, slot: Ints, kw: Floats) -> Iterator[tuple[str, Bools]]:
    grid, count = problem.grid, problem.slots.count

    def exceeds(each: Floats, headroom: Floats | float) -> Bools:
        place = problem.cars.node[car] * count + slot
        load = np.bincount(place, each, len(grid.parent) * count).reshape(-1, count)
        for node in reversed(np.flatnonzero(grid.parent >= 0)):
            load[grid.parent[node]] += load[node]
        return np.asarray(load > np.maximum(headroom, 0.0) + _TOLERANCE)

    for verb, each, room_kw in (
        ("charging", np.maximum(kw, 0.0), grid.room_kw),
        ("discharge", np.maximum(-kw, 0.0), grid.discharge_room_kw),
    ):
        yield f"{verb} exceeds a limit", exceeds(each, room_kw)
        if problem.cars.amps_per_kw is not None:
            for phase, amps in enumerate(problem.cars.amps_per_kw.T, 1):
                yield f"{verb} exceeds a limit on L{phase}", exceeds(each * amps[car], grid.room_a)
    yield "export exceeds a limit", exceeds(-kw, grid.export_room_kw)
