"""The cars of one scenario, as groups whose loads real cars can deliver.

A group is not a summed battery. It offers loads, each the sum of one feasible schedule per car,
and any weighted mean of those is feasible too.
"""

from dataclasses import replace

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.time import HOUR
from wattherd.planning import Baseline, Plan, Problem, plan
from wattherd.planning.layout import Layout
from wattherd.trading.schedules import Headroom, Stays, reschedule

_GROUP_S = 3 * HOUR
"""Cars that leave within the same span of this length form a group."""
_LAST_RESORT_PER_MWH = 1e5


class ScenarioFleet:
    """A problem's cars and batteries, under its grid's `room_kw` and `discharge_room_kw`.

    Where `hard_kw` (node × slot) is higher than `room_kw`, that is a soft limit. What a stay, a
    battery or a hard limit cannot hold is left out of a car's need.
    """

    def __init__(self, problem: Problem, hard_kw: Floats) -> None:
        self._layout = layout = Layout(problem)
        self.price = layout.price
        gives = np.zeros(layout.cells) if layout.discharge_cap is None else layout.discharge_cap
        room_kwh, back_kwh = layout.headroom("room_kw"), layout.headroom("discharge_room_kw")
        node = _limited_nodes(layout, room_kwh, back_kwh)
        self._kwh, need_kwh = np.zeros(layout.cells), layout.need.copy()
        if len(rows := np.flatnonzero((node >= 0) & (need_kwh > 0))):
            first = _plan_that_fits(problem.take(rows), need_kwh[rows], hard_kw)
            row, slot, kw = first.entries()
            cell = (layout.offsets[:-1] - layout.first)[rows[row]] + slot
            self._kwh[cell] = kw * problem.hours[slot]
            need_kwh[rows] = first.delivered_kwh
            room_kwh = np.maximum(room_kwh - layout.by_node(self._kwh), 0.0)
        self._headroom = Headroom(problem.grid.parent, room_kwh, back_kwh)
        cells = layout.offsets, layout.first, layout.cap, gives, layout.by_car(gives) > 0
        battery = layout.floor, layout.ceiling, layout.drain, layout.wear
        self._stays = Stays(node, need_kwh, *cells, *battery)

        # Cars under a limit that binds depend on each other, so they form one group.
        slots = problem.slots
        leaves = (np.clip(problem.cars.end, slots.start, slots.end) - slots.start) // _GROUP_S
        labels, self._group = np.unique(np.where(node >= 0, -1, leaves), return_inverse=True)
        self.groups = len(labels)

    def cheapest(self, price: Floats) -> tuple[Floats, Floats]:
        """Each group's kWh by slot at these prices, and what its discharge costs in wear."""
        layout = self._layout
        reschedule(self._stays, self._headroom, self._kwh, price)
        wear = np.zeros(layout.count)
        if layout.discharge_cap is not None:
            wear = layout.wear * layout.by_car(np.maximum(-self._kwh, 0.0))
        by_group = np.bincount(self._group, wear, self.groups)
        return self.load_kwh(self._group, self.groups), np.asarray(by_group, np.float64)

    def load_kwh(self, label: Ints, labels: int) -> Floats:
        """The latest schedules by slot, summed over the cars of each label from 0."""
        layout, count = self._layout, len(self.price)
        kwh = np.bincount(layout.on_cells(label * count) + layout.slot, self._kwh, labels * count)
        return np.asarray(kwh.reshape(labels, count), np.float64)


def _limited_nodes(layout: Layout, room_kwh: Floats, back_kwh: Floats) -> Ints:
    """Each car's node, or −1 if no limit at or above that node can bind."""
    if np.isinf(room_kwh).all() and np.isinf(back_kwh).all():
        return np.full(layout.count, -1)
    overfull = layout.by_node(layout.cap) > room_kwh + 1e-9
    if layout.discharge_cap is not None:
        overfull |= layout.by_node(layout.discharge_cap) > back_kwh + 1e-9
    binds = layout.problem.grid.summed_down(overfull.sum(axis=1, dtype=np.float64)) > 0
    return np.where(binds[layout.cars.node], layout.cars.node, -1)


def _plan_that_fits(problem: Problem, need_kwh: Floats, hard_kw: Floats) -> Plan:
    """Without discharge. Soft limits give way to drivers, by what is needed and no more."""
    problem = replace(problem, cars=replace(problem.cars, energy_kwh=need_kwh), batteries=None)
    first, grid = plan(problem), problem.grid
    soft_kw = problem.by_node(grid.room_kw)
    is_soft = (soft_kw < hard_kw).any(axis=1)
    if not (first.limited.any() and is_soft.any()):
        return first
    tops = np.flatnonzero(is_soft & (grid.parent < 0)).tolist()
    dear = tuple(Baseline("soft", soft_kw[n], _LAST_RESORT_PER_MWH, node=n) for n in tops)
    return plan(replace(problem, grid=replace(grid, room_kw=hard_kw), baselines=dear))
