"""Compiled loops that move each car in turn to its cheapest schedule, within shared limits.

Numba does not see edits to `planning.alone` from here: after one, touch this file too.
"""

from typing import NamedTuple

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.planning.alone import solve_cars
from wattherd.planning.jit import compiled


class Stays(NamedTuple):
    """A `Layout`'s arrays, as Numba takes them."""

    node: Ints
    """−1 for a car that no limit can hold back."""
    need: Floats
    offsets: Ints
    first: Ints
    cap: Floats
    discharge_cap: Floats
    discharges: Bools
    floor: Floats
    ceiling: Floats
    drain: Floats
    wear: Floats


class Headroom(NamedTuple):
    parent: Ints
    charge_kwh: Floats
    discharge_kwh: Floats
    """Node × slot: what is still free. Discharge frees nothing for charging, nor the reverse."""


@compiled
def _free(headroom: Floats, parent: Ints, node: int, slot: int, most: float) -> float:
    while node >= 0:
        most = min(most, headroom[node, slot])
        node = parent[node]
    return max(most, 0.0)


@compiled
def _occupy(headroom: Headroom, node: int, first: int, kwh: Floats, sign: float) -> None:
    """Take a car's schedule out of the headroom, or with sign −1 give it back."""
    while node >= 0:
        for step in range(len(kwh)):
            if kwh[step] > 0:
                headroom.charge_kwh[node, first + step] -= sign * kwh[step]
            elif kwh[step] < 0:
                headroom.discharge_kwh[node, first + step] += sign * kwh[step]
        node = headroom.parent[node]


@compiled
def reschedule(cars: Stays, headroom: Headroom, kwh: Floats, price: Floats) -> None:
    """Update each cell's `kwh` and the headroom. With no shared limit, the result is optimal."""
    by_price = np.argsort(price, kind="mergesort")
    for car in range(len(cars.need)):
        node, first, begin = cars.node[car], cars.first[car], cars.offsets[car]
        own = kwh[begin : cars.offsets[car + 1]]
        _occupy(headroom, node, first, own, -1.0)
        if cars.discharges[car]:
            own[:] = _with_discharge(cars, headroom, car, price[first : first + len(own)])
        else:
            # All cars see the same prices, so one sort serves all that only charge.
            own[:], left = 0.0, cars.need[car]
            for slot in by_price:
                step = slot - first
                if 0 <= step < len(own):
                    most = min(left, cars.cap[begin + step])
                    own[step] = _free(headroom.charge_kwh, headroom.parent, node, slot, most)
                    left -= own[step]
                    if left <= 1e-9:
                        break
        _occupy(headroom, node, first, own, 1.0)


@compiled
def _with_discharge(cars: Stays, headroom: Headroom, car: int, price: Floats) -> Floats:
    """The planner's schedule for one car, within the headroom. `price` is for its stay."""
    count, node, need = len(price), cars.node[car], cars.need[car]
    cap, gives, discharge_price = np.empty(count), np.empty(count), np.empty(count)
    for step in range(count):
        cell, slot = cars.offsets[car] + step, cars.first[car] + step
        cap[step] = _free(headroom.charge_kwh, headroom.parent, node, slot, cars.cap[cell])
        gives[step] = _free(
            headroom.discharge_kwh, headroom.parent, node, slot, cars.discharge_cap[cell]
        )
        # At a negative price, losing energy would pay if a car could do both at once.
        discharge_price[step] = -min(price[step] - cars.wear[car], price[step] * cars.drain[car])
    cells = cap, gives, np.zeros(count), price, discharge_price, np.full(count, cars.ceiling[car])
    ends = np.array([[cars.floor[car], need, need, 0.0]])
    charge, discharge, drain = np.zeros(count), gives.copy(), cars.drain[car : car + 1]
    solve_cars(np.array([0, count]), cells, drain, ends, 3 * count + 1, charge, discharge)
    return charge - discharge
