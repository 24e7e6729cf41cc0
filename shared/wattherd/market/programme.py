"""The two-stage stochastic programme behind a bid.

First stage: one bid for all scenarios. Second stage: in each scenario the cars charge, and what
differs from the cleared volume is imbalance. The cars enter by column generation (Dantzig and
Wolfe): the programme mixes loads that groups of cars offer, and its dual prices ask them for better
ones. Its size therefore does not depend on the size of the fleet.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from wattherd.domain.arrays import Floats, Ints
from wattherd.market.fleet import Fleet
from wattherd.market.orders import curve_weights

_MOST_ROUNDS = 60
_GAP = 0.005
"""Stop once better loads could save no more than this share of the energy's value."""
_PRIMAL_SIMPLEX = 4


class SolveError(RuntimeError):
    """The solver found no bid."""


@dataclass(frozen=True, eq=False)
class Scenario:
    """One future. Prices are per MWh, for each of the fleet's slots."""

    weight: float
    fleet: Fleet
    price: Floats
    short_price: Floats
    long_price: Floats
    surcharge: Floats | float = 0.0
    """Paid on the load, whichever way its energy was bought."""


@dataclass(frozen=True, eq=False)
class Programme:
    """The settled intervals are those of `held_kwh`, then one for each of `knots`.

    Energy outside them is paid at the scenario's price.
    """

    scenarios: Sequence[Scenario]
    interval: Ints
    """For each slot, its settled interval, or −1."""
    held_kwh: Floats
    """The position in the intervals that are bought already."""
    knots: Sequence[Floats]
    """For each interval to bid for, the prices at which its curve chooses a volume."""
    interpolation: Literal["steps", "linear"] = "linear"
    risk_weight: float = 0.0
    risk_level: float = 0.9


@dataclass(frozen=True, eq=False)
class Solution:
    bid_kwh: list[Floats]
    """For each interval bid for, the volume at each knot."""
    load_kwh: Floats
    """Scenario × slot."""
    cost: Floats
    """In each scenario, over all slots, without what was paid for `held_kwh`."""
    rounds: int


def solve(programme: Programme) -> Solution:
    """Every round ends in a whole solution, so one that fails leaves the last to be used."""
    master = _Master(programme)
    master.run()
    rounds = 1
    with suppress(SolveError):
        while rounds < _MOST_ROUNDS and master.ask_for_better_loads():
            master.run()
            rounds += 1
    return master.solution(rounds)


