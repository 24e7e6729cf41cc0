"""Judges the hard limits from what the simulated meters saw, with none of the controller's code."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.base_load import base_load_a, base_load_kw
from wattherd.domain.grid import Area, Charger
from wattherd.domain.time import HOUR, MINUTE, to_iso
from wattherd.simulation.synthetic import building_amps

_ROUNDING = 1e-6
_MOST_DESCRIBED = 20


@dataclass
class LimitMonitor:
    area: Area
    buildings: Collection[str] = ()
    """Nodes with a synthetic building. Elsewhere the declared base load is taken as real."""
    peak_kw: float = 0.0
    """Of the area's whole load, base load included."""
    exceeded_kwh: float = 0.0
    """Summed over nodes and phases."""
    breaches: int = 0
    """How often a node was found over a limit."""
    first_breaches: list[str] = field(default_factory=list)
    minute_kwh: dict[int, float] = field(default_factory=dict)
    """The chargers' energy by minute since 1970."""

    def see(
        self, times: Floats, tick_s: float, cars: Sequence[tuple[Charger, int]], kw: Floats
    ) -> None:
        """`kw` is [tick, car], for cars given by their charger and the phases that they use."""
        area = self.area
        under: dict[str, list[int]] = {node: [] for node in area.nodes}
        for index, (charger, _) in enumerate(cars):
            for id in area.path(charger.node):
                under[id].append(index)
        amps_per_kw = np.array([c.amps_per_kw(phases) for c, phases in cars]).reshape(-1, 3)
        base_kw, declared_a = base_load_kw(area, times), base_load_a(area, times)
        kw_per_amp = area.voltage_v / 1000
        for node in area.nodes.values():
            base_a = declared_a[node.id][:, None]
            if node.id in self.buildings:
                base_a = building_amps(area, node.id, times)
                base_kw[node.id] = base_a.sum(axis=1) * kw_per_amp
            drawn_kw = kw[:, under[node.id]]
            total_kw = drawn_kw.sum(axis=1)
            excess_kw = _excess(total_kw, base_kw[node.id], node.limit_kw)
            excess_kw += _excess(-total_kw, np.zeros(len(times)), node.export_limit_kw)
            if node.limit_a is not None:
                amps = np.abs(drawn_kw) @ amps_per_kw[under[node.id]]
                excess_kw += _excess(amps, base_a, node.limit_a) * kw_per_amp
            self.breaches += excess_kw > 0
            if excess_kw and len(self.first_breaches) < _MOST_DESCRIBED:
                drawn = {cars[i][0].id: round(float(kw[:, i].max()), 2) for i in under[node.id]}
                self.first_breaches.append(f"{node.id} at {to_iso(times[0])}, with kW: {drawn}")
            self.exceeded_kwh += excess_kw * tick_s / HOUR

        total_kw = kw.sum(axis=1)
        self.peak_kw = max(self.peak_kw, float((total_kw + base_kw[area.id]).max()))
        minutes, index_of = np.unique(times // MINUTE, return_inverse=True)
        energies = np.bincount(index_of, total_kw * tick_s / HOUR)
        for minute, kwh in zip(minutes.astype(int).tolist(), energies.tolist(), strict=True):
            self.minute_kwh[minute] = self.minute_kwh.get(minute, 0.0) + kwh


def _excess(ours: Floats, base: Floats, limit: float | None) -> float:
    """Only the chargers' part: a base load that is over the limit by itself is not our doing."""
    if limit is None:
        return 0.0
    over = ours - np.maximum(limit - base, 0.0)
    return float(over[over > _ROUNDING].sum())
