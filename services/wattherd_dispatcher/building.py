"""Follows an area's building meters, and records their base load by the quarter-hour."""

from dataclasses import dataclass

import numpy as np

from wattherd.control.commands import near_window_s
from wattherd.control.controller import Controller
from wattherd.control.limits import MeteredBase
from wattherd.control.metering import BaseLoad
from wattherd.domain.grid import Area
from wattherd.domain.series import Series
from wattherd.domain.time import Slots
from wattherd.runtime.service import Context

PRESSING_RISE_A = 0.5


@dataclass
class _Quarter:
    slots: Slots
    sum_kw: float = 0.0
    readings: int = 0


class Building:
    def __init__(self, context: Context, area: Area) -> None:
        self._area, self._control = area, context.settings.control
        self._meters, self._history = context.store.meters, context.store.base_load
        here = [meter for meter in context.settings.meters if meter.node in area.nodes]
        self.loads = [BaseLoad(meter, area.voltage_v) for meter in here]
        self._below = {
            meter.node: [
                id for id, c in area.connectors.items() if meter.node in area.path(c.charger.node)
            ]
            for meter in here
        }
        self._quarters: dict[str, _Quarter] = {}
        self.counted: dict[str, MeteredBase] = {}

    def listen(self, controller: Controller, now: float) -> bool:
        """Take in new readings. True if the headroom has shrunk since it was last counted."""
        if not self.loads:
            return False
        newest = self._meters.newest(self._area.id)
        for load in self.loads:
            reading, node = newest.get(load.meter.id), load.meter.node
            if reading and reading.at and reading.at > load.read_at:
                states = (controller.states[id] for id in self._below[node])
                shown = np.array(reading.kw_and_amps(self._area.voltage_v))
                load.hear(reading.at, shown, states, self._control.guard_s)
                self._record(load)
        current = self._metered(now)
        return current.keys() != self.counted.keys() or any(
            max(np.subtract(base.amps, self.counted[node].amps)) > PRESSING_RISE_A
            for node, base in current.items()
        )

    def count(self, now: float) -> dict[str, MeteredBase]:
        """By node, for the meters that are not silent."""
        self.counted = self._metered(now)
        return self.counted

    def _metered(self, now: float) -> dict[str, MeteredBase]:
        # Long enough to be renewed before it runs out, and no longer.
        lend_s = 2 * near_window_s(self._control)
        return {
            load.meter.node: base for load in self.loads if (base := load.to_count(now, lend_s))
        }

    def _record(self, load: BaseLoad) -> None:
        assert load.estimate is not None
        node, slots = load.meter.node, Slots.covering(load.read_at, load.read_at + 1)
        quarter = self._quarters.setdefault(node, _Quarter(slots))
        if quarter.slots != slots:
            mean_kw = round(quarter.sum_kw / quarter.readings, 3)
            self._history.put(self._area.id, node, Series.on(quarter.slots, mean_kw))
            quarter = self._quarters[node] = _Quarter(slots)
        quarter.sum_kw += float(load.estimate[0])
        quarter.readings += 1