def _model(programme: Programme, first_kwh: Floats, first_cost: Floats, owner: Ints) -> Any:
    """The programme with one load for each group. `owner` is the group's scenario."""
    scenarios, held = programme.scenarios, len(programme.held_kwh)
    futures, intervals = range(len(scenarios)), range(held + len(programme.knots))
    points = [(t, k) for t, knots in enumerate(programme.knots, held) for k in range(len(knots))]
    price, short_price, long_price = (
        np.array([_mean(getattr(s, name), programme.interval) for s in scenarios]).tolist()
        for name in ("price", "short_price", "long_price")
    )
    groups = [np.flatnonzero(owner == s).tolist() for s in futures]
    kwh, own_cost = first_kwh.tolist(), first_cost.tolist()

    m = pyo.ConcreteModel()
    m.bid = pyo.Var(points)
    m.short = pyo.Var(futures, intervals, domain=pyo.NonNegativeReals)
    m.long = pyo.Var(futures, intervals, domain=pyo.NonNegativeReals)
    m.mix = pyo.Var(range(len(owner)), domain=pyo.NonNegativeReals)
    m.cost = pyo.Var(futures)

    def position(s: int, t: int) -> Any:
        if t < held:
            return float(programme.held_kwh[t])
        weights = curve_weights(programme.knots[t - held], price[s][t], programme.interpolation)
        return sum(weight * m.bid[t, k] for k, weight in weights)

    bought = {(s, t): position(s, t) for s in futures for t in intervals}

    def balance(m: Any, s: int, t: int) -> Any:
        load = sum(kwh[g][t] * m.mix[g] for g in groups[s] if kwh[g][t])
        return load - bought[s, t] - m.short[s, t] + m.long[s, t] == 0

    def spending(m: Any, s: int) -> Any:
        day_ahead = sum(price[s][t] * bought[s, t] for t in intervals[held:])
        imbalance = sum(
            short_price[s][t] * m.short[s, t] - long_price[s][t] * m.long[s, t] for t in intervals
        )
        return (
            day_ahead + imbalance + sum(own_cost[g] * m.mix[g] for g in groups[s]) - m.cost[s] == 0
        )

    m.balance = pyo.Constraint(futures, intervals, rule=balance)
    m.spending = pyo.Constraint(futures, rule=spending)
    m.whole = pyo.Constraint(range(len(owner)), rule=lambda m, g: m.mix[g] == 1)
    m.monotone = pyo.Constraint(
        [(t, k) for t, k in points if k], rule=lambda m, t, k: m.bid[t, k] <= m.bid[t, k - 1]
    )

    def expected_imbalance(t: int) -> Any:
        return sum(scenarios[s].weight * (m.short[s, t] - m.long[s, t]) for s in futures)

    # No speculation: the bid is the load that is expected, even where imbalance looks cheaper.
    m.unbiased = pyo.Constraint(intervals[held:], rule=lambda m, t: expected_imbalance(t) == 0)
    objective = sum(scenarios[s].weight * m.cost[s] for s in futures)
    if programme.risk_weight:
        # Rockafellar and Uryasev. The mean keeps a little weight, or good scenarios would drift.
        m.value_at_risk = pyo.Var()
        m.excess = pyo.Var(futures, domain=pyo.NonNegativeReals)
        m.tail = pyo.Constraint(
            futures, rule=lambda m, s: m.cost[s] - m.value_at_risk <= m.excess[s]
        )
        tail = sum(scenarios[s].weight * m.excess[s] for s in futures) / (1 - programme.risk_level)
        risk = min(programme.risk_weight, 0.99)
        objective = (1 - risk) * objective + risk * (m.value_at_risk + tail)
    m.objective = pyo.Objective(expr=objective)
    return m


def _mean(values: Floats, interval: Ints) -> Floats:
    settled = interval >= 0
    return np.bincount(interval[settled], values[settled]) / np.bincount(interval[settled])


