"""The entry point. Numba, SciPy, HiGHS and Pyomo are each loaded only when first needed."""

import math
import time
from typing import Literal, get_args

import numpy as np

from wattherd.domain.errors import InputError
from wattherd.domain.time import HOUR, Slots
from wattherd.planning.errors import NeedsGeneralModelError
from wattherd.planning.fleet import Cars
from wattherd.planning.problem import Grid, Problem
from wattherd.planning.result import Plan

Engine = Literal["auto", "flow", "lp"]


def plan(problem: Problem, engine: Engine = "auto", time_limit_s: float | None = None) -> Plan:
    """The best plan. A need that cannot be met is a shortfall in it, never an error.

    `auto` uses the flow engine wherever that is exact, and the general model elsewhere. The general
    model raises `SolverError` if it fails, and `TimeLimitError` after `time_limit_s`.
    """
    from wattherd.planning.layout import Layout
    from wattherd.planning.shortcuts import by_shortcut

    if engine not in get_args(Engine):
        raise InputError(f"unknown engine {engine!r}; known: {', '.join(get_args(Engine))}")
    started = time.monotonic()
    layout = Layout(problem)
    found = "asked for" if engine == "lp" else by_shortcut(layout)
    used: Literal["flow", "lp"] = "flow"
    if not isinstance(found, str):
        kwh, method = found
    elif engine == "flow":
        raise NeedsGeneralModelError(f"the flow engine cannot plan for {found}; use auto or lp")
    else:
        from wattherd.planning.general import solve_general

        deadline = math.inf if time_limit_s is None else started + time_limit_s
        kwh, method = solve_general(layout, deadline, reference=engine == "lp")
        used, method = "lp", method if engine == "lp" else f"{method}, for {found}"
    kwh[np.abs(kwh) < 1e-8] = 0.0
    return Plan(layout, kwh, used, method, time.monotonic() - started)


def warm_up() -> None:
    """Compile or load the kernels now, so that the first real plan does not wait for them."""
    slots, cars = Slots(0.0, HOUR, 1), Cars.of([0, 0], HOUR, 1.0, 1.0)
    plan(Problem(slots, cars, 1.0, Grid.single(1.0)))
    plan(Problem(slots, cars, 1.0, extra_per_mwh=np.zeros((2, 1))))
