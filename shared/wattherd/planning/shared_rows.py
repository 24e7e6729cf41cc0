"""All that ties cars to each other, as rows over the cells: limits, baselines and peak charges."""

from typing import Any

import numpy as np
from scipy import sparse

from wattherd.domain.arrays import Floats, Ints
from wattherd.planning.highs import Highs
from wattherd.planning.layout import Layout


class SharedRows:
    """Each row reads: `charge` @ charged + `discharge` @ discharged + its own columns ≤ `upper`."""

    def __init__(self, layout: Layout, solver: Highs) -> None:
        self._layout, self._solver = layout, solver
        self.load = _load_matrix(layout)
        """From cells to each (node, slot) above them."""
        self._blocks: list[tuple[Any, Any, Floats]] = []
        self._count = 0
        self.own_terms: list[tuple[Ints, Ints, Floats | float]] = []
        self._costs: list[tuple[Ints, Floats]] = [(np.empty(0, np.int64), np.empty(0))]
        self.charge_price, self.discharge_price = layout.charge_price, layout.discharge_price
        """By cell, with the straight part of the baselines."""
        self._add_limits()
        if layout.problem.objective != "arrival":
            self._add_baselines()
            self._add_peak_charges()
        charge, discharge, upper = zip(*self._blocks, strict=True)
        self.charge, self.discharge = sparse.vstack(charge, "csr"), sparse.vstack(discharge, "csr")
        self.upper = np.concatenate(upper)
        self.own_columns, self.own_costs = map(np.concatenate, zip(*self._costs, strict=True))

    def _add(self, charge: Any, discharge: Any, upper: Floats) -> Ints:
        self._blocks.append((charge, discharge, upper))
        self._count += len(upper)
        return np.arange(self._count - len(upper), self._count)

    def _add_limits(self) -> None:
        layout, gives = self._layout, self._layout.discharge_cap
        limits = [
            (
                self.load,
                layout.headroom("room_kw").ravel(),
                layout.headroom("discharge_room_kw").ravel(),
            )
        ]
        if layout.cars.amps_per_kw is not None:
            headroom = layout.headroom("room_a").ravel()
            phases = np.unique(layout.cars.amps_per_kw, axis=1).T
            limits += [
                (self.load @ sparse.diags_array(layout.on_cells(a)), headroom, headroom)
                for a in phases
            ]
        for matrix, headroom, room_back in limits:
            binds = matrix @ layout.cap > headroom
            self._add(matrix[binds], _nothing(binds, layout), headroom[binds])
            if gives is not None:
                binds = matrix @ gives > room_back
                self._add(_nothing(binds, layout), matrix[binds], room_back[binds])
        if gives is not None:
            headroom = layout.headroom("export_room_kw").ravel()
            binds = self.load @ gives > headroom
            self._add(-self.load[binds], self.load[binds], headroom[binds])

    def _at(self, node: int) -> Any:
        count = self._layout.problem.slots.count
        return self.load[node * count : (node + 1) * count]

    def _add_baselines(self) -> None:
        """A baseline is a slope of −`below` throughout, and `above` + `below` on the excess."""
        for kink in self._layout.kinks:
            load = self._at(kink.source.node)
            if not load.nnz:
                continue
            slope = load.T @ kink.below
            self.charge_price = self.charge_price - slope
            self.discharge_price = self.discharge_price + slope
            bends = (kink.above + kink.below > 0) & (load @ self._layout.cap > kink.kwh)
            rows = self._add(load[bends], -load[bends], kink.kwh[bends])
            excess = self._solver.columns(len(rows))
            self.own_terms.append((rows, excess, -1.0))
            self._costs.append((excess, (kink.above + kink.below)[bends]))

    def _add_peak_charges(self) -> None:
        for charge in self._layout.problem.peak_charges:
            slots, other_kw = self._layout.billed(charge)
            load, hours = self._at(charge.node)[slots], self._layout.problem.hours[slots]
            rows = self._add(load, -load, (charge.so_far_kw - other_kw) * hours)
            beyond_kw = self._solver.columns(1)
            self.own_terms.append((rows, beyond_kw, -hours))
            self._costs.append((beyond_kw, np.array([1000 * charge.per_kw])))

    def payable(self, prices: Floats) -> Floats:
        """The prices, cut back to where no row is dearer than buying it off with its own column."""
        prices = np.maximum(prices, 0.0)
        for (rows, columns, weight), (_, costs) in zip(
            self.own_terms, self._costs[1:], strict=True
        ):
            which = np.full(len(rows), np.arange(len(columns)))
            earned = np.bincount(which, prices[rows] * np.negative(weight), len(costs))
            prices[rows] *= np.minimum(costs / np.maximum(earned, 1e-12), 1.0)[which]
        return prices


def _nothing(rows: Any, layout: Layout) -> Any:
    return sparse.csr_array((int(rows.sum()), layout.cells))


def _load_matrix(layout: Layout) -> Any:
    parent, count = layout.problem.grid.parent, layout.problem.slots.count
    cell, node = np.arange(layout.cells), layout.cars.node[layout.car]
    rows, columns = [cell[:0]], [cell[:0]]
    while len(cell):
        rows.append(node * count + layout.slot[cell])
        columns.append(cell)
        cell, node = cell[parent[node] >= 0], parent[node][parent[node] >= 0]
    entries = np.concatenate(rows), np.concatenate(columns)
    shape = len(parent) * count, layout.cells
    return sparse.csr_array((np.ones(len(entries[0])), entries), shape=shape)
