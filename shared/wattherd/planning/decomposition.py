"""V2G for a large fleet, by Dantzig and Wolfe's decomposition.

A small master problem mixes plans for groups of cars so that they fit the shared rows. Its shadow
prices go back to the cars, each of which answers with its own best plan. The same answers bound
the optimum from below, so the gap that is reported is proven.
"""

import numpy as np
from scipy import sparse

from wattherd.domain.arrays import Floats, Ints
from wattherd.planning.alone import solve_alone
from wattherd.planning.flow import solve_flow
from wattherd.planning.highs import Highs
from wattherd.planning.layout import TOLERANCE_KWH, Layout
from wattherd.planning.shared_rows import SharedRows
from wattherd.planning.shortcuts import over_limit

_AIMED_GAP = 0.003
_PROMISED_GAP = 0.01
_MOST_ROUNDS = 200
_GROUPS = 100
_SMOOTHING = 0.7
"""Prices lean this far towards the best so far, which keeps them from swinging."""


class _Master:
    def __init__(self, layout: Layout, need: Floats, deadline: float) -> None:
        self.layout, self.need = layout, need
        self.solver = solver = Highs(deadline)
        self.shared = shared = SharedRows(layout, solver)
        self.group_of_car = _groups(layout)
        self.group = layout.on_cells(self.group_of_car)
        self.groups = int(self.group_of_car.max()) + 1
        self.drain = layout.on_cells(layout.drain)
        solver.rows(len(shared.upper), -np.inf, shared.upper, *shared.own_terms)
        solver.rows(self.groups, 1.0, 1.0)
        solver.aim_at(shared.own_columns, shared.own_costs)
        # New columns leave the last basis feasible, which is where primal simplex starts.
        solver.option("simplex_strategy", 4)
        self._offers: list[tuple[Ints, Floats]] = []

    def costs(self, charge: Floats, discharge: Floats) -> Floats:
        """By car, without what the shared rows' own columns cost."""
        layout, shared = self.layout, self.shared
        energy = layout.by_car(shared.charge_price * charge + shared.discharge_price * discharge)
        return energy - layout.strike * (layout.by_car(charge - self.drain * discharge) - self.need)

    def offer(self, charge: Floats, discharge: Floats) -> tuple[float, Floats]:
        """Add each group's part of this plan as a column. Gives its cost and its use of the rows."""

        def by_group(kwh: Floats) -> object:
            cells = np.flatnonzero(kwh > 1e-12)
            return sparse.csr_array(
                (kwh[cells], (cells, self.group[cells])), (len(kwh), self.groups)
            )

        use = self.shared.charge @ by_group(charge) + self.shared.discharge @ by_group(discharge)
        costs = np.bincount(self.group_of_car, self.costs(charge, discharge)).astype(float)
        columns = self.solver.filled_columns(
            costs, sparse.vstack([use, sparse.eye_array(self.groups)])
        )
        self._offers.append((columns, charge - self.drain * discharge))
        return float(costs.sum()), use.sum(axis=1)

    def answer(self, prices: Floats) -> float:
        """Offer the cars' best plans at these prices on the rows. Gives a bound on the optimum."""
        shared = self.shared
        charge_price = shared.charge_price + shared.charge.T @ prices
        discharge_price = shared.discharge_price + shared.discharge.T @ prices
        cost, use = self.offer(*solve_alone(self.layout, self.need, charge_price, discharge_price))
        return cost + float(prices @ (use - shared.upper))

    def mixture(self) -> tuple[Floats, Floats]:
        """The master's plan, with each cell moving its battery as far, but one way only."""
        gain = np.zeros(self.layout.cells)
        for columns, offered in self._offers:
            if columns[-1] < len(self.solver.values):
                gain += self.solver.values[columns][self.group] * offered
        return np.maximum(gain, 0.0), np.maximum(-gain, 0.0) / self.drain

    def true_cost(self, charge: Floats, discharge: Floats) -> float:
        shared = self.shared
        over = shared.charge @ charge + shared.discharge @ discharge - shared.upper
        own = np.zeros(len(shared.own_columns))
        for rows, columns, weight in shared.own_terms:
            np.maximum.at(own, np.full(np.shape(rows), columns), over[rows] / np.negative(weight))
        return float(self.costs(charge, discharge).sum() + shared.own_costs @ own)


def decompose(layout: Layout, need: Floats, deadline: float) -> tuple[Floats, float] | None:
    """Each cell's net energy and its proven gap, or None if that would not be within 1%.

    `need` must be deliverable.
    """
    if layout.problem.objective != "cost":
        return None
    start = solve_flow(layout, layout.hasty_cap)
    if np.abs(layout.by_car(start) - need.clip(0)).max() > TOLERANCE_KWH or over_limit(
        layout, start
    ):
        return None
    if (layout.need - need)[layout.urgent].max(initial=0.0) > TOLERANCE_KWH:
        return None
    master = _Master(layout, need, deadline)
    master.offer(start, np.zeros(layout.cells))
    # V2G can bring the cost to nothing, and a share of nothing cannot be proven.
    least_scale = 0.1 * float(np.abs(layout.charge_price) @ start) + 1.0
    constant = sum(k.below @ k.kwh for k in layout.kinks if not k.source.whole_load)

    def gap(cost: float) -> float:
        return float((cost - bound) / max(abs(cost + constant), least_scale))

    best_prices = np.zeros(len(master.shared.upper))
    bound = master.answer(best_prices)
    for _ in range(_MOST_ROUNDS):
        if not master.solver.solve():
            return None
        if gap(master.solver.optimum) <= _AIMED_GAP:
            break
        shadow_prices = np.maximum(-master.solver.duals[: len(best_prices)], 0.0)
        prices = _SMOOTHING * best_prices + (1 - _SMOOTHING) * shadow_prices
        if (reached := master.answer(prices)) > bound:
            bound, best_prices = reached, prices
    charge, discharge = master.mixture()
    proven = max(gap(master.true_cost(charge, discharge)), 0.0)
    if proven > _PROMISED_GAP or over_limit(layout, charge - discharge):
        return None
    return charge - discharge, proven


def _groups(layout: Layout) -> Ints:
    """Neighbours on the grid and in time go together, so that a column touches few rows."""
    order = np.lexsort((layout.first, layout.cars.node))
    group = np.empty(layout.count, np.int64)
    group[order] = np.arange(layout.count) * min(_GROUPS, layout.count) // layout.count
    return group
