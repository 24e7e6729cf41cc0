"""A linear programme built in blocks of arrays, straight into HiGHS."""

from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from wattherd.domain.arrays import Floats, Ints
from wattherd.planning.errors import SolverError, TimeLimitError
from wattherd.planning.stages import MIP_GAP, NO_SHADOW_PRICE, seconds_left

Term = tuple[ArrayLike, ArrayLike, ArrayLike]
"""Three arrays that broadcast: the new rows or columns, counted from the first of their block;
the existing columns or rows that they meet; and the coefficients."""

_Status = highspy.HighsModelStatus
_NO_PLAN = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)
_TOLERANCES = (1e-7, 1e-6, 1e-5)
_PRIMAL = 4


class Highs:
    def __init__(self, deadline: float) -> None:
        self.deadline = deadline
        self._solver = highspy.Highs()
        self.option("output_flag", False)
        self.option("mip_rel_gap", MIP_GAP)
        self.values = self.duals = self._lower = self._upper = np.empty(0)
        self.optimum = np.nan
        self._holds = False
        self.pinned = np.empty(0, np.int64)
        """The columns that `stay_optimal` has fixed."""

    def option(self, name: str, value: object) -> None:
        self._solver.setOptionValue(name, value)

    @property
    def width(self) -> int:
        return int(self._solver.getNumCol())

    def columns(
        self, count: int, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf, *terms: Term
    ) -> Ints:
        first, bounds = self.width, (_full(lower, count), _full(upper, count))
        self._solver.addCols(
            count, np.zeros(count), *bounds, *_packed(count, self._solver.getNumRow(), terms)
        )
        if terms and len(self.values):
            # The last basis stays feasible, and the primal method goes on from it.
            self.option("simplex_strategy", _PRIMAL)
        return np.arange(first, first + count)

    def binaries(self, count: int) -> Ints:
        columns = self.columns(count, 0.0, 1.0)
        self._solver.changeColsIntegrality(
            count, columns.astype(np.int32), np.ones(count, np.uint8)
        )
        return columns

    def rows(self, count: int, lower: ArrayLike, upper: ArrayLike, *terms: Term) -> Ints:
        first = self._solver.getNumRow()
        lower, upper = _full(lower, count), _full(upper, count)
        self._solver.addRows(count, lower, upper, *_packed(count, self.width, terms))
        self._lower, self._upper = np.r_[self._lower, lower], np.r_[self._upper, upper]
        return np.arange(first, first + count)

    def bound(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        free = ~np.isin(columns, self.pinned)
        bounds = (_full(bound, len(columns))[free] for bound in (lower, upper))
        self._solver.changeColsBounds(int(free.sum()), columns[free].astype(np.int32), *bounds)

    def stay_optimal(self) -> None:
        """Confine later solves to the optima of this one, which must have had no binaries.

        By complementary slackness that fixes whatever has a shadow price. Unlike a bound on the
        objective, it needs no tolerance, and it leaves a smaller problem.
        """
        solution = self._solver.getSolution()
        columns = np.flatnonzero(np.abs(solution.col_dual) > NO_SHADOW_PRICE)
        self.bound(columns, self.values[columns], self.values[columns])
        self.pinned = np.union1d(self.pinned, columns)
        rows = np.flatnonzero((np.abs(self.duals) > NO_SHADOW_PRICE) & (self._lower < self._upper))
        # At the bound itself: what the solver reports for a row is off by its rounding.
        activity, lower, upper = np.array(solution.row_value)[rows], self._lower, self._upper
        at_upper = np.abs(activity - upper[rows]) < np.abs(activity - lower[rows])
        lower[rows] = upper[rows] = np.where(at_upper, upper[rows], lower[rows])
        for row in rows.tolist():
            self._solver.changeRowBounds(row, lower[row], upper[row])
        # The last solution stays feasible, and the primal method goes on from it.
        self.option("simplex_strategy", _PRIMAL)
        self._holds = True

    def aim_at(self, columns: Ints, costs: ArrayLike) -> None:
        cost = np.bincount(columns, _full(costs, len(columns)), self.width).astype(float)
        self._solver.changeColsCost(self.width, np.arange(self.width, dtype=np.int32), cost)

    def solve(self) -> bool:
        """False if nothing is feasible."""
        solver = self._solver
        self.option("time_limit", solver.getRunTime() + seconds_left(self.deadline))
        # Each optimum that is held was met only to a tolerance, and the errors add up. The last
        # solution proves feasibility, so "infeasible" then calls for a wider tolerance.
        for tolerance in _TOLERANCES if self._holds else _TOLERANCES[:1]:
            self.option("primal_feasibility_tolerance", tolerance)
            solver.run()
            if (status := solver.getModelStatus()) not in _NO_PLAN:
                break
        else:
            return False
        if status == _Status.kTimeLimit:
            raise TimeLimitError
        if status != _Status.kOptimal:
            raise SolverError(f"HiGHS stopped with: {solver.modelStatusToString(status)}")
        solution = solver.getSolution()
        self.values, self.duals = np.array(solution.col_value), np.array(solution.row_dual)
        self.optimum = solver.getObjectiveValue()
        return True


def _full(values: ArrayLike, count: int) -> Floats:
    return np.full(count, values, np.float64)


def _packed(count: int, across: int, terms: tuple[Term, ...]) -> tuple[int, Any, Any, Floats]:
    """The entries of `count` new rows or columns, as HiGHS takes them."""
    if not terms:
        return 0, np.zeros(count, np.int32), np.empty(0, np.int32), np.empty(0)
    parts = [map(np.ravel, np.broadcast_arrays(*term)) for term in terms]
    new, old, value = (np.concatenate(part) for part in zip(*parts, strict=True))
    matrix = sparse.csr_array((value.astype(float), (new, old)), shape=(count, across))
    return (
        matrix.nnz,
        matrix.indptr[:-1].astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
    )
