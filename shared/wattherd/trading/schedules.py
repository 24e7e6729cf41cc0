"""Compiled loops that give every car a schedule that it can really follow.

A schedule is ragged: car `c` owns `kwh[offset[c]:offset[c + 1]]`, from slot `first[c]` on.
"""

from typing import NamedTuple

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.planning.jit import compiled

_TINY = 1e-9


class Windows(NamedTuple):
    first: Ints
    offset: Ints
    charge_kwh: Floats
    """Ragged: the most that a car can take in each slot of its stay."""
    discharge_share: Floats
    """A car's discharge power as a share of its charging power."""
    floor_kwh: Floats
    ceiling_kwh: Floats
    """How far the battery may go below and above where it starts, in kWh of charging."""
    node: Ints
    """The nearest node above the car whose limit can bind, or −1."""


class Headroom(NamedTuple):
    parent: Ints
    import_kwh: Floats
    export_kwh: Floats
    """Node × slot: what is still free. Discharge makes no room for import, nor the reverse."""


@compiled
def _free(headroom: Floats, parent: Ints, node: int, slot: int, most: float) -> float:
    while node >= 0:
        most = min(most, headroom[node, slot])
        node = parent[node]
    return max(most, 0.0)


@compiled
def _take(headroom: Floats, parent: Ints, node: int, slot: int, kwh: float) -> None:
    while node >= 0:
        headroom[node, slot] -= kwh
        node = parent[node]


@compiled
def _hold(cars: Windows, headrooms: Headroom, kwh: Floats, car: int, sign: float) -> None:
    """Take a car's schedule out of the rooms, or with sign −1 give it back."""
    for at in range(cars.offset[car], cars.offset[car + 1]):
        if kwh[at] != 0.0:
            headroom = headrooms.import_kwh if kwh[at] > 0 else headrooms.export_kwh
            slot = cars.first[car] + at - cars.offset[car]
            _take(headroom, headrooms.parent, cars.node[car], slot, sign * abs(kwh[at]))


@compiled
def reschedule(
    cars: Windows,
    headrooms: Headroom,
    kwh: Floats,
    need_kwh: Floats,
    price: Floats,
    wear: float,
    keep: float,
) -> None:
    """Move each car in turn to its cheapest schedule within the room that the others leave.

    `keep` is the round-trip efficiency. With no shared limit the result is the fleet's optimum.
    """
    by_price = np.argsort(price, kind="mergesort")
    for car in range(len(need_kwh)):
        first, begin, end = cars.first[car], cars.offset[car], cars.offset[car + 1]
        node = cars.node[car]
        if node >= 0:
            _hold(cars, headrooms, kwh, car, -1.0)
        kwh[begin:end] = 0.0
        if cars.discharge_share[car] > 0:
            _cycle(cars, headrooms, kwh, car, need_kwh[car], price, wear, keep)
        else:
            left = need_kwh[car]
            for slot in by_price:
                at = begin + slot - first
                if begin <= at < end:
                    most = min(left, cars.charge_kwh[at])
                    kwh[at] = _free(headrooms.import_kwh, headrooms.parent, node, slot, most)
                    left -= kwh[at]
                    if left <= _TINY:
                        break
        if node >= 0:
            _hold(cars, headrooms, kwh, car, 1.0)


@compiled
def _cycle(
    cars: Windows,
    headrooms: Headroom,
    kwh: Floats,
    car: int,
    need_kwh: float,
    price: Floats,
    wear: float,
    keep: float,
) -> None:
    """The cheapest schedule of a car that may discharge.

    Start from discharging all the time. Each slot then offers two ways to end up fuller: not
    discharging, and charging. The floor forces the cheapest offers so far to be taken, and the
    ceiling withdraws the dearest.
    """
    begin, count = cars.offset[car], cars.offset[car + 1] - cars.offset[car]
    first, node = cars.first[car], cars.node[car]
    cost = np.empty(2 * count)
    for step in range(count):
        now = price[first + step]
        # At a negative price, losing energy would pay if a car could do both at once.
        cost[2 * step], cost[2 * step + 1] = min((now - wear) * keep, now), now
    by_cost = np.argsort(cost, kind="mergesort")
    offered, taken, spare = np.zeros(2 * count), np.zeros(2 * count), np.zeros(2 * count)
    lowest = highest = 0.0
    for step in range(count):
        most, slot = cars.charge_kwh[begin + step], first + step
        down = _free(
            headrooms.export_kwh, headrooms.parent, node, slot, most * cars.discharge_share[car]
        )
        up = _free(headrooms.import_kwh, headrooms.parent, node, slot, most)
        offered[2 * step], offered[2 * step + 1] = down / keep, up
        kwh[begin + step] = -down / keep
        lowest, highest = lowest - down / keep, highest + up
        floor = need_kwh if step == count - 1 else cars.floor_kwh[car]
        lowest += _draw(offered, taken, by_cost, floor - lowest)
        highest -= _draw(offered, spare, by_cost[::-1].copy(), highest - cars.ceiling_kwh[car])
    for step in range(count):
        stored = kwh[begin + step] + taken[2 * step] + taken[2 * step + 1]
        kwh[begin + step] = stored if stored > 0 else stored * keep


@compiled
def _draw(source: Floats, sink: Floats, order: Ints, wanted: float) -> float:
    moved = 0.0
    for offer in order:
        if wanted - moved <= _TINY:
            break
        part = min(source[offer], wanted - moved)
        source[offer] -= part
        sink[offer] += part
        moved += part
    return moved


@compiled
def occupy(cars: Windows, headrooms: Headroom, kwh: Floats) -> None:
    """Take every car's schedule out of the rooms."""
    for car in range(len(cars.first)):
        _hold(cars, headrooms, kwh, car, 1.0)
