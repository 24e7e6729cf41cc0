"""Charging plans: describe a `Problem`, call `plan`, get a `Plan`. See docs/reference/python.md."""

from wattherd.planning.check import violations
from wattherd.planning.errors import NeedsGeneralModelError, SolverError, TimeLimitError
from wattherd.planning.fleet import Batteries, Cars, Restraint
from wattherd.planning.problem import Baseline, Grid, PeakCharge, Problem, operator_limit_kw
from wattherd.planning.result import Plan
from wattherd.planning.solve import plan, warm_up

__all__ = [
    "Baseline",
    "Batteries",
    "Cars",
    "Grid",
    "NeedsGeneralModelError",
    "PeakCharge",
    "Plan",
    "Problem",
    "Restraint",
    "SolverError",
    "TimeLimitError",
    "operator_limit_kw",
    "plan",
    "violations",
    "warm_up",
]
