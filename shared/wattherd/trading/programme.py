"""The two-stage stochastic programme behind a bid.

First stage: one bid for all scenarios. Second stage: in each scenario the cars charge, and what
differs from the cleared volume is imbalance. With one scenario, that is perfect foresight.

A fleet enters by column generation (Dantzig and Wolfe): the programme mixes loads that groups of
cars offer, and its dual prices ask them for better ones. Its size therefore does not depend on the
size of the fleet. A `OneBattery` enters whole, with binaries.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pyomo.environ as pyo

from wattherd.domain.arrays import Floats, Ints
from wattherd.trading.fleet import ScenarioFleet
from wattherd.trading.one_battery import OneBattery
from wattherd.trading.orders import curve_weights
from wattherd.trading.solver import InfeasibleError, SolveError, Solver

__all__ = ["BidProgramme", "InfeasibleError", "Scenario", "Solution", "SolveError", "solve"]

_MOST_ROUNDS = 60
_GAP = 0.005
"""Stop once better loads could save no more than this share of the energy's value."""


@dataclass(frozen=True, eq=False)
class Scenario:
    """One future. Prices are per MWh, for each of the fleet's slots."""

    weight: float
    fleet: ScenarioFleet | OneBattery
    """Of the same kind in every scenario."""
    price: Floats
    short_price: Floats
    long_price: Floats
    surcharge: Floats | float = 0.0
    """Paid on the load, whichever way its energy was bought."""


@dataclass(frozen=True, eq=False)
class BidProgramme:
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
    firm: bool = False
    """For a `OneBattery`: one schedule serves every scenario, which leaves no imbalance."""


@dataclass(frozen=True, eq=False)
class Solution:
    bid_kwh: list[Floats]
    """For each interval bid for, the volume at each knot."""
    load_kwh: Floats
    """Scenario × slot."""
    cost: Floats
    """In each scenario, over all slots, without what was paid for `held_kwh`."""


def solve(programme: BidProgramme) -> Solution:
    """Raises `SolveError` if there is no solution at all.

    Every round ends in a whole solution, so one that fails leaves the last to be used.
    """
    cars = [scenario.fleet for scenario in programme.scenarios]
    if batteries := [each for each in cars if isinstance(each, OneBattery)]:
        return _solve_whole(programme, batteries)
    master = _Master(programme, [each for each in cars if isinstance(each, ScenarioFleet)])
    master.solver.run()
    with suppress(SolveError):
        for _ in range(1, _MOST_ROUNDS):
            if not master.ask_for_better_loads():
                break
            master.solver.run()
    return master.solution()


class _Cars(NamedTuple):
    """The second stage, as Pyomo expressions."""

    load: Callable[[int, int], Any]
    """By scenario and settled interval."""
    cost: Callable[[int], Any]
    """By scenario: what is paid beyond the settled intervals' mean prices."""
    rules: Sequence[Any]


def _add_market(m: Any, programme: BidProgramme, cars: _Cars, unit_kwh: float) -> None:
    """Add the bid, the imbalance and the objective to a model that has the cars' variables."""
    scenarios, held = programme.scenarios, len(programme.held_kwh)
    futures, intervals = range(len(scenarios)), range(held + len(programme.knots))
    points = [(t, k) for t, knots in enumerate(programme.knots, held) for k in range(len(knots))]
    price, short_price, long_price = (
        np.array([_mean(getattr(s, name), programme.interval) for s in scenarios]).tolist()
        for name in ("price", "short_price", "long_price")
    )

    m.bid = pyo.Var(points)
    m.short = pyo.Var(futures, intervals, domain=pyo.NonNegativeReals)
    m.long = pyo.Var(futures, intervals, domain=pyo.NonNegativeReals)
    m.cost = pyo.Var(futures)

    def position(s: int, t: int) -> Any:
        if t < held:
            return float(programme.held_kwh[t]) / unit_kwh
        weights = curve_weights(programme.knots[t - held], price[s][t], programme.interpolation)
        return sum(weight * m.bid[t, k] for k, weight in weights)

    bought = {(s, t): position(s, t) for s in futures for t in intervals}

    def balance(m: Any, s: int, t: int) -> Any:
        return cars.load(s, t) - bought[s, t] - m.short[s, t] + m.long[s, t] == 0

    def spending(m: Any, s: int) -> Any:
        day_ahead = sum(price[s][t] * bought[s, t] for t in intervals[held:])
        imbalance = sum(
            short_price[s][t] * m.short[s, t] - long_price[s][t] * m.long[s, t] for t in intervals
        )
        return day_ahead + imbalance + cars.cost(s) - m.cost[s] == 0

    m.balance = pyo.Constraint(futures, intervals, rule=balance)
    m.spending = pyo.Constraint(futures, rule=spending)
    m.cars = pyo.Constraint(range(len(cars.rules)), rule=lambda m, n: cars.rules[n])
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


def _mean(values: Floats, interval: Ints) -> Floats:
    settled = interval >= 0
    return np.bincount(interval[settled], values[settled]) / np.bincount(interval[settled])


def _by_interval(programme: BidProgramme) -> tuple[Floats, Floats, Floats]:
    """What sums slots into settled intervals, each scenario's mean prices in those, and what a
    kWh in each slot costs beyond that mean."""
    interval, scenarios = programme.interval, programme.scenarios
    to_intervals = (interval[:, None] == np.arange(interval.max() + 1)).astype(np.float64)
    means = np.array([_mean(s.price, interval) for s in scenarios])
    return to_intervals, means, [s.price + s.surcharge for s in scenarios] - means @ to_intervals.T


