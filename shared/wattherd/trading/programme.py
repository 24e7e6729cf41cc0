"""The two-stage stochastic programme behind a bid.

First stage: one bid for all scenarios. Second stage: in each scenario the cars charge, and what
differs from the cleared volume is imbalance. With one scenario, that is perfect foresight.

This module states the market's side. `column_generation` adds a fleet, and `one_battery` a battery.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.planning import TimeLimitError
from wattherd.planning.highs import Highs
from wattherd.trading.orders import curve_weights

_TIME_LIMIT_S = 60.0
"""For all of one bid's solves together."""


@dataclass(frozen=True, eq=False)
class BidProgramme:
    """The settled intervals are those of `held_kwh`, then one for each of `knots`.

    Energy outside them is paid at the scenario's price.
    """

    weights: Floats
    """Each scenario's probability."""
    price: Floats
    short_price: Floats
    long_price: Floats
    """These three are per MWh, by scenario and slot."""
    interval: Ints
    """For each slot, its settled interval, or −1."""
    held_kwh: Floats
    """The position in the intervals that are bought already."""
    knots: Sequence[Floats]
    """For each interval to bid for, the prices at which its curve chooses a volume."""
    interpolation: Literal["steps", "linear"] = "linear"
    risk_weight: float = 0.0
    risk_level: float = 0.9

    def interval_sums(self, by_slot: Floats) -> Floats:
        """For each row, from slots to settled intervals."""
        intervals = range(len(self.held_kwh) + len(self.knots))
        return np.column_stack([by_slot[:, self.interval == t].sum(axis=1) for t in intervals])

    def interval_means(self, by_slot: Floats) -> Floats:
        return self.interval_sums(by_slot) / np.bincount(self.interval[self.interval >= 0])

    def on_slots(self, by_interval: Floats) -> Floats:
        """For each row, from settled intervals to slots, with 0 in the other slots."""
        return np.where(self.interval >= 0, by_interval[:, self.interval], 0.0)


@dataclass(frozen=True, eq=False)
class Solution:
    bid_kwh: list[Floats]
    """For each interval bid for, the volume at each knot."""
    load_kwh: Floats
    """Scenario × slot."""
    cost: Floats
    """In each scenario, over all slots, without what was paid for `held_kwh`."""


class MarketModel:
    """The bid, the imbalance and the objective, in HiGHS. The caller adds the cars' columns.

    Those enter the `balance` rows with their load (scenario × settled interval), and each
    scenario's `spending` row with what they cost beyond that load at the `mean_price`.
    """

    def __init__(self, programme: BidProgramme, typical_kwh: float) -> None:
        self.programme = programme
        self.solver = solver = Highs(np.inf)
        self._seconds_left = _TIME_LIMIT_S
        self.unit_kwh = max(1.0, typical_kwh / 1000)
        """Solver tolerances are absolute, so energy is counted in a unit that fits the fleet."""
        self.mean_price = programme.interval_means(programme.price)
        count, held = len(programme.weights), len(programme.held_kwh)
        position = np.r_[programme.held_kwh / self.unit_kwh, np.zeros(len(programme.knots))]
        position = np.tile(position, count)
        self.balance = solver.rows(len(position), position, position).reshape(count, -1)
        self.spending = solver.rows(count, 0.0, 0.0)
        self._cost = solver.columns(count, -np.inf, np.inf, (np.arange(count), self.spending, -1.0))
        self._bids = [self._add_curve(t, knots) for t, knots in enumerate(programme.knots, held)]
        short = self._add_imbalance(-1.0, programme.short_price)[:, held:]
        long = self._add_imbalance(1.0, programme.long_price)[:, held:]
        # No speculation: the bid is the load that is expected, even where imbalance looks cheaper.
        rows, weights = np.arange(len(programme.knots)), programme.weights[:, None]
        solver.rows(len(rows), 0.0, 0.0, (rows, short, weights), (rows, long, -weights))
        self._set_objective()

    def _add_curve(self, interval: int, knots: Floats) -> Ints:
        """The volume at each knot, which never rises with the price."""
        solver, price = self.solver, self.mean_price[:, interval]
        share = np.zeros((len(knots), len(price)))
        for scenario, at in enumerate(price.tolist()):
            for knot, weight in curve_weights(knots, at, self.programme.interpolation):
                share[knot, scenario] = weight
        each = np.arange(len(knots))[:, None]
        terms = (each, self.balance[:, interval], -share), (each, self.spending, share * price)
        volume = solver.columns(len(knots), -np.inf, np.inf, *terms)
        rows = np.arange(len(knots) - 1)
        solver.rows(len(rows), -np.inf, 0.0, (rows, volume[1:], 1.0), (rows, volume[:-1], -1.0))
        return volume

    def _add_imbalance(self, sign: float, price: Floats) -> Ints:
        """By scenario and settled interval: energy that is short (sign −1) or long (sign 1)."""
        each = np.arange(self.balance.size).reshape(self.balance.shape)
        paid = -sign * self.programme.interval_means(price)
        terms = (each, self.balance, sign), (each, self.spending[:, None], paid)
        return self.solver.columns(each.size, 0.0, np.inf, *terms)[each]

    def _set_objective(self) -> None:
        """The expected cost, mixed with its CVaR as Rockafellar and Uryasev state that."""
        programme, solver, weights = self.programme, self.solver, self.programme.weights
        if not programme.risk_weight:
            solver.aim_at(self._cost, weights)
            return
        rows = np.arange(len(weights))
        value_at_risk, excess = solver.columns(1, -np.inf), solver.columns(len(rows))
        terms = (rows, self._cost, 1.0), (rows, value_at_risk, -1.0), (rows, excess, -1.0)
        solver.rows(len(rows), -np.inf, 0.0, *terms)
        # The mean keeps a little weight, or the good scenarios' costs would be left to chance.
        risk = min(programme.risk_weight, 0.99)
        costs = np.r_[(1 - risk) * weights, risk, risk * weights / (1 - programme.risk_level)]
        solver.aim_at(np.r_[self._cost, value_at_risk, excess], costs)

    def solve(self) -> bool:
        """False if nothing is feasible. Raises `SolverError` if the solver fails."""
        self.solver.deadline = time.monotonic() + self._seconds_left
        try:
            return self.solver.solve()
        except TimeLimitError:
            raise TimeLimitError(f"the solver took over {_TIME_LIMIT_S:.0f} s") from None
        finally:
            self._seconds_left = self.solver.deadline - time.monotonic()

    def solution(self, load_kwh: Floats) -> Solution:
        """From the last solve that succeeded."""
        values = self.solver.values * self.unit_kwh
        return Solution([values[bid] for bid in self._bids], load_kwh, values[self._cost] / 1000)
