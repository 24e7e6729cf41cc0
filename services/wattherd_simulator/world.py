"""Moves the cars and meters on in time."""

import math
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.grid import Area
from wattherd.domain.grid_events import EventPeriod, GridEvent
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import HOUR
from wattherd.simulation.cars import SimulatedCars, draw
from wattherd.simulation.limit_monitor import LimitMonitor
from wattherd_simulator.bays import SimulatedBay, Stay, stay_of
from wattherd_simulator.firmware import Firmware

MAX_TICKS = 1000


class World:
    def __init__(
        self,
        areas: Sequence[Area],
        bays: Mapping[str, Sequence[SimulatedBay]],
        firmware: Mapping[str, Firmware],
        tick_s: float,
        buildings: Collection[str] = (),
    ) -> None:
        self._bays, self._firmware, self._tick_s = bays, firmware, tick_s
        self._coming: deque[tuple[str, Stay]] = deque()
        self.occupied: list[SimulatedBay] = []
        self._tick: int | None = None
        self.opens_at = -math.inf
        self.monitors = [LimitMonitor(area, buildings) for area in areas]
        self.capped: list[tuple[LimitMonitor, EventPeriod]] = []
        """Each sees one period, with its cap as the node's only limit."""
        self.delivered_kwh: dict[tuple[str, str], float] = {}
        """Net energy by charger and session."""

    def expect(self, sessions: Sessions) -> None:
        """Sessions in order of arrival, each on the charger that its `station` names."""
        for row, station in enumerate(sessions.station):
            self._coming.append((station, stay_of(sessions, row, self._bays[station][0].charger)))

    def judge_caps(self, caps: GridEvent) -> None:
        whole = next(monitor for monitor in self.monitors if caps.node in monitor.area.nodes)
        area, unlimited = whole.area, dict.fromkeys(("limit_kw", "limit_a", "export_limit_kw"))
        for period in caps.periods:
            nodes = {id: node.model_copy(update=unlimited) for id, node in area.nodes.items()}
            nodes[caps.node] = nodes[caps.node].model_copy(update={"limit_kw": period.limit_kw})
            self.capped.append((LimitMonitor(replace(area, nodes=nodes), whole.buildings), period))

    def advance(self, now: float) -> None:
        last = math.floor(now / self._tick_s)
        self._tick = last if self._tick is None else self._tick
        while self._tick < last:
            first, self._tick = self._tick, min(last, self._tick + MAX_TICKS)
            start, end = first * self._tick_s, self._tick * self._tick_s
            self._plug_in(start, end)
            self._charge(np.arange(first, self._tick, dtype=np.float64) * self._tick_s)
            self.unplug(end)

    def unplug(self, now: float, *, everyone: bool = False) -> None:
        for bay in self.occupied:
            if bay.stay and (everyone or bay.stay.departure <= now):
                self._firmware[bay.charger.id].unplugged(bay, min(now, bay.stay.departure))
                bay.stay, bay.power_kw = None, 0.0
        self.occupied = [bay for bay in self.occupied if bay.stay]

    def _plug_in(self, start: float, end: float) -> None:
        blocked = []
        while self._coming and self._coming[0][1].arrival <= end:
            station, stay = self._coming.popleft()
            stay.arrival = max(stay.arrival, start)
            bay = next((bay for bay in self._bays[station] if bay.stay is None), None)
            if stay.departure <= stay.arrival or stay.arrival < self.opens_at:
                continue
            if bay is None:
                blocked.append((station, stay))
                continue
            bay.stay = stay
            self.occupied.append(bay)
            self._firmware[station].plugged_in(bay, stay.arrival)
        self._coming.extendleft(reversed(blocked))

    def _charge(self, times: Floats) -> None:
        bays = self.occupied
        stays = [bay.stay for bay in bays if bay.stay]
        offered_kw = np.zeros((len(times), len(bays)))
        for index, (bay, stay) in enumerate(zip(bays, stays, strict=True)):
            limit_kw, phases = self._firmware[bay.charger.id].limit(bay, times)
            bay.phases_in_use = min(stay.phases, phases)
            present = (times >= stay.arrival) & (times + self._tick_s <= stay.departure)
            limit_kw = np.minimum(limit_kw, bay.charger.most_kw(phases))
            offered_kw[:, index] = limit_kw * present * bay.phases_in_use / phases
        columns = [(s.max_kw, s.headroom_kwh, s.stored_kwh) for s in stays]
        max_kw, headroom_kwh, stored_kwh = np.array(columns).reshape(-1, 3).T
        cars = SimulatedCars(
            max_kw, headroom_kwh, stored_kwh, np.array([bay.power_kw for bay in bays])
        )
        moving = offered_kw.any() or cars.power_kw.any()
        kw = draw(cars, offered_kw, self._tick_s) if moving else offered_kw

        hours = self._tick_s / HOUR
        taken, given = np.maximum(kw, 0).sum(axis=0) * hours, np.maximum(-kw, 0).sum(axis=0) * hours
        for index, (bay, stay) in enumerate(zip(bays, stays, strict=True)):
            net_kwh = float(taken[index] - given[index])
            bay.import_kwh += float(taken[index])
            bay.export_kwh += float(given[index])
            bay.power_kw = float(kw[-1, index])
            stay.headroom_kwh -= net_kwh
            stay.stored_kwh += net_kwh
            key = bay.charger.id, stay.name
            self.delivered_kwh[key] = self.delivered_kwh.get(key, 0.0) + net_kwh
        for monitor in self.monitors:
            self._show(monitor, times, kw)
        for monitor, period in self.capped:
            if (within := (times >= period.start) & (times < period.end)).any():
                self._show(monitor, times[within], kw[within])

    def _show(self, monitor: LimitMonitor, times: Floats, kw: Floats) -> None:
        bays = self.occupied
        here = [i for i, bay in enumerate(bays) if bay.charger.id in monitor.area.chargers]
        cars = [(bays[i].charger, bays[i].phases_in_use) for i in here]
        monitor.see(times, self._tick_s, cars, kw[:, here])

    def close(self, now: float) -> None:
        """Everyone leaves, and nobody else comes."""
        self._coming.clear()
        self.unplug(now, everyone=True)

    def forget_past(self) -> None:
        """Keep an endless run's memory flat."""
        self.delivered_kwh.clear()
        for monitor in self.monitors:
            monitor.minute_kwh.clear()
