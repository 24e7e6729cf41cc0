"""A planning problem: cars, a grid tree, what energy costs, and what to aim for."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.domain.time import HOUR, Slots, to_iso
from wattherd.planning.fleet import Batteries, Cars, Restraint, refuse_rows, spread

Objective = Literal["arrival", "cost", "comfort", "car-peak", "total-peak"]
Values = float | Floats
"""One value, or an array that broadcasts: by slot, or for a grid by node and slot."""
HEADROOMS = ("room_kw", "room_a", "discharge_room_kw", "export_room_kw")
MAX_NODE_SLOTS = 20_000_000


def operator_limit_kw(base_load_kw: Floats, factor: float = 1.05) -> float:
    """Clairand's limit on the whole load, which leaves chargers `factor` × peak − load."""
    return factor * float(np.max(base_load_kw))


@dataclass(frozen=True, eq=False)
class Grid:
    """A tree of nodes, or several. Rooms are what is left for chargers; infinity is no limit."""

    parent: Ints = field(default_factory=lambda: np.array([-1]))
    """Each node's parent, which comes before it, or −1 for an area."""
    room_kw: Values = np.inf
    """For charging. Discharge makes no room."""
    room_a: Values = np.inf
    """On each phase, for charging and for discharge alike."""
    export_room_kw: Values = np.inf
    """The most by which discharge may exceed charging."""
    other_kw: Values = 0.0
    """The expected load that is not ours, less solar, with that of the nodes below."""
    names: tuple[str, ...] | None = None
    discharge_room_kw: Values = np.inf
    """For discharge, to which charging makes no difference."""

    @classmethod
    def single(cls, limit_kw: Values | None = None, base_load_kw: Values = 0.0) -> "Grid":
        """One node, with a hard limit on the whole load."""
        room_kw = np.inf if limit_kw is None else np.subtract(limit_kw, base_load_kw)
        either_way_kw = np.inf if limit_kw is None else limit_kw
        return cls(room_kw=room_kw, other_kw=base_load_kw, discharge_room_kw=either_way_kw)

    def name(self, node: int) -> str:
        return str(node) if self.names is None else self.names[node]

    def summed_up(self, by_node: Floats) -> Floats:
        """Adds each node's row to the rows of the nodes above it, in place."""
        for node in range(len(self.parent) - 1, 0, -1):
            if self.parent[node] >= 0:
                by_node[self.parent[node]] += by_node[node]
        return by_node

    def summed_down(self, by_node: Floats) -> Floats:
        """Adds each node's row to the rows of the nodes below it, in place."""
        for node in np.flatnonzero(self.parent >= 0):
            by_node[node] += by_node[self.parent[node]]
        return by_node


@dataclass(frozen=True, eq=False)
class Baseline:
    """A level of load at a node, and a price on leaving it, on top of the energy price.

    A soft limit, a market position and an export price are each one of these.
    """

    name: str
    """The heading under which its cost is reported."""
    kw: Values
    """NaN where there is none."""
    above_per_mwh: Values = 0.0
    below_per_mwh: Values = 0.0
    node: int = 0
    whole_load: bool = False
    """The level is for all load at the node, and only what the chargers add is counted."""

    @classmethod
    def soft_limit(cls, limit_kw: Values, penalty_per_mwh: Values, node: int = 0) -> "Baseline":
        return cls("penalty", limit_kw, penalty_per_mwh, 0.0, node, whole_load=True)

    @classmethod
    def position(
        cls, kw: Values, price: Values, short_price: Values, long_price: Values, node: int = 0
    ) -> "Baseline":
        """Energy bought ahead at `price`. Imbalance that would pay is planned as merely free."""
        above = np.maximum(np.subtract(short_price, price), 0.0)
        return cls("imbalance", kw, above, np.maximum(np.subtract(price, long_price), 0.0), node)

    @classmethod
    def export(cls, price: Values, export_price: Values, node: int = 0) -> "Baseline":
        """What leaves the node earns `export_price`, or `price` where that is less."""
        loss = np.maximum(np.subtract(price, export_price), 0.0)
        return cls("export", 0.0, 0.0, loss, node, whole_load=True)


