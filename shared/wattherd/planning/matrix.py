"""The general model as one sparse matrix: the same as `pyomo_model`, and far faster to build."""

import time
from typing import Any

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.planning.errors import SolverError
from wattherd.planning.highs import Highs, Term
from wattherd.planning.layout import TOLERANCE_KWH, Layout
from wattherd.planning.shared_rows import SharedRows
from wattherd.planning.stages import Aim, slack

_MOST_BINARIES = 200
_MOST_CELLS_WITH_BINARIES = 3000


class MatrixProgramme:
    def __init__(self, layout: Layout, deadline: float, *, branches: bool = True) -> None:
        """Without `branches`, it rounds V2G directions instead of adding binaries."""
        self._layout, self._solver = layout, Highs(deadline)
        solver, gives = self._solver, layout.discharge_cap
        self._gives = np.zeros(layout.cells) if gives is None else gives
        self._giving = np.flatnonzero(self._gives)
        self._charge = solver.columns(layout.cells, 0.0, layout.cap)
        self._discharge = np.full(layout.cells, -1)
        most_kwh = self._gives[self._giving]
        self._discharge[self._giving] = solver.columns(len(most_kwh), 0, most_kwh)
        self._shortfall = solver.columns(layout.count, 0.0, 0.0)
        self._surplus = solver.columns(layout.count, 0.0, layout.spare)
        self._add_batteries()
        self.shared = shared = SharedRows(layout, solver)
        terms = self._terms(shared.charge, shared.discharge)
        terms += shared.own_terms
        self._shared_rows = solver.rows(len(shared.upper), -np.inf, shared.upper, *terms)
        self._aims: dict[Aim, tuple[Ints, Floats]] = {}
        self._may_branch = branches and layout.cells <= _MOST_CELLS_WITH_BINARIES
        self.binaries = 0
        self.is_exact = True

    def _terms(self, charge: Any, discharge: Any) -> list[Term]:
        charge, discharge = charge.tocoo(), discharge[:, self._giving].tocoo()
        return [
            (charge.row, self._charge[charge.col], charge.data),
            (discharge.row, self._discharge[self._giving][discharge.col], discharge.data),
        ]

    def _add_batteries(self) -> None:
        """One level and one row for each run of cells, and one row for what each car ends with."""
        layout, solver, giving = self._layout, self._solver, self._giving
        ends = self._run_ends()
        run = np.searchsorted(ends, np.arange(layout.cells))
        car, rows = layout.car[ends], np.arange(len(ends))
        level = solver.columns(len(ends), layout.floor[car], layout.level_cap[ends])
        opens, closes = np.diff(car, prepend=-1) != 0, np.diff(car, append=-1) != 0
        carries = opens & (layout.follows[car] >= 0)
        solver.rows(
            len(ends),
            0.0,
            0.0,
            (run, self._charge, 1.0),
            (run[giving], self._discharge[giving], -layout.drain[layout.car[giving]]),
            (rows, level, -1.0),
            (rows[~opens], level[~opens] - 1, 1.0),
            (rows[carries], self._surplus[layout.follows[car[carries]]], 1.0),
        )
        cars = np.arange(layout.count)
        absent = np.flatnonzero((layout.follows >= 0) & (layout.lengths == 0))
        solver.rows(
            layout.count,
            layout.need,
            layout.need,
            (car[closes], level[closes], 1.0),
            (absent, self._surplus[layout.follows[absent]], 1.0),
            (cars, self._shortfall, 1.0),
            (cars, self._surplus, -1.0),
        )

    def _run_ends(self) -> Ints:
        """A level needs bounds only where it can turn, where a contract binds, and at the end."""
        layout = self._layout
        rises, falls = layout.cap > 0, self._gives > 0
        used = np.flatnonzero(rises | falls)
        this, then = used[:-1], used[1:]
        ends = np.zeros(layout.cells, bool)
        ends[this] = (rises[this] & falls[then]) | (falls[this] & rises[then])
        ends[layout.offsets[1:][layout.lengths > 0] - 1] = True
        return np.flatnonzero(ends | (layout.level_cap < layout.on_cells(layout.ceiling)))

    def cap_shortfall(self, most_kwh: Floats) -> None:
        self._solver.bound(self._shortfall, 0.0, most_kwh)

    def _solve_for(self, columns: Ints, costs: Floats | float) -> None:
        self._solver.aim_at(columns, costs)
        if not self._solver.solve():
            raise SolverError("the solver could not share out a lack of energy")
        self._solver.stay_optimal()

    def least_shortfall(self, weights: Floats) -> Floats:
        self._solve_for(self._shortfall, weights)
        return np.maximum(self._solver.values[self._shortfall], 0.0)

    def least_worst_share(self, cars: Bools, whole_kwh: Floats) -> tuple[float, Floats]:
        solver, each = self._solver, np.arange(cars.sum())
        share = solver.columns(1)
        terms = (each, self._shortfall[cars], 1.0), (each, share, -whole_kwh[cars])
        rows = solver.rows(len(each), -np.inf, 0.0, *terms)
        self._solve_for(share, whole_kwh[cars].sum())
        shadow_price = np.zeros(len(cars))
        shadow_price[cars] = np.abs(solver.duals[rows]) / whole_kwh[cars].sum()
        return float(solver.values[share[0]]), shadow_price

    def minimise(self, aim: Aim) -> bool:
        if aim not in self._aims:
            columns, costs = zip(*self._state(aim), strict=True)
            spread = (np.full(len(c), cost, float) for c, cost in zip(columns, costs, strict=True))
            self._aims[aim] = np.concatenate(columns), np.concatenate(list(spread))
        self._solver.aim_at(*self._aims[aim])
        return self._solver.solve()

    def hold(self, aim: Aim) -> None:
        if not self.binaries:
            self._solver.stay_optimal()
            return
        (columns, costs), optimum = self._aims[aim], self._solver.optimum
        self._solver.rows(1, -np.inf, optimum + slack(optimum), (0, columns, costs))

    def _state(self, aim: Aim) -> list[tuple[Ints, Floats | float]]:
        """The aim's columns and costs. Adds the columns and rows that only this aim needs."""
        layout, solver, shared, giving = self._layout, self._solver, self.shared, self._giving
        cells, discharge = np.arange(layout.cells), self._discharge[giving]
        if aim == "cost":
            return [
                (self._charge, shared.charge_price),
                (discharge, shared.discharge_price[giving]),
                (self._surplus, -layout.strike),
                (shared.own_columns, shared.own_costs),
            ]
        if aim in ("haste", "comfort"):
            wait = layout.wait * (layout.on_cells(layout.urgent) if aim == "haste" else 1.0)
            return [
                (self._charge, wait),
                (discharge, -(wait * layout.on_cells(layout.drain))[giving]),
            ]
        if aim == "tidy":
            return [(self._charge, layout.lateness), (discharge, layout.lateness[giving])]
        hours = layout.problem.hours
        if aim == "car-peak":
            peak = solver.columns(layout.count)
            terms = (cells, self._charge, 1.0), (cells, peak[layout.car], -hours[layout.slot])
            solver.rows(layout.cells, -np.inf, 0.0, *terms)
            return [(peak, 1.0)]
        if aim == "total-peak":
            areas, count = np.flatnonzero(layout.problem.grid.parent < 0), len(hours)
            peak = solver.columns(len(areas), -np.inf)
            load = shared.load[(areas[:, None] * count + np.arange(count)).ravel()]
            rows = np.arange(load.shape[0])
            own = (rows, peak[rows // count], -hours[rows % count])
            other_kwh = (layout.problem.other_kw[areas] * hours).ravel()
            solver.rows(len(rows), -np.inf, -other_kwh, *self._terms(load, -load), own)
            return [(peak, 1.0)]
        before = np.zeros(layout.cells) if layout.previous is None else layout.previous
        cells = np.flatnonzero((before > 0) | ((before < 0) & (self._gives > 0)))
        kept = np.where(before[cells] > 0, self._charge[cells], self._discharge[cells])
        kwh = np.abs(before[cells])
        # Where the whole cell was used, or it is settled by now, keeping it takes no row.
        most = np.where(before[cells] > 0, layout.cap[cells], self._gives[cells])
        whole = (kwh >= most - TOLERANCE_KWH) | np.isin(kept, solver.pinned)
        part, rows = solver.columns((~whole).sum(), 0.0, kwh[~whole]), np.arange((~whole).sum())
        solver.rows(len(rows), -np.inf, 0.0, (rows, part, 1.0), (rows, kept[~whole], -1.0))
        return [(kept[whole], -1.0), (part, -1.0)]

    def outcome(self) -> tuple[float, Floats]:
        """The last optimum, and the shadow price of each shared row."""
        return self._solver.optimum, np.maximum(-self._solver.duals[self._shared_rows], 0.0)

    def energies(self) -> tuple[Floats, Floats]:
        values = np.maximum(self._solver.values, 0.0)
        return values[self._charge], np.where(self._gives > 0, values[self._discharge], 0.0)

    def separate(self, cells: Ints) -> None:
        solver, charge, discharge = self._solver, self._charge[cells], self._discharge[cells]
        if not (self._may_branch and self.is_exact) or self.binaries + len(cells) > _MOST_BINARIES:
            # Too many binaries to solve in time: each cell keeps its net direction.
            drain = self._layout.drain[self._layout.car[cells]]
            rises = solver.values[charge] >= solver.values[discharge] * drain
            rises = (rises | np.isin(charge, solver.pinned)) & ~np.isin(discharge, solver.pinned)
            solver.bound(np.sort(np.where(rises, discharge, charge)), 0.0, 0.0)
            self.is_exact = False
            return
        if not self.binaries:
            # Similar cars' binaries can stall the solver, so half the time is kept for rounding.
            solver.deadline = (time.monotonic() + solver.deadline) / 2
        self.binaries += len(cells)
        charges, rows = solver.binaries(len(cells)), np.arange(len(cells))
        cap, gives = self._layout.cap[cells], self._gives[cells]
        solver.rows(len(cells), -np.inf, 0.0, (rows, charge, 1.0), (rows, charges, -cap))
        solver.rows(len(cells), -np.inf, gives, (rows, discharge, 1.0), (rows, charges, gives))
