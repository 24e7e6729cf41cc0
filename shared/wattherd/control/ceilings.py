"""Every connector's ceiling at every future instant, summed against the hard limits."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from wattherd.control.limits import CHANNELS, TOLERANCE, Limits, MeteredBase, loading
from wattherd.control.outlet import Block, Outlet
from wattherd.domain.arrays import Bools, Floats
from wattherd.domain.grid import Charger

_WORTH_SUMMING = 5


class Ticks:
    """Time from now on, in ticks of one guard time. The last tick stands for all time after it.

    Ticks are aligned to absolute time, so that rounding outwards gives the same ceiling whenever
    it is worked out.
    """

    def __init__(self, now: float, horizon: float, tick_s: float) -> None:
        self.now = now
        self.tick_s = tick_s
        self._first = math.floor(now / tick_s)
        self.count = math.ceil(horizon / tick_s) - self._first + 3
        self.edges = (self._first + np.arange(self.count + 1.0)) * tick_s

    def floor(self, instant: float) -> int:
        return math.floor(min(max(instant / self.tick_s - self._first + 1e-9, 0), self.count - 1))

    def ceil(self, instant: float) -> int:
        return math.ceil(min(max(instant / self.tick_s - self._first - 1e-9, 0), self.count))

    def raster(self, charger: Charger, blocks: Iterable[Block]) -> Floats:
        """[channel, tick]: the highest of the blocks."""
        ceiling = np.zeros((len(CHANNELS), self.count))
        for start, end, kw, phases in blocks:
            if end > self.now:
                part = ceiling[:, self.floor(start) : self.ceil(end)]
                level = abs(kw) * loading(charger, phases, discharge=kw < 0)
                np.maximum(part, level[:, None], out=part)
        return ceiling

    def total_kw(self, each: Sequence[Sequence[Block]]) -> Floats:
        """By tick: the highest of each connector's blocks, summed. Each must have some."""
        start, end, kw = np.array([block[:3] for blocks in each for block in blocks]).T
        first = np.floor(np.clip(start / self.tick_s - self._first + 1e-9, 0, self.count - 1))
        after = np.ceil(np.clip(end / self.tick_s - self._first - 1e-9, 0, self.count))
        tick = np.arange(self.count)
        levels = ((first[:, None] <= tick) & (tick < after[:, None])) * np.abs(kw)[:, None]
        sizes = np.array([len(blocks) for blocks in each])
        offsets = np.cumsum(sizes) - sizes
        highest = levels[offsets]
        for place in range(1, sizes.max()):
            np.maximum(highest, levels[offsets + np.minimum(place, sizes - 1)], out=highest)
        total: Floats = highest.sum(axis=0)
        return total


class Ceilings:
    def __init__(
        self,
        limits: Limits,
        outlets: Mapping[str, Outlet],
        ticks: Ticks,
        metered: Mapping[str, MeteredBase] | None = None,
    ) -> None:
        self.ticks = ticks
        self._limits = limits
        self.room = limits.room(ticks.edges, metered)
        """[node, channel, tick]"""
        self.room[:, :, -1] = limits.least
        self.slack = self.room.copy()
        self._outlets = {id: each for id, each in outlets.items() if limits.above(each.charger)}
        self._rasters: dict[str, Floats] = {}
        self._count_everyone()

    def _count_everyone(self) -> None:
        """Connectors that load the same nodes in the same way are summed in one go."""
        now, guard_s = self.ticks.now, self.ticks.tick_s
        alike: defaultdict[object, list[list[Block]]] = defaultdict(list)
        samples: dict[object, tuple[Charger, int | None, bool]] = {}
        for id, outlet in self._outlets.items():
            charger = outlet.charger
            blocks = [block for block in outlet.blocks(guard_s) if block.end > now]
            ways = {(block.phases, block.kw < 0) for block in blocks}
            if len(ways) == 1:
                way = ways.pop()
                alike[outlet.place, way].append(blocks)
                samples[outlet.place, way] = charger, *way
            elif ways:
                self.slack[self._limits.above(charger)] -= self._own(id)
        for kind, each in alike.items():
            charger, phases, discharge = samples[kind]
            if len(each) < _WORTH_SUMMING:
                load = sum(self.ticks.raster(charger, blocks) for blocks in each)
            else:
                per_kw = loading(charger, phases, discharge=discharge)
                load = np.outer(per_kw, self.ticks.total_kw(each))
            for node in self._limits.above(charger):
                self.slack[node] -= load

    def _own(self, id: str) -> Floats:
        if id not in self._rasters:
            outlet, ticks = self._outlets[id], self.ticks
            self._rasters[id] = ticks.raster(outlet.charger, outlet.blocks(ticks.tick_s))
        return self._rasters[id]

    def overloaded_nodes(self) -> set[int]:
        return set(np.flatnonzero((self.slack < -TOLERANCE).any(axis=(1, 2))).tolist())

    def overloaded_ticks(self, charger: Charger) -> Bools:
        """The ticks whose level would add to an overload above this charger."""
        nodes = self._limits.above(charger)
        over = (self.slack[nodes] < -TOLERANCE).any(axis=(0, 1))
        return np.convolve(over, [1, 1, 1], "same") > 0

    def permitted_kw(self, id: str, charger: Charger, per_kw: Floats) -> Floats:
        """The highest level in each tick with which the ceilings fit."""
        if id not in self._outlets:
            return np.full(self.ticks.count, np.inf)
        loaded = per_kw > 0
        room = (self._own(id) + self._slack_above(charger))[loaded]
        level = np.maximum(room / per_kw[loaded, None], 0.0).min(axis=0)
        # A level counts from one guard time before its tick until one after.
        padded = np.concatenate((level[:1], level, level[-1:]))
        return np.asarray(np.minimum(level, np.minimum(padded[:-2], padded[2:])))

    def fits(self, id: str, charger: Charger, blocks: Iterable[Block]) -> bool:
        """Whether the ceilings fit with these blocks, wherever those draw anything."""
        if id not in self._outlets:
            return True
        room = np.maximum(self._own(id) + self._slack_above(charger), 0.0)
        return bool((self.ticks.raster(charger, blocks) <= room + TOLERANCE).all())

    def add(self, id: str, charger: Charger, blocks: Iterable[Block]) -> None:
        if id in self._outlets:
            own = self._own(id)
            raised = self._rasters[id] = np.maximum(own, self.ticks.raster(charger, blocks))
            rise = raised - own
            for node in self._limits.above(charger):
                self.slack[node] -= rise

    def _slack_above(self, charger: Charger) -> Floats:
        nodes = self._limits.above(charger)
        slack: Floats = self.slack[nodes[0]] if len(nodes) == 1 else self.slack[nodes].min(axis=0)
        return slack
