"""Solves a bid's programme for a fleet by column generation (Dantzig and Wolfe).

The programme mixes loads that groups of cars offer, and its dual prices ask them for better ones.
Its size therefore does not depend on the size of the fleet.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.planning import SolverError
from wattherd.trading.fleet import ScenarioFleet
from wattherd.trading.programme import BidProgramme, MarketModel, Solution

_MOST_ROUNDS = 60
_GAP = 0.005
"""Stop once better loads could save no more than this share of the energy's value."""


def solve_for_fleets(programme: BidProgramme, fleets: Sequence[ScenarioFleet]) -> Solution:
    """Each scenario has one of `fleets`. Raises `SolverError` if there is no solution at all.

    Every round ends in a whole solution, so one that fails leaves the last to be used.
    """
    master = _Master(programme, fleets)
    with suppress(SolverError):
        for _ in range(1, _MOST_ROUNDS):
            if not master.improve():
                break
    return master.solution()


class _Master:
    """The programme, solved over the loads that the groups of cars have offered so far."""

    def __init__(self, programme: BidProgramme, fleets: Sequence[ScenarioFleet]) -> None:
        self.programme, self.fleets = programme, fleets
        self.scenario = np.repeat(np.arange(len(fleets)), [fleet.groups for fleet in fleets])
        """For each group."""
        mean_price = programme.interval_means(programme.price)
        self.extra_price = [fleet.price for fleet in fleets] - programme.on_slots(mean_price)
        """What a kWh in each slot costs beyond its settled interval's mean price."""
        kwh, cost = self._offers(mean_price)
        self.market = market = MarketModel(programme, float(np.abs(kwh).sum()) / len(fleets))
        typical_price = programme.weights * (np.abs(programme.price).mean(axis=1) + 1)
        self.value = np.abs(kwh).sum(axis=1) @ typical_price[self.scenario] / market.unit_kwh

        # A group's mix of loads sums to 1.
        whole = market.solver.rows(len(self.scenario), 1.0, 1.0)
        self.rows = np.c_[market.balance[self.scenario], market.spending[self.scenario], whole]
        self.offered: list[tuple[Ints, Ints, Floats]] = []
        self._solve_with(np.arange(len(whole)), kwh, self._entries(kwh, cost))

    def _offers(self, worth: Floats) -> tuple[Floats, Floats]:
        """Every group's cheapest load if energy has this worth (scenario × settled interval),
        and that load's extra cost."""
        # A small part of the real price breaks ties.
        prices = self.programme.on_slots(worth) + self.extra_price + 1e-6 * self.programme.price
        loads, costs = [], []
        for fleet, price, extra in zip(self.fleets, prices, self.extra_price, strict=True):
            kwh, discharge_cost = fleet.cheapest(price)
            loads.append(kwh)
            # Not a matrix product, whose last bits differ by CPU and would choose among optima.
            costs.append((kwh * extra).sum(axis=1) + discharge_cost)
        return np.concatenate(loads), np.concatenate(costs)

    def _entries(self, kwh: Floats, cost: Floats) -> Floats:
        """Each group's coefficients in its `rows`."""
        entries = np.c_[self.programme.interval_sums(kwh), cost] / self.market.unit_kwh
        return np.column_stack([entries, np.ones(len(cost))])

    def _solve_with(self, groups: Ints, kwh: Floats, entries: Floats) -> None:
        """Add the loads of these groups, and solve."""
        term = np.arange(len(groups))[:, None], self.rows[groups], entries[groups]
        columns = self.market.solver.columns(len(groups), 0.0, np.inf, term)
        if not self.market.solve():
            raise SolverError("the solver found no bid where one exists")
        self.offered.append((columns, self.scenario[groups], kwh[groups]))

    def improve(self) -> bool:
        """Add the loads that are cheaper at the dual prices. False if too little is to gain."""
        market, dual = self.market, self.market.solver.duals
        kwh, cost = self._offers(dual[market.balance] / dual[market.spending, None])
        entries = self._entries(kwh, cost)
        gain = (entries * dual[self.rows]).sum(axis=1)
        better = np.flatnonzero(gain > 1e-7 * self.value)
        if gain[better].sum() <= _GAP * self.value:
            return False
        self._solve_with(better, kwh, entries)
        return True

    def solution(self) -> Solution:
        load_kwh = np.zeros(self.programme.price.shape)
        for columns, scenario, kwh in self.offered:
            np.add.at(load_kwh, scenario, self.market.solver.values[columns, None] * kwh)
        return self.market.solution(load_kwh)
