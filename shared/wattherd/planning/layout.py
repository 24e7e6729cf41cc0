"""A problem as every engine sees it: one cell for each slot of each stay, in kWh.

A battery is tracked as a *level*: the energy gained since the start, counted as at the meter when
charging. So a kWh charged raises it by 1, and a kWh discharged lowers it by `drain`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.planning.fleet import Batteries, Restraint
from wattherd.planning.jit import compiled
from wattherd.planning.problem import MAX_NODE_SLOTS, Baseline, PeakCharge, Problem

Indices = NDArray[np.int32]

MAX_CELLS = 50_000_000
TOLERANCE_KWH = 1e-6


@dataclass(frozen=True, eq=False)
class Kink:
    """A baseline, as a level of the chargers' own net energy in each slot."""

    source: Baseline
    kwh: Floats
    above: Floats
    below: Floats

    def cost(self, load_kwh: Floats | float) -> float:
        """In thousandths of the currency, like every price per MWh times kWh."""
        over = load_kwh - self.kwh
        return float(self.above @ np.maximum(over, 0) - self.below @ np.minimum(over, 0))

    @property
    def first_slope(self) -> Floats:
        """What the first kWh of charging adds."""
        return np.where(self.kwh > 0, -self.below, self.above)


@compiled
def _fill_cells(
    start: Floats,
    end: Floats,
    first: Ints,
    offsets: Ints,
    count: int,
    car: Indices,
    slot: Indices,
    share: Floats,
) -> None:
    """Times are in slots. A stay longer than `count` slots folds onto itself."""
    for i in range(len(start)):
        length = offsets[i + 1] - offsets[i]
        k, t, edge = 0, first[i] % count, first[i]
        while length > 0 and edge < end[i]:
            cell = offsets[i] + k
            car[cell], slot[cell] = i, t
            share[cell] += min(end[i], edge + 1.0) - max(start[i], edge)
            edge += 1
            k = k + 1 if k + 1 < length else 0
            t = t + 1 if t + 1 < count else 0


