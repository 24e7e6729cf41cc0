"""A plan, and what follows from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints, Texts
from wattherd.planning.problem import Problem

if TYPE_CHECKING:
    from wattherd.planning.layout import Layout

_NOTICEABLE_KWH = 1e-4


@dataclass(frozen=True, eq=False)
class Plan:
    """Powers are means over each slot, negative for discharge. Figures are worked out on demand."""

    _layout: "Layout"
    _kwh: Floats
    engine: Literal["flow", "lp"]
    method: str
    """How the engine went about it and, if `auto` chose the general model, why."""
    solve_seconds: float

    @property
    def problem(self) -> Problem:
        return self._layout.problem

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """The car, slot and kW of all that is not 0: the cheap form for a large fleet."""
        layout, used = self._layout, np.flatnonzero(self._kwh)
        slot = layout.slot[used].astype(np.int64)
        return layout.car[used].astype(np.int64), slot, self._kwh[used] / self.problem.hours[slot]

    @cached_property
    def kw(self) -> Floats:
        """By car and slot."""
        layout = self._layout
        kw = np.zeros((layout.count, self.problem.slots.count))
        kw[layout.car, layout.slot] = self._kwh
        kw /= self.problem.hours
        return kw

    @cached_property
    def total_kw(self) -> Floats:
        """All chargers together, by slot."""
        kwh = np.bincount(self._layout.slot, self._kwh, self.problem.slots.count)
        return np.asarray(kwh / self.problem.hours)

    @cached_property
    def node_kw(self) -> Floats:
        """The chargers at and below each node, by slot."""
        return self._layout.by_node(self._kwh) / self.problem.hours

    @property
    def peak_kw(self) -> float:
        """Of the whole load, other loads included."""
        other_kw = self.problem.other_kw[self.problem.grid.parent < 0].sum(axis=0)
        return float((self.total_kw + other_kw).max())

    @cached_property
    def discharged_kwh(self) -> Floats:
        if self._layout.discharge_cap is None:
            return np.zeros(self._layout.count)
        return self._layout.by_car(np.maximum(-self._kwh, 0.0))

    @cached_property
    def delivered_kwh(self) -> Floats:
        """By car: charged, less what discharging took out of the battery."""
        layout = self._layout
        return layout.by_car(self._kwh) - (layout.drain - 1) * self.discharged_kwh

    @cached_property
    def _beyond_need_kwh(self) -> Floats:
        follows = self._layout.follows
        beyond = self.delivered_kwh - self.problem.cars.energy_kwh
        for row in np.flatnonzero(follows >= 0):
            beyond[row] += max(beyond[follows[row]], 0.0)
        return beyond

    @cached_property
    def shortfall_kwh(self) -> Floats:
        return np.where(self._beyond_need_kwh < -_NOTICEABLE_KWH / 10, -self._beyond_need_kwh, 0.0)

    @cached_property
    def reasons(self) -> Texts:
        """By car, the main cause of its shortfall: stay, battery, contract, limit, or empty."""
        layout, wanted = self._layout, self.problem.cars.energy_kwh
        reasons = np.full(layout.count, "", object)
        short = self.shortfall_kwh > 0
        if short.any():
            got = wanted - self.shortfall_kwh
            bounds = [wanted, layout.ceiling, layout.unrestrained_kwh, layout.reach_kwh, got]
            steps = np.maximum(np.minimum.accumulate(bounds), got)
            causes = np.array(["battery", "stay", "contract", "limit"], object)
            reasons[short] = causes[np.argmin(np.diff(steps, axis=0), axis=0)][short]
        return reasons

    @property
    def limited(self) -> Bools:
        """By car: a shared limit keeps it from energy that it could otherwise take."""
        got = self.problem.cars.energy_kwh - self.shortfall_kwh
        return got < self._layout.need - _NOTICEABLE_KWH

    @cached_property
    def energy_cost(self) -> Floats:
        """By car: its net energy at the price."""
        return self._layout.by_car(self._kwh * self._layout.price[self._layout.slot]) / 1000

    @cached_property
    def costs(self) -> dict[str, float]:
        """By heading: `energy`, each baseline's name, and `peak`, `wear` and `reward` if any."""
        layout, problem = self._layout, self.problem
        costs = {"energy": float(layout.price @ (self.total_kw * problem.hours)) / 1000}
        for kink in layout.kinks:
            cost = kink.cost(self.node_kw[kink.source.node] * problem.hours)
            cost -= kink.cost(0.0) if kink.source.whole_load else 0.0
            costs[kink.source.name] = costs.get(kink.source.name, 0.0) + cost / 1000
        for charge in problem.peak_charges:
            billed, other_kw = layout.billed(charge)
            peak_kw = (other_kw + self.node_kw[charge.node, billed]).max(initial=charge.so_far_kw)
            added_kw = float(peak_kw - other_kw.max(initial=charge.so_far_kw))
            costs["peak"] = costs.get("peak", 0.0) + charge.per_kw * added_kw
        if layout.discharge_cap is not None:
            costs["wear"] = float(layout.wear @ self.discharged_kwh) / 1000
            reward = problem.by_slot(problem.discharge_reward_per_mwh)
            if reward.any():
                costs["reward"] = float(reward[layout.slot] @ np.minimum(self._kwh, 0.0)) / 1000
        return costs

    @property
    def cost(self) -> float:
        return sum(self.costs.values())

    @property
    def objective_value(self) -> float:
        """What was minimised: `cost`, plus the extra costs, less the worth of energy to spare."""
        layout = self._layout
        extra = (layout.charge_price - layout.price[layout.slot]) @ np.maximum(self._kwh, 0.0)
        worth = layout.strike @ np.maximum(self._beyond_need_kwh, 0.0)
        return self.cost + float(extra - worth) / 1000
