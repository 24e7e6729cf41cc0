"""The cars of one scenario, as groups whose loads real cars can deliver.

A group is not a summed battery. It offers loads, each the sum of one feasible schedule per car,
and any weighted mean of those is feasible too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.domain.time import HOUR, Slots
from wattherd.planning import Baseline, Cars, Grid, Problem, plan
from wattherd.trading import schedules
from wattherd.trading.schedules import Headroom, Windows

_GROUP_S = 3 * HOUR
"""Cars that leave within the same span of this length form a group."""
_LAST_RESORT = 1e5


@dataclass(frozen=True, eq=False)
class Stays:
    """One row a car."""

    earliest: Floats
    deadline: Floats
    energy_kwh: Floats
    """What it still needs."""
    max_kw: Floats
    node: Ints
    """The nearest row of `PoolLimits` above it, or −1."""
    discharge_kw: Floats
    floor_kwh: Floats
    ceiling_kwh: Floats
    """How far below (negative) and above its present charge a car that discharges may go."""

    @classmethod
    def of(cls, earliest: Any, deadline: Any, energy_kwh: Any, max_kw: Any, **rest: Any) -> "Stays":
        """Build from columns. A single value stands for a whole column."""
        given = {"earliest": earliest, "deadline": deadline, "energy_kwh": energy_kwh}
        given |= {"max_kw": max_kw, "node": -1, **rest}
        columns: dict[str, Any] = {}
        for field in fields(cls):
            dtype = np.int64 if field.name == "node" else np.float64
            columns[field.name] = np.full(np.size(earliest), given.get(field.name, 0), dtype)
        return cls(**columns)

    @classmethod
    def join(cls, parts: Sequence["Stays"]) -> "Stays":
        return cls(
            **{f.name: np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)}
        )

    def take(self, rows: Bools | Ints) -> "Stays":
        return Stays(**{f.name: getattr(self, f.name)[rows] for f in fields(self)})


@dataclass(frozen=True, eq=False)
class PoolLimits:
    """The room for cars at each limited node, in kW (node × slot). Parents come first."""

    parent: Ints
    hard_kw: Floats
    soft_kw: Floats
    export_kw: Floats

    @classmethod
    def none(cls, slots: Slots) -> "PoolLimits":
        nothing = np.empty((0, slots.count))
        return cls(np.empty(0, np.int64), nothing, nothing, nothing)


@dataclass(frozen=True)
class Cycling:
    """What discharging costs."""

    wear_per_mwh: float = 0.0
    round_trip: float = 1.0


class ScenarioFleet:
    """Cars on `slots`. What a stay or a hard limit cannot hold is left out of their need."""

    def __init__(
        self, cars: Stays, slots: Slots, price: Floats, limits: PoolLimits, cycling: Cycling
    ) -> None:
        self.slots, self.cycling = slots, cycling
        start = np.clip(cars.earliest, slots.start, slots.end)
        end = np.clip(cars.deadline, start, slots.end)
        first = ((start - slots.start) // slots.step_s).astype(np.int64)
        length = np.ceil((end - slots.start) / slots.step_s).astype(np.int64) - first
        offset = np.r_[0, np.cumsum(length)]
        self._car = np.repeat(np.arange(len(first)), length)
        self._slot = np.arange(offset[-1]) + np.repeat(first - offset[:-1], length)
        edges = slots.edges
        seconds = np.minimum(edges[self._slot + 1], end[self._car]) - np.maximum(
            edges[self._slot], start[self._car]
        )
        self.need_kwh = np.clip(cars.energy_kwh, 0, cars.max_kw * (end - start) / HOUR)
        self._windows = Windows(
            first,
            offset,
            cars.max_kw[self._car] * seconds / HOUR,
            cars.discharge_kw / np.maximum(cars.max_kw, 1e-9),
            np.minimum(cars.floor_kwh, 0),
            np.maximum(cars.ceiling_kwh, self.need_kwh),
            cars.node.copy(),
        )
        self._kwh = np.zeros(offset[-1])
        self._headrooms = self._share_limits(cars, limits, price)

        # Cars under a limit that binds depend on each other, so they form one group.
        label = np.where(self._windows.node >= 0, -1, (end - slots.start) // _GROUP_S)
        labels, group = np.unique(label, return_inverse=True)
        self.groups = len(labels)
        self._group = group[self._car]
        self._cell = self._group * slots.count + self._slot

    def _share_limits(self, cars: Stays, limits: PoolLimits, price: Floats) -> Headroom:
        """Find the limits that can bind, and start the cars under them from a plan that fits."""
        windows, hours = self._windows, self.slots.hours
        kept_kw = np.minimum(limits.hard_kw, limits.soft_kw)
        headrooms = Headroom(limits.parent, kept_kw * hours, limits.export_kw * hours)
        if not (windows.node >= 0).any():
            return headrooms
        crowded = Headroom(limits.parent, headrooms.import_kwh.copy(), headrooms.export_kwh.copy())
        schedules.occupy(windows, crowded, windows.charge_kwh)
        schedules.occupy(windows, crowded, -windows.charge_kwh * windows.discharge_share[self._car])
        overfull = np.minimum(crowded.import_kwh, crowded.export_kwh) < -1e-9
        binds = Grid(limits.parent).summed_down(overfull.sum(axis=1, dtype=np.float64)) > 0
        windows.node[~np.r_[binds, False][windows.node]] = -1
        rows = np.flatnonzero((windows.node >= 0) & (self.need_kwh > 0))
        if not len(rows):
            return headrooms

        start = np.maximum(cars.earliest[rows], self.slots.start)
        end = np.minimum(cars.deadline[rows], self.slots.end)
        waiting = Cars.of(start, end, self.need_kwh[rows], cars.max_kw[rows], node=cars.node[rows])
        first = plan(Problem(self.slots, waiting, price, Grid(limits.parent, kept_kw)))
        if first.limited.any() and (kept_kw < limits.hard_kw).any():
            # Drivers come before soft limits, which give way by what is needed and no more.
            soft = np.flatnonzero((limits.parent < 0) & np.isfinite(limits.soft_kw).all(axis=1))
            dear = tuple(
                Baseline("soft", limits.soft_kw[n], _LAST_RESORT, node=n) for n in soft.tolist()
            )
            first = plan(
                Problem(self.slots, waiting, price, Grid(limits.parent, limits.hard_kw), dear)
            )
        row, slot, kw = first.entries()
        self._kwh[windows.offset[rows[row]] + slot - windows.first[rows[row]]] = kw * hours
        self.need_kwh[rows] = first.delivered_kwh
        schedules.occupy(windows, headrooms, self._kwh)
        np.maximum(headrooms.import_kwh, 0, out=headrooms.import_kwh)
        return headrooms

    def cheapest(self, price: Floats) -> tuple[Floats, Floats]:
        """Each group's kWh by slot at these prices, and the kWh that it discharges."""
        wear, keep = self.cycling.wear_per_mwh, self.cycling.round_trip
        schedules.reschedule(
            self._windows, self._headrooms, self._kwh, self.need_kwh, price, wear, keep
        )
        cells = self.groups * self.slots.count
        kwh = np.bincount(self._cell, self._kwh, cells).reshape(self.groups, self.slots.count)
        fed = self._kwh < 0
        fed_kwh = np.bincount(self._group[fed], -self._kwh[fed], self.groups)
        return np.asarray(kwh, np.float64), np.asarray(fed_kwh, np.float64)

    def by_label(self, label: Ints, labels: int) -> Floats:
        """The kW by slot of the latest schedule, summed over the cars of each label from 0."""
        cell = label[self._car] * self.slots.count + self._slot
        kwh = np.bincount(cell, self._kwh, labels * self.slots.count)
        return kwh.reshape(labels, self.slots.count) / self.slots.hours
