"""A Pyomo model inside HiGHS, which keeps its basis while columns are added."""

from typing import Any

import highspy
import numpy as np
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from wattherd.domain.arrays import Floats, Ints

_TIME_LIMIT_S = 60.0
_MIP_GAP = 1e-6
_PRIMAL_SIMPLEX = 4
_Status = highspy.HighsModelStatus


class SolveError(RuntimeError):
    """The solver found no bid."""


class InfeasibleError(SolveError):
    """There is none to find."""


class Solver:
    def __init__(self, model: Any) -> None:
        form = LinearStandardFormCompiler().write(
            model, format=StandardFormFormat.MIXED_STANDARD_FORM
        )
        self._highs = _loaded(form)
        self._row = {id(entry.constraint): index for index, entry in enumerate(form.rows)}
        self._column = {id(variable): index for index, variable in enumerate(form.columns)}
        self.values: Floats = np.empty(0)
        """By column, from the last run that succeeded. A column added since then is 0."""

    def rows(self, constraints: Any) -> Ints:
        return np.array([self._row[id(each)] for each in constraints], np.int64)

    def columns(self, variables: Any) -> Ints:
        return np.array([self._column[id(each)] for each in variables], np.int64)

    def read(self, variables: Any) -> Floats:
        return self.values[self.columns(variables)]

    def duals(self) -> Floats:
        return np.array(self._highs.getSolution().row_dual)

    def run(self) -> None:
        self._highs.run()
        if (status := self._highs.getModelStatus()) != _Status.kOptimal:
            error = InfeasibleError if status == _Status.kInfeasible else SolveError
            raise error(f"HiGHS ended with: {self._highs.modelStatusToString(status)}")
        self.values = np.array(self._highs.getSolution().col_value)
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)

    def add_columns(self, rows: Ints, entries: Floats) -> Ints:
        """One column from 0 up, with no cost of its own, for each line of `rows` and `entries`."""
        count, first = len(rows), self._highs.getNumCol()
        used = np.abs(entries) > 1e-9
        starts = np.r_[0, np.cumsum(used.sum(axis=1))[:-1]]
        zeros, no_bound = np.zeros(count), np.full(count, np.inf)
        self._highs.addCols(
            count, zeros, zeros, no_bound, used.sum(), starts, rows[used], entries[used]
        )
        self.values = np.r_[self.values, zeros]
        return np.arange(first, first + count)


def _loaded(form: Any) -> Any:
    matrix = sparse.csc_array(form.A)
    sense, bound = np.array([row.bound_type for row in form.rows]), np.asarray(form.rhs, np.float64)
    lower, upper = np.array([variable.bounds for variable in form.columns], np.float64).T
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_ = form.c.toarray()[0]
    lp.col_lower_ = np.where(np.isnan(lower), -np.inf, lower)
    lp.col_upper_ = np.where(np.isnan(upper), np.inf, upper)
    lp.row_lower_ = np.where(sense <= 0, bound, -np.inf)
    lp.row_upper_ = np.where(sense >= 0, bound, np.inf)
    lp.a_matrix_.start_ = matrix.indptr
    lp.a_matrix_.index_ = matrix.indices
    lp.a_matrix_.value_ = matrix.data
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", _TIME_LIMIT_S)
    if any(whole := [variable.is_integer() for variable in form.columns]):
        lp.integrality_ = [highspy.HighsVarType(int(each)) for each in whole]
        highs.setOptionValue("mip_rel_gap", _MIP_GAP)
    else:
        highs.setOptionValue("solver", "simplex")
    highs.passModel(lp)
    return highs