@dataclass(frozen=True, eq=False)
class PeakCharge:
    """A price on the highest load at a node, beyond the peak that is already paid for."""

    per_kw: float
    so_far_kw: float = 0.0
    node: int = 0
    slots: Bools | None = None
    """The slots of the billing period. Default: all."""
    whole_load: bool = True
    """If not, it is on the chargers alone."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Hard limits come first, then drivers' energy, then cost, then the objective's own aim."""

    slots: Slots
    cars: Cars
    price_per_mwh: Values
    """NaN is allowed in slots where no car is connected."""
    grid: Grid = field(default_factory=Grid)
    baselines: tuple[Baseline, ...] = ()
    peak_charges: tuple[PeakCharge, ...] = ()
    objective: Objective = "cost"
    batteries: Batteries | None = None
    restraint: Restraint | None = None
    extra_per_mwh: Floats | None = None
    """By car and slot: steers charging like a price, and is no part of the reported cost."""
    discharge_reward_per_mwh: Values = 0.0
    """Paid for discharge, on top of the price."""
    previous_kw: Floats | None = None
    """By car and slot: the plan to stay with where nothing is lost by it."""
    now: float | None = None
    """Cuts the first slot short."""
    periodic: bool = False
    """The slots repeat, so a stay that runs past their end goes on at their start."""

    def __post_init__(self) -> None:
        if self.objective not in get_args(Objective):
            known = ", ".join(get_args(Objective))
            raise InputError(f"unknown objective {self.objective!r}; known: {known}")
        if self.slots.count < 1:
            raise InputError("a plan needs at least one slot")
        if self.now is not None and (self.periodic or self.slots.index(self.now) != 0):
            raise InputError("now must lie in the first slot, of slots that do not repeat")
        self._check_grid()
        for name in ("extra_per_mwh", "previous_kw"):
            if (table := getattr(self, name)) is not None:
                if table.shape != (len(self.cars), self.slots.count):
                    raise InputError(f"{name} needs a row for each car and a column for each slot")
                refuse_rows(np.isfinite(table).all(axis=1), f"{name} is not a number", self.cars.id)
        if self.batteries is not None:
            self._check_batteries(self.batteries)
        else:
            refuse_rows(self.cars.energy_kwh >= 0, "energy_kwh is negative", self.cars.id)
        self._check_prices()

    def _check_grid(self) -> None:
        cars, nodes = self.cars, len(self.grid.parent)
        if (self.grid.parent >= np.arange(nodes)).any():
            raise InputError("in a grid, each parent must come before its children")
        refuse_rows((cars.node >= 0) & (cars.node < nodes), "no such node", cars.id)
        if any(not 0 <= on.node < nodes for on in self.baselines + self.peak_charges):
            raise InputError("a baseline or a peak charge is on a node that the grid lacks")
        if any(
            not (c.per_kw >= 0 and np.isfinite(c.per_kw + c.so_far_kw)) for c in self.peak_charges
        ):
            raise InputError("a peak charge needs a price from 0 up, and a peak so far")
        for name in (*HEADROOMS, "other_kw"):
            if np.isnan(getattr(self.grid, name)).any():
                raise InputError(f"the grid's {name} is not a number")
        if cars.amps_per_kw is None and np.isfinite(self.grid.room_a).any():
            raise InputError("limits per phase need each car's amps_per_kw")

    def _check_batteries(self, batteries: Batteries) -> None:
        cars, before = self.cars, batteries.follows
        if len(before) != len(cars) or self.periodic:
            raise InputError("batteries need a row for each car, and slots that do not repeat")
        refuse_rows(batteries.known | (cars.energy_kwh >= 0), "energy_kwh is negative", cars.id)
        refuse_rows(before < np.arange(len(cars)), "it must follow an earlier row", cars.id)
        first = before < 0
        in_turn = (cars.start >= cars.end[before]) & (cars.energy_kwh[before] >= 0)
        refuse_rows(first | in_turn, "it starts before the stay that it follows is over", cars.id)
        known = batteries.known & batteries.known[before]
        refuse_rows(first | known, "trips need the battery's size and state of charge", cars.id)
        same = batteries.charge_efficiency == batteries.charge_efficiency[before]
        refuse_rows(first | same, "its efficiency differs from that of the stay before", cars.id)
        alone = np.bincount(before + 1)[before + 1] == 1
        refuse_rows(first | alone, "another row follows the same stay", cars.id)

    def _check_prices(self) -> None:
        unknown = ~np.isfinite(self.by_slot(self.price_per_mwh, "price_per_mwh"))
        if not unknown.any():
            return
        starts, cars = self.slots.starts[unknown], self.cars
        next_gap = np.r_[starts, np.inf][
            np.searchsorted(starts + self.slots.step_s, cars.start, "right")
        ]
        covered = (next_gap >= cars.end) & (not self.periodic)
        if not covered.all():
            gap = to_iso(min(next_gap[np.argmin(covered)], starts[-1]))
            refuse_rows(covered, f"the prices do not cover its stay: none for {gap}", cars.id)

    def by_slot(self, values: ArrayLike, name: str = "a value by slot") -> Floats:
        return spread(name, values, (self.slots.count,))  # type: ignore[no-any-return]

    def by_node(self, values: ArrayLike, name: str = "a value by node and slot") -> Floats:
        return spread(name, values, (len(self.grid.parent), self.slots.count))  # type: ignore[no-any-return]

    @cached_property
    def hours(self) -> Floats:
        """The length of each slot."""
        hours = np.full(self.slots.count, self.slots.hours)
        if self.now is not None:
            hours[0] -= (self.now - self.slots.start) / HOUR
        return hours

    @cached_property
    def other_kw(self) -> Floats:
        return self.by_node(self.grid.other_kw, "other_kw")

    def take(self, rows: Ints) -> "Problem":
        """The same problem for some of the cars."""
        return replace(
            self,
            cars=self.cars.take(rows),
            batteries=self.batteries and self.batteries.take(rows),
            restraint=self.restraint and self.restraint.take(rows),
            extra_per_mwh=None if self.extra_per_mwh is None else self.extra_per_mwh[rows],
            previous_kw=None if self.previous_kw is None else self.previous_kw[rows],
        )