class _Master:
    """The Pyomo model inside HiGHS, which keeps its basis while loads are added."""

    def __init__(self, programme: Programme) -> None:
        self.programme = programme
        interval, scenarios = programme.interval, programme.scenarios
        self.to_intervals = (interval[:, None] == np.arange(interval.max() + 1)).astype(np.float64)
        self.owner = np.repeat(np.arange(len(scenarios)), [s.fleet.groups for s in scenarios])
        means = np.array([_mean(s.price, interval) for s in scenarios])
        # What a kWh in each slot costs beyond its settled interval's mean price.
        self.besides = [s.price + s.surcharge for s in scenarios] - means @ self.to_intervals.T
        kwh, cost = self._offers(means)
        # Solver tolerances are absolute, so energy is counted in a unit that grows with the fleet.
        self.unit_kwh = max(1.0, float(np.abs(kwh).sum()) / len(scenarios) / 1000)
        weights = np.array([s.weight for s in scenarios])
        sizes = np.abs([s.price for s in scenarios]).mean(axis=1) + 1
        self.value = float(np.abs(kwh).sum(axis=1) @ (weights * sizes)[self.owner]) / self.unit_kwh
        scaled = replace(programme, held_kwh=programme.held_kwh / self.unit_kwh)
        first_kwh = kwh @ self.to_intervals / self.unit_kwh
        self.model = m = _model(scaled, first_kwh, cost / self.unit_kwh, self.owner)

        form = LinearStandardFormCompiler().write(m, format=StandardFormFormat.MIXED_STANDARD_FORM)
        self.highs = _loaded(form)
        row = {id(entry.constraint): index for index, entry in enumerate(form.rows)}
        self.column = {id(variable): index for index, variable in enumerate(form.columns)}
        self.balance, self.spending, self.whole = (
            np.array([row[id(constraint)] for constraint in rows.values()], np.int64)
            for rows in (m.balance, m.spending, m.whole)
        )
        self.balance = self.balance.reshape(len(scenarios), -1)
        mixes = np.array([self.column[id(mix)] for mix in m.mix.values()], np.int64)
        self.offered = [(mixes, self.owner, kwh)]

    def _offers(self, worth: Floats) -> tuple[Floats, Floats]:
        """Every group's cheapest load if energy has this worth (scenario × settled interval),
        and what that load costs besides."""
        loads, costs = [], []
        by_slot = worth @ self.to_intervals.T
        for scenario, price, besides in zip(
            self.programme.scenarios, by_slot, self.besides, strict=True
        ):
            # The hint of the real price settles ties.
            kwh, fed_kwh = scenario.fleet.cheapest(price + besides + 1e-6 * scenario.price)
            loads.append(kwh)
            costs.append(kwh @ besides + fed_kwh * scenario.fleet.cycling.wear_per_mwh)
        return np.concatenate(loads), np.concatenate(costs)

    def run(self) -> None:
        self.highs.run()
        if (status := self.highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SolveError(f"HiGHS ended with: {self.highs.modelStatusToString(status)}")
        self.values = np.array(self.highs.getSolution().col_value)
        self.highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)

    def ask_for_better_loads(self) -> bool:
        """Add the loads that are cheaper at the dual prices. False if too little is to gain."""
        dual = np.array(self.highs.getSolution().row_dual)
        weight, worth = -dual[self.spending], -dual[self.balance]
        kwh, cost = self._offers(worth / weight[:, None])
        entries = np.c_[kwh @ self.to_intervals, cost] / self.unit_kwh
        rows = np.c_[self.balance, self.spending][self.owner]
        gain = (entries * dual[rows]).sum(axis=1) + dual[self.whole]
        better = gain > 1e-7 * self.value
        if gain[better].sum() <= _GAP * self.value:
            return False
        count, start = int(better.sum()), self.highs.getNumCol()
        entries = np.c_[entries[better], np.ones(count)]
        rows = np.c_[rows[better], self.whole[better]]
        used = np.abs(entries) > 1e-9
        starts = np.r_[0, np.cumsum(used.sum(axis=1))[:-1]]
        zeros, no_bound = np.zeros(count), np.full(count, np.inf)
        self.highs.addCols(
            count, zeros, zeros, no_bound, used.sum(), starts, rows[used], entries[used]
        )
        self.offered.append((start + np.arange(count), self.owner[better], kwh[better]))
        return True

    def solution(self, rounds: int) -> Solution:
        unsolved = self.highs.getNumCol() - len(self.values)
        values, m = np.r_[self.values, np.zeros(unsolved)], self.model
        load_kwh = np.zeros((len(self.programme.scenarios), len(self.programme.interval)))
        for columns, owner, kwh in self.offered:
            np.add.at(load_kwh, owner, values[columns, None] * kwh)

        def read(variable: Any) -> float:
            return float(values[self.column[id(variable)]]) * self.unit_kwh

        bid_kwh = [
            np.array([read(m.bid[t, k]) for k in range(len(knots))])
            for t, knots in enumerate(self.programme.knots, len(self.programme.held_kwh))
        ]
        cost = np.array([read(variable) for variable in m.cost.values()]) / 1000
        return Solution(bid_kwh, load_kwh, cost, rounds)


def _loaded(form: Any) -> Any:
    """A HiGHS instance that holds Pyomo's compiled model."""
    matrix = sparse.csc_array(form.A)
    sense, bound = np.array([row.bound_type for row in form.rows]), np.asarray(form.rhs, np.float64)
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_ = form.c.toarray()[0]
    lp.col_lower_ = np.array([-np.inf if v.lb is None else v.lb for v in form.columns], np.float64)
    lp.col_upper_ = np.full(len(form.columns), np.inf)
    lp.row_lower_ = np.where(sense <= 0, bound, -np.inf)
    lp.row_upper_ = np.where(sense >= 0, bound, np.inf)
    lp.a_matrix_.start_ = matrix.indptr
    lp.a_matrix_.index_ = matrix.indices
    lp.a_matrix_.value_ = matrix.data
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("solver", "simplex")
    highs.setOptionValue("time_limit", 60.0)
    highs.passModel(lp)
    return highs
