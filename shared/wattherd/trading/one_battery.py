"""A fleet as one battery that driving drains, after Gomes. Numbers are that paper's equations.

It promises more than the cars could do one by one, so live bids use `trading.fleet` instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.trading.programme import BidProgramme, MarketModel, Solution


@dataclass(frozen=True)
class Battery:
    capacity_kwh: float
    max_kw: float
    min_soc: float
    max_soc: float
    initial_soc: float
    final_soc: float
    """The least at the end."""
    min_kw: float = 0.0
    """The least power, unless it is idle."""
    efficiency: float = 1.0
    """Each way."""
    wear_per_mwh: float = 0.0
    """On charge and on discharge."""


@dataclass(frozen=True, eq=False)
class OneBattery:
    """The battery in one scenario. Arrays are by slot."""

    battery: Battery
    available: Floats
    """The share of the fleet that is plugged in (8)."""
    driving_kwh: Floats
    rebate_per_mwh: Floats | float = 0.0
    """Taken off the price of what it charges, and not of what it sells."""
    slot_hours: float = 1.0

    def soc(self, load_kwh: Floats) -> Floats:
        """At the end of each slot (6)."""
        efficiency = self.battery.efficiency
        gained_kwh = np.where(load_kwh > 0, load_kwh * efficiency, load_kwh / efficiency)
        stored_kwh: Floats = np.cumsum(gained_kwh - self.driving_kwh)
        return self.battery.initial_soc + stored_kwh / self.battery.capacity_kwh

    def degradation(self, load_kwh: Floats) -> Floats:
        """Each slot's cost (7). It is negative while the cars drive, which refunds that wear."""
        return self.battery.wear_per_mwh * (np.abs(load_kwh) - self.driving_kwh) / 1000

    def add_to(self, market: MarketModel, scenario: int) -> Ints:
        """Add the battery's rules (3 to 6) and its costs (7) to a scenario.

        Returns its columns by slot, in four rows: charge, discharge, and a binary for each.
        """
        battery, solver, programme = self.battery, market.solver, market.programme
        count, slots = len(self.available), np.arange(len(self.available))
        size, per_kw = battery.capacity_kwh / market.unit_kwh, self.slot_hours / market.unit_kwh
        most, least = battery.max_kw * per_kw * self.available, battery.min_kw * per_kw
        driven, wear = self.driving_kwh / market.unit_kwh, battery.wear_per_mwh

        settled, spending = np.flatnonzero(programme.interval >= 0), market.spending[scenario]
        balance = market.balance[scenario, programme.interval[settled]]
        extra_price = (programme.price - programme.on_slots(market.mean_price))[scenario]
        charge, discharge = (
            solver.columns(count, 0.0, np.inf, (settled, balance, sign), (slots, spending, cost))
            for sign, cost in (
                (1.0, wear + extra_price - self.rebate_per_mwh),
                (-1.0, wear - extra_price),
            )
        )
        # A column that is fixed at 1 refunds the wear of driving.
        solver.columns(1, 1.0, 1.0, (0, spending, -wear * driven.sum()))

        charging, discharging = solver.binaries(count), solver.binaries(count)
        for energy, on in ((charge, charging), (discharge, discharging)):
            solver.rows(count, -np.inf, 0.0, (slots, energy, 1.0), (slots, on, -most))
            solver.rows(count, 0.0, np.inf, (slots, energy, 1.0), (slots, on, -least))
        solver.rows(count, -np.inf, 1.0, (slots, charging, 1.0), (slots, discharging, 1.0))

        least_soc = np.full(count, battery.min_soc)
        least_soc[-1] = max(battery.min_soc, battery.final_soc)
        stored = solver.columns(count, least_soc * size, battery.max_soc * size)
        lost = driven - (slots == 0) * battery.initial_soc * size
        gained = (slots, charge, battery.efficiency), (slots, discharge, -1 / battery.efficiency)
        solver.rows(
            count, lost, lost, *gained, (slots[1:], stored[:-1], 1.0), (slots, stored, -1.0)
        )
        return np.array([charge, discharge, charging, discharging])


def solve_for_batteries(
    programme: BidProgramme, batteries: Sequence[OneBattery], *, firm: bool = False
) -> Solution | None:
    """Each scenario has one of `batteries`. None if they cannot supply the driving.

    If `firm`, one schedule serves every scenario, which leaves no imbalance.
    """
    market = MarketModel(programme, max(each.battery.capacity_kwh for each in batteries))
    columns = np.array([each.add_to(market, scenario) for scenario, each in enumerate(batteries)])
    if firm:
        # Tying the binaries too saves a search.
        rows = np.arange(columns[1:].size).reshape(columns[1:].shape)
        market.solver.rows(rows.size, 0.0, 0.0, (rows, columns[1:], 1.0), (rows, columns[0], -1.0))
    if not market.solve():
        return None
    kwh = market.solver.values[columns] * market.unit_kwh
    return market.solution(kwh[:, 0] - kwh[:, 1])