def _unit_kwh(typical_kwh: float) -> float:
    """Solver tolerances are absolute, so energy is counted in a unit that grows with the fleet."""
    return max(1.0, typical_kwh / 1000)


def _solution(
    programme: BidProgramme, m: Any, solver: Solver, unit_kwh: float, load_kwh: Floats
) -> Solution:
    bid_kwh = [
        solver.read(m.bid[t, k] for k in range(len(knots))) * unit_kwh
        for t, knots in enumerate(programme.knots, len(programme.held_kwh))
    ]
    return Solution(bid_kwh, load_kwh, solver.read(m.cost.values()) * unit_kwh / 1000)


def _solve_whole(programme: BidProgramme, batteries: Sequence[OneBattery]) -> Solution:
    unit_kwh = _unit_kwh(max(each.battery.capacity_kwh for each in batteries))
    besides = _by_interval(programme)[2].tolist()
    m = pyo.ConcreteModel()
    m.battery = pyo.Block(range(len(batteries)))
    own_cost = [each.add_to(m.battery[s], unit_kwh) for s, each in enumerate(batteries)]
    drawn = [list(block.drawn.values()) for block in m.battery.values()]
    cars = _Cars(
        lambda s, t: sum(drawn[s][slot] for slot in np.flatnonzero(programme.interval == t)),
        lambda s: own_cost[s] + sum(p * kwh for p, kwh in zip(besides[s], drawn[s], strict=True)),
        OneBattery.in_step(list(m.battery.values())) if programme.firm else (),
    )
    _add_market(m, programme, cars, unit_kwh)
    solver = Solver(m)
    solver.run()
    load_kwh = np.array([solver.read(row) for row in drawn]) * unit_kwh
    return _solution(programme, m, solver, unit_kwh, load_kwh)


class _Master:
    """The programme over the loads that the groups of cars have offered so far."""

    def __init__(self, programme: BidProgramme, fleets: Sequence[ScenarioFleet]) -> None:
        self.programme, self.fleets, scenarios = programme, fleets, programme.scenarios
        self.to_intervals, means, self.besides = _by_interval(programme)
        self.owner = np.repeat(np.arange(len(scenarios)), [fleet.groups for fleet in fleets])
        kwh, cost = self._offers(means)
        self.unit_kwh = _unit_kwh(float(np.abs(kwh).sum()) / len(scenarios))
        weights = np.array([s.weight for s in scenarios])
        sizes = np.abs([s.price for s in scenarios]).mean(axis=1) + 1
        self.value = float(np.abs(kwh).sum(axis=1) @ (weights * sizes)[self.owner]) / self.unit_kwh

        self.model = m = self._model(kwh, cost)
        self.solver = solver = Solver(m)
        self.balance = solver.rows(m.balance.values()).reshape(len(scenarios), -1)
        self.spending, self.whole = solver.rows(m.spending.values()), solver.rows(m.cars.values())
        self.offered = [(solver.columns(m.mix.values()), self.owner, kwh)]

    def _model(self, first_kwh: Floats, first_cost: Floats) -> Any:
        """With one load for each group. A group's mix of loads sums to 1."""
        kwh = (first_kwh @ self.to_intervals / self.unit_kwh).tolist()
        cost = (first_cost / self.unit_kwh).tolist()
        groups = [np.flatnonzero(self.owner == s).tolist() for s in range(len(self.fleets))]
        m = pyo.ConcreteModel()
        m.mix = pyo.Var(range(len(self.owner)), domain=pyo.NonNegativeReals)
        cars = _Cars(
            lambda s, t: sum(kwh[g][t] * m.mix[g] for g in groups[s] if kwh[g][t]),
            lambda s: sum(cost[g] * m.mix[g] for g in groups[s]),
            [mix == 1 for mix in m.mix.values()],
        )
        _add_market(m, self.programme, cars, self.unit_kwh)
        return m

    def _offers(self, worth: Floats) -> tuple[Floats, Floats]:
        """Every group's cheapest load if energy has this worth (scenario × settled interval),
        and what that load costs besides."""
        loads, costs = [], []
        by_slot = worth @ self.to_intervals.T
        for scenario, fleet, price, besides in zip(
            self.programme.scenarios, self.fleets, by_slot, self.besides, strict=True
        ):
            # The hint of the real price settles ties.
            kwh, fed_kwh = fleet.cheapest(price + besides + 1e-6 * scenario.price)
            loads.append(kwh)
            costs.append(kwh @ besides + fed_kwh * fleet.cycling.wear_per_mwh)
        return np.concatenate(loads), np.concatenate(costs)

    def ask_for_better_loads(self) -> bool:
        """Add the loads that are cheaper at the dual prices. False if too little is to gain."""
        dual = self.solver.duals()
        weight, worth = -dual[self.spending], -dual[self.balance]
        kwh, cost = self._offers(worth / weight[:, None])
        entries = np.c_[kwh @ self.to_intervals, cost] / self.unit_kwh
        rows = np.c_[self.balance, self.spending][self.owner]
        gain = (entries * dual[rows]).sum(axis=1) + dual[self.whole]
        better = gain > 1e-7 * self.value
        if gain[better].sum() <= _GAP * self.value:
            return False
        columns = self.solver.add_columns(
            np.c_[rows, self.whole][better], np.c_[entries, np.ones(len(entries))][better]
        )
        self.offered.append((columns, self.owner[better], kwh[better]))
        return True

    def solution(self) -> Solution:
        load_kwh = np.zeros((len(self.fleets), len(self.programme.interval)))
        for columns, owner, kwh in self.offered:
            np.add.at(load_kwh, owner, self.solver.values[columns, None] * kwh)
        return _solution(self.programme, self.model, self.solver, self.unit_kwh, load_kwh)
