"""The order of priorities, shared by the matrix and the Pyomo forms of the general model."""

import time
from typing import Literal, Protocol

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.planning.errors import SolverError, TimeLimitError
from wattherd.planning.layout import TOLERANCE_KWH, Layout

Aim = Literal["haste", "cost", "comfort", "car-peak", "total-peak", "steady", "tidy"]

MIP_GAP = 1e-6
NO_SHADOW_PRICE = 1e-6
_MOST_FAIR_ROUNDS = 200


class Programme(Protocol):
    """The general model. Each car has a shortfall, which starts out capped at 0."""

    def cap_shortfall(self, most_kwh: Floats) -> None: ...

    def least_shortfall(self, weights: Floats) -> Floats:
        """Minimise the weighted sum, hold it there from now on, and give each car's."""

    def least_worst_share(self, cars: Bools, whole_kwh: Floats) -> tuple[float, Floats]:
        """Minimise the highest shortfall ÷ `whole_kwh` of `cars`; also each car's shadow price."""

    def minimise(self, aim: Aim) -> bool:
        """False if no plan fits."""

    def hold(self, aim: Aim) -> None:
        """Keep the aim that was minimised last at its optimum."""

    def energies(self) -> tuple[Floats, Floats]:
        """Each cell's charge and discharge."""

    def separate(self, cells: Ints) -> None:
        """Let these cells charge or discharge, not both."""


def seconds_left(deadline: float) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeLimitError
    return left


def slack(optimum: float) -> float:
    """How far a later stage may give up an optimum with binaries, for the solver's rounding."""
    return 1e-5 + 1e-8 * abs(optimum)


def aims_of(layout: Layout) -> list[Aim]:
    objective = layout.problem.objective
    aims: list[Aim] = ["haste"] if layout.urgent.any() else []
    if objective != "arrival":
        aims += ["cost"] if objective == "cost" else ["cost", objective]
    if layout.previous is not None:
        aims.append("steady")
    # Without "tidy", a solver scatters a car's charging over equally cheap slots.
    return [*aims, "tidy"] if objective == "cost" else aims


def solve_in_order(programme: Programme, layout: Layout, *, surely_short: bool = False) -> Floats:
    """Each cell's net energy: drivers' energy first, then each aim at no loss to those before."""
    aims = aims_of(layout)
    fits = not surely_short and programme.minimise(aims[0])
    if not fits:
        _share_shortfall(programme, layout)
    for number, aim in enumerate(aims):
        if number:
            programme.hold(aims[number - 1])
        if number or not fits:
            _must(programme.minimise(aim))
        # Binaries are added only where they turn out to matter, which at most prices is nowhere.
        separated = np.empty(0, np.int64)
        while len(cells := np.setdiff1d(layout.clashes(*programme.energies()), separated)):
            programme.separate(cells)
            separated = np.r_[separated, cells]
            _must(programme.minimise(aim))
    charge, discharge = programme.energies()
    return charge - discharge


def _must(fits: bool) -> None:
    if not fits:
        raise SolverError("the solver found no plan where one exists")


def _share_shortfall(programme: Programme, layout: Layout) -> None:
    """Deliver all that fits, rank by rank, and then make the shares max-min fair."""
    cars, most_kwh = layout.cars, np.maximum(layout.need, 0.0)
    programme.cap_shortfall(most_kwh)
    whole_kwh = most_kwh + cars.received_kwh
    # Over several stays, a shortfall is counted at the departure where it occurs.
    weight, ranking = np.ones(layout.count), cars.rank.copy()
    for row in np.flatnonzero(layout.follows >= 0)[::-1]:
        weight[layout.follows[row]] = weight[row] + 0.05
        ranking[layout.follows[row]] = min(ranking[row], ranking[layout.follows[row]])

    ranks = [(ranking == rank) & (most_kwh > 0) for rank in np.unique(ranking)]
    # Each solve holds its own optimum. Capping shortfalls at what it found as well would add bounds
    # within the solver's tolerance of that, which later stages can then find contradictory.
    for members in ranks:
        shortfall = programme.least_shortfall(np.where(members, weight, 0.0))
        members &= shortfall[members].sum() > TOLERANCE_KWH
    for members in ranks:
        for _ in range(_MOST_FAIR_ROUNDS):
            if not members.any():
                break
            share, shadow_price = programme.least_worst_share(members, whole_kwh)
            stuck = members & (shadow_price * whole_kwh > 1e-7)
            if share <= 1e-9 or not stuck.any():
                break
            members &= ~stuck