class Layout:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.cars = cars = problem.cars
        self.count = len(cars)
        if len(problem.grid.parent) * problem.slots.count > MAX_NODE_SLOTS:
            raise InputError(f"over {MAX_NODE_SLOTS:,} node-slots; plan fewer days at once")
        self.urgent = cars.urgent | (problem.objective == "arrival")
        self._lay_cells()
        # Rounding makes prices that differ only by arithmetic noise tie.
        price = problem.by_slot(problem.price_per_mwh)
        self.price = np.where(np.isfinite(price), price, 0.0).round(7)
        self.kinks = [self._kink(baseline) for baseline in problem.baselines]

        self.ceiling = np.maximum(cars.energy_kwh, 0.0)
        self.floor = np.zeros(self.count)
        self.drain = np.ones(self.count)
        self.wear = np.zeros(self.count)
        self.follows = np.full(self.count, -1)
        self.strike = np.zeros(self.count)
        self.discharge_cap: Floats | None = None
        self.tops_up = np.zeros(self.count, bool)
        if problem.batteries is not None:
            self._add_batteries(problem.batteries)
        self.unrestrained_kwh = self.by_car(self.cap)
        self.restrained_cells: Bools | None = None
        self.reach_kwh = self.unrestrained_kwh
        if problem.restraint is not None:
            self._restrain(problem.restraint)
        reach = np.where(self.follows < 0, self.reach_kwh, np.inf)
        self.need = np.minimum(np.minimum(cars.energy_kwh, self.ceiling), reach)
        """What each car would get with the grid to itself."""
        self.spare = np.where(self.tops_up, self.ceiling - self.need, np.maximum(-self.need, 0))
        """How far above its need it may end."""

    def _lay_cells(self) -> None:
        problem, cars, slots = self.problem, self.cars, self.problem.slots
        start = (cars.start - slots.start) / slots.step_s
        end = (cars.end - slots.start) / slots.step_s
        if problem.periodic:
            end = np.where(self.urgent, np.minimum(end, np.floor(start) + slots.count), end)
            if (end - start).sum() > MAX_CELLS:
                raise InputError(f"the stays cover over {MAX_CELLS:,} slots")
        else:
            start = np.minimum(np.maximum(start, 1 - problem.hours[0] / slots.hours), slots.count)
            end = np.minimum(end, slots.count)
        self.first = np.floor(start).astype(np.int64)
        spans = np.where(end > start, np.ceil(end).astype(np.int64) - self.first, 0)
        self.lengths = np.minimum(spans, slots.count)
        self.offsets = np.zeros(self.count + 1, np.int64)
        np.cumsum(self.lengths, out=self.offsets[1:])
        self.cells = int(self.offsets[-1])
        if self.cells > MAX_CELLS:
            raise InputError(f"the stays cover over {MAX_CELLS:,} slots; plan fewer at once")
        self.car, self.slot = np.empty(self.cells, np.int32), np.empty(self.cells, np.int32)
        self.cap = np.zeros(self.cells)
        _fill_cells(
            start, end, self.first, self.offsets, slots.count, self.car, self.slot, self.cap
        )
        self.cap *= slots.hours
        self._connected_hours = self.cap.copy() if problem.batteries is not None else self.cap[:0]
        self.cap *= self.on_cells(cars.max_kw)

    def _add_batteries(self, batteries: Batteries) -> None:
        known, gain = batteries.known, batteries.charge_efficiency
        headroom = np.maximum(batteries.capacity_kwh - batteries.stored_kwh, 0.0) / gain
        self.ceiling = np.where(known, headroom, self.ceiling)
        self.drain = 1 / (gain * batteries.discharge_efficiency)
        self.wear, self.follows = batteries.wear_per_mwh, batteries.follows
        above_reserve = batteries.stored_kwh - batteries.reserve_kwh
        gives = batteries.may_discharge & ~self.urgent
        if gives.any():
            self.floor = np.where(gives, -above_reserve / gain, 0.0)
            power_kw = np.where(gives, batteries.max_discharge_kw, 0.0)
            self.discharge_cap = self.on_cells(power_kw) * self._connected_hours
        followed = np.isin(np.arange(self.count), self.follows)
        strikes = known & ~followed & ~np.isnan(batteries.strike_per_mwh)
        self.tops_up = (followed | strikes) & ~self.urgent
        self.strike = np.where(strikes & ~self.urgent, batteries.strike_per_mwh, 0.0)

    def _restrain(self, restraint: Restraint) -> None:
        held = restraint.slots[self.slot]
        self.cap *= np.where(held, self.on_cells(restraint.power_share), 1.0)
        # Allow a held slot only what stays under the mark even if all before it were used in full.
        # That keeps the rule linear. An exact one would need a binary for each slot.
        left = self.on_cells(restraint.up_to_kwh) - (self.running(self.cap) - self.cap)
        self.cap = np.where(held, np.clip(left, 0.0, self.cap), self.cap)
        self.restrained_cells = held & (self.cap > 0)
        self.reach_kwh = self.by_car(self.cap)

    def _kink(self, baseline: Baseline) -> Kink:
        problem = self.problem
        kw = problem.by_slot(baseline.kw, baseline.name)
        above = problem.by_slot(baseline.above_per_mwh, baseline.name)
        below = problem.by_slot(baseline.below_per_mwh, baseline.name)
        if baseline.whole_load:
            kw -= problem.other_kw[baseline.node]
        absent = ~np.isfinite(kw + above + below)
        kw[absent] = above[absent] = below[absent] = 0.0
        if (above + below < -1e-9).any():
            raise InputError(f"the baseline {baseline.name!r} pays for leaving it both ways")
        return Kink(baseline, kw * problem.hours, above.round(7), below.round(7))

    def on_cells(self, by_car: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(by_car, self.lengths)

    def by_car(self, by_cell: Floats) -> Floats:
        sums = np.zeros(self.count)
        present = self.lengths > 0
        sums[present] = np.add.reduceat(by_cell, self.offsets[:-1][present])
        return sums

    def running(self, by_cell: Floats) -> Floats:
        """Each car's sum up to and including each cell."""
        total = np.r_[0.0, np.cumsum(by_cell)]
        return np.asarray(total[1:] - self.on_cells(total[self.offsets[:-1]]))

    @cached_property
    def place(self) -> Ints:
        """Each cell's own node and slot, as node × slots + slot."""
        return np.repeat(self.cars.node * self.problem.slots.count, self.lengths) + self.slot

    def by_node(self, by_cell: Floats) -> Floats:
        """By node and slot, the sum over the cars at and below the node."""
        shape = self.problem.other_kw.shape
        own = np.bincount(self.place, by_cell, shape[0] * shape[1]).astype(float, copy=False)
        return self.problem.grid.summed_up(own.reshape(shape))

    def headroom(self, name: str) -> Floats:
        """One of the grid's rooms, times each slot's hours."""
        problem = self.problem
        return np.maximum(problem.by_node(getattr(problem.grid, name), name), 0.0) * problem.hours

    def billed(self, charge: PeakCharge) -> tuple[Ints, Floats]:
        """The slots that a peak charge covers, and the other load that counts in each."""
        every = np.arange(self.problem.slots.count)
        slots = every if charge.slots is None else every[charge.slots]
        return slots, self.problem.other_kw[charge.node, slots] * charge.whole_load

    @property
    def only_charges(self) -> bool:
        """Each car takes its need, no more, and gives nothing back."""
        return self.discharge_cap is None and not self.tops_up.any() and not self.has_trips

    @property
    def has_trips(self) -> bool:
        return bool((self.follows >= 0).any())

    @cached_property
    def charge_price(self) -> Floats:
        price: Floats = self.price[self.slot]
        extra = self.problem.extra_per_mwh
        return price if extra is None else price + extra[self.car, self.slot]

    @cached_property
    def discharge_price(self) -> Floats:
        """What each kWh discharged costs: below 0 where it earns."""
        reward = self.problem.by_slot(self.problem.discharge_reward_per_mwh)
        return np.asarray(self.on_cells(self.wear) - (self.price + reward)[self.slot])

    @cached_property
    def previous(self) -> Floats | None:
        """The net energy that the previous plan had in each cell."""
        previous_kw = self.problem.previous_kw
        if previous_kw is None:
            return None
        return np.asarray(previous_kw[self.car, self.slot] * self.problem.hours[self.slot])

    @cached_property
    def level_cap(self) -> Floats:
        """The highest level after each cell."""
        cap = self.on_cells(self.ceiling)
        if self.problem.restraint is not None and self.restrained_cells is not None:
            mark = self.on_cells(self.problem.restraint.up_to_kwh)
            cap = np.where(self.restrained_cells, np.minimum(cap, mark), cap)
        return np.asarray(cap)

    @cached_property
    def lateness(self) -> Floats:
        """Each cell's place in its stay, from 1."""
        return np.asarray(self.wait + self.on_cells(self.lengths) + 1)

    @cached_property
    def wait(self) -> Floats:
        """For each cell, minus the slots from it to the end of the stay: earlier is lower."""
        return np.asarray(np.arange(self.cells) - self.on_cells(self.offsets[1:]), np.float64)

    @cached_property
    def hasty_cap(self) -> Floats:
        """`cap`, with urgent cars held to the first cells that fill their need."""
        if not self.urgent.any():
            return self.cap
        left = self.on_cells(self.need) - (self.running(self.cap) - self.cap)
        return np.where(self.on_cells(self.urgent), np.clip(left, 0.0, self.cap), self.cap)

    def clashes(self, charge: Floats, discharge: Floats) -> Ints:
        """The cells that charge and discharge at once, and gain by it."""
        gains = (self.on_cells(self.drain) > 1) | (self.charge_price + self.discharge_price < 0)
        return np.flatnonzero(gains & (np.minimum(charge, discharge) > TOLERANCE_KWH))
