"""A fleet as one battery that driving drains, after Gomes. Numbers are that paper's equations.

It promises more than the cars could do one by one, so live bids use `market.fleet` instead.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.environ import Binary, ConstraintList, NonNegativeReals, Var

from wattherd.domain.arrays import Floats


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
        gained_kwh = self._gained(np.maximum(load_kwh, 0), np.maximum(-load_kwh, 0))
        stored_kwh: Floats = np.cumsum(gained_kwh - self.driving_kwh)
        return self.battery.initial_soc + stored_kwh / self.battery.capacity_kwh

    def degradation(self, load_kwh: Floats) -> Floats:
        """Each slot's cost (7). It is negative while the cars drive, which refunds that wear."""
        return self.battery.wear_per_mwh * (np.abs(load_kwh) - self.driving_kwh) / 1000

    def _gained(self, charge: Any, discharge: Any) -> Any:
        return self.battery.efficiency * charge - discharge / self.battery.efficiency

    def add_to(self, block: Any, unit_kwh: float) -> Any:
        """Give a Pyomo block the battery's load, `drawn` by slot, and its rules (3 to 6).

        Energy is in units of `unit_kwh`. Returns what it costs beyond the load's price (7).
        """
        b, battery, slots = block, self.battery, range(len(self.available))
        size, per_kw = battery.capacity_kwh / unit_kwh, self.slot_hours / unit_kwh
        most, least = (battery.max_kw * per_kw * self.available).tolist(), battery.min_kw * per_kw
        driven = (self.driving_kwh / unit_kwh).tolist()

        b.drawn = Var(slots)
        b.charge, b.discharge = (Var(slots, domain=NonNegativeReals) for _ in range(2))
        b.charging, b.discharging = (Var(slots, domain=Binary) for _ in range(2))
        b.stored = Var(slots, bounds=(battery.min_soc * size, battery.max_soc * size))
        b.rules = ConstraintList()
        for t in slots:
            for energy, on in ((b.charge[t], b.charging[t]), (b.discharge[t], b.discharging[t])):
                b.rules.add(energy <= most[t] * on)
                b.rules.add(energy >= least * on)
            b.rules.add(b.charging[t] + b.discharging[t] <= 1)
            b.rules.add(b.drawn[t] == b.charge[t] - b.discharge[t])
            before = b.stored[t - 1] if t else battery.initial_soc * size
            gained = self._gained(b.charge[t], b.discharge[t])
            b.rules.add(b.stored[t] == before + gained - driven[t])
        b.rules.add(b.stored[slots[-1]] >= battery.final_soc * size)

        rebate = np.broadcast_to(self.rebate_per_mwh, len(slots)).tolist()
        cycled = sum(b.charge[t] + b.discharge[t] - driven[t] for t in slots)
        return battery.wear_per_mwh * cycled - sum(rebate[t] * b.charge[t] for t in slots)

    @staticmethod
    def in_step(blocks: list[Any]) -> list[Any]:
        """The rules that give all blocks one schedule. Tying the binaries too saves a search."""
        first, *others = blocks
        return [
            other.component(name)[t] == first.component(name)[t]
            for other in others
            for name in ("charge", "discharge", "charging", "discharging")
            for t in first.drawn
        ]
