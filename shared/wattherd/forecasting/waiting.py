"""When to charge a car that may leave at any time, and whose need is not known.

Energy goes in one slot's worth at a time, in order. The n-th is wanted only if the need reaches
that far, and is lost if the car leaves first. So early steps hurry and late ones wait for low
prices. Dynamic programming finds the slots with the least expected cost.
"""

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.forecasting.distribution import Joint

UNDER_HALF_KWH = 4.0
"""Leaving with less than half the need weighs as much as losing this much more."""


def best_slots(
    joint: Joint,
    steps_kwh: Floats,
    now: float,
    middles: Floats,
    premium_per_mwh: Floats,
    loss_per_mwh: float,
) -> Ints:
    """The slot for each step between `steps_kwh`, which count from plug-in.

    `middles` are the slots' middle instants, and `premium_per_mwh` their prices less the usual.
    """
    count = len(steps_kwh) - 1
    centres_kwh = (steps_kwh[1:] + steps_kwh[:-1]) / 2
    there = joint.above(np.concatenate([centres_kwh, 2 * steps_kwh]), np.append(now, middles))
    there, gone = there[:, 1:], there[:, :1] - there[:, 1:]
    cost = there[:count] * premium_per_mwh + gone[:count] * loss_per_mwh
    cost *= np.diff(steps_kwh)[:, None]
    # A step also takes past its half any need between twice its start and twice its end.
    cost -= np.diff(gone[count:], axis=0) * UNDER_HALF_KWH * loss_per_mwh

    cost[:-1, -1] = np.inf
    for step in range(len(cost) - 2, -1, -1):
        cost[step, :-1] += np.minimum.accumulate(cost[step + 1, :0:-1])[::-1]
    slots, first = [], 0
    for row in cost:
        first += int(row[first:].argmin()) + 1
        slots.append(first - 1)
    return np.array(slots)


def stage_ends(slots: Ints, price: Floats) -> list[int]:
    """Cut `slots` into the longest runs that are each simply the cheapest before their last.

    A planner that knows only an energy and a deadline then chooses the same slots. Returns how
    many slots are done at the end of each run.
    """
    prices, ends = price.tolist(), []
    dearest_taken, cheapest_skipped, previous = -np.inf, np.inf, -1
    for done, slot in enumerate(slots.tolist()):
        skipped = min(prices[previous + 1 : slot], default=np.inf)
        dearest_taken = max(dearest_taken, prices[slot])
        cheapest_skipped = min(cheapest_skipped, skipped)
        if done and dearest_taken > cheapest_skipped:
            ends.append(done)
            dearest_taken, cheapest_skipped = prices[slot], skipped
        previous = slot
    return [*ends, len(slots)]
