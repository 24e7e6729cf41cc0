"""Each car's best plan as if it had the grid to itself, at prices of its own."""

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.planning.jit import compiled
from wattherd.planning.layout import Layout

_NUDGE_PER_MWH = 1e-8
"""Below the precision of prices, so it only breaks ties."""


def solve_alone(
    layout: Layout, need: Floats, charge_price: Floats, discharge_price: Floats
) -> tuple[Floats, Floats]:
    """Each cell's charge and discharge. Exact, but a cell may do both: see `Layout.clashes`."""
    cap, gives = layout.hasty_cap, layout.discharge_cap
    if gives is None:
        gives = np.zeros(layout.cells)
    steady = layout.previous is not None and layout.problem.objective != "comfort"
    previous = layout.previous if layout.previous is not None and steady else np.zeros(layout.cells)
    charge, discharge = np.zeros(layout.cells), gives.copy()
    ends = np.column_stack([layout.floor, need, need + layout.spare, layout.strike])
    solve_cars(
        layout.offsets,
        (cap, gives, previous, charge_price, discharge_price, layout.level_cap),
        layout.drain,
        ends,
        3 * int(layout.lengths.max(initial=0)) + 1,
        charge,
        discharge,
    )
    return charge, np.maximum(discharge, 0.0)


@compiled
def solve_cars(  # noqa: C901
    offsets: Ints,
    cells: tuple[Floats, Floats, Floats, Floats, Floats, Floats],
    drain: Floats,
    ends: Floats,
    most_offers: int,
    charge: Floats,
    discharge: Floats,
) -> None:
    """Start from full discharge, and keep the ways to raise the level in a list sorted by price.

    A floor forces the cheapest of them, and a ceiling rules out the dearest.
    """
    cap, gives, previous, charge_price, discharge_price, level_cap = cells
    prices, widths = np.empty(most_offers), np.empty(most_offers)
    owners = np.empty(most_offers, np.int64)
    for car in range(len(drain)):
        floor, need, most, strike = ends[car, 0], ends[car, 1], ends[car, 2], ends[car, 3]
        first, last = 0, 0
        level, on_offer = 0.0, 0.0
        stop = offsets[car + 1]
        for cell in range(offsets[car], stop):
            level -= gives[cell] * drain[car]
            kept = min(max(previous[cell], 0.0), cap[cell])
            for kind in range(3):
                if kind == 0:
                    width, owner = gives[cell] * drain[car], ~cell
                    price = -discharge_price[cell] / drain[car]
                    price += _NUDGE_PER_MWH if previous[cell] < 0 else -2 * _NUDGE_PER_MWH
                elif kind == 1:
                    width, owner, price = kept, cell, charge_price[cell] - _NUDGE_PER_MWH
                else:
                    width, owner, price = cap[cell] - kept, cell, charge_price[cell]
                if width <= 0:
                    continue
                at = last
                while at > first and prices[at - 1] > price:
                    prices[at], widths[at], owners[at] = (
                        prices[at - 1],
                        widths[at - 1],
                        owners[at - 1],
                    )
                    at -= 1
                prices[at], widths[at], owners[at] = price, width, owner
                last += 1
                on_offer += width
            final = cell == stop - 1
            ceiling = min(level_cap[cell], most) if final else level_cap[cell]
            while last > first and level + on_offer > ceiling + 1e-12:
                cut = min(widths[last - 1], level + on_offer - ceiling)
                widths[last - 1] -= cut
                on_offer -= cut
                if widths[last - 1] > 1e-12:
                    break
                last -= 1
            lowest = max(floor, need) if final else floor
            while last > first:
                pays = final and prices[first] < strike
                amount = widths[first] if pays else min(widths[first], lowest - level)
                if amount <= 1e-12 and widths[first] > 1e-12:
                    break
                amount = max(amount, 0.0)
                if owners[first] >= 0:
                    charge[owners[first]] += amount
                else:
                    discharge[~owners[first]] -= amount / drain[car]
                level += amount
                on_offer -= amount
                widths[first] -= amount
                if widths[first] <= 1e-12:
                    first += 1
