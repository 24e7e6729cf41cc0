"""Time in ticks, and ceilings drawn on them."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from math import inf

import numpy as np

from wattherd.control.connector_state import Block
from wattherd.control.limits import CHANNELS, loading
from wattherd.domain.arrays import Floats
from wattherd.domain.grid import Charger

Steps = tuple[float, ...]
"""Pairs, laid end to end, of a tick since 1970 and the kW by which a ceiling rises there."""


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
        self._last_s = (self._first + self.count - 1) * tick_s
        self.edges = (self._first + np.arange(self.count + 1.0)) * tick_s

    def floor(self, instant: float) -> int:
        place = instant / self.tick_s - self._first + 1e-9
        return 0 if place < 0 else int(place) if place < self.count else self.count - 1

    def ceil(self, instant: float) -> int:
        place = instant / self.tick_s - self._first - 1e-9
        return 0 if place < 0 else math.ceil(place) if place < self.count else self.count

    def raster(self, charger: Charger, blocks: Iterable[Block]) -> Floats:
        """[channel, tick]: the highest of the blocks."""
        by_way: dict[tuple[int | None, bool], Floats] = {}
        for start, end, kw, phases in sorted(blocks, key=_size):
            if end > self.now:
                if (way := (phases, kw < 0)) not in by_way:
                    by_way[way] = np.zeros(self.count)
                by_way[way][self.floor(start) : self.ceil(end)] = abs(kw)
        ceiling = None
        for (phases, discharge), levels in by_way.items():
            load = loading(charger, phases, discharge=discharge)[:, None] * levels
            ceiling = load if ceiling is None else np.maximum(ceiling, load)
        return np.zeros((len(CHANNELS), self.count)) if ceiling is None else ceiling

    def steps(self, blocks: Iterable[Block]) -> Steps:
        """The highest of the blocks, in a form that stays true as time passes."""
        spans = [
            (self.floor(start), inf if end > self._last_s else self.ceil(end), abs(kw))
            for start, end, kw, _ in sorted(blocks, key=_size, reverse=True)
        ]
        steps: list[float] = []
        before_kw = 0.0
        for tick in sorted({edge for span in spans for edge in span[:2]} - {inf}):
            level_kw = 0.0
            for first, after, kw in spans:
                if first <= tick < after:
                    level_kw = kw
                    break
            if level_kw != before_kw:
                steps += self._first + tick, level_kw - before_kw
                before_kw = level_kw
        return tuple(steps)

    def totals_kw(self, groups: Sequence[Sequence[Steps]]) -> Floats:
        """[group, tick]: the sum of each group's ceilings."""
        flat = [list(chain.from_iterable(group)) for group in groups]
        tick, rise_kw = np.fromiter(chain.from_iterable(flat), float).reshape(-1, 2).T
        group = np.repeat(np.arange(len(groups)), [len(each) // 2 for each in flat])
        tick = np.maximum(tick - self._first, 0).astype(np.int64)
        # The last tick holds whatever begins after it, and does not see it end.
        rise_kw = np.where(tick < self.count, rise_kw, np.maximum(rise_kw, 0.0))
        place = group * self.count + np.minimum(tick, self.count - 1)
        rises = np.bincount(place, rise_kw, len(groups) * self.count)
        return rises.reshape(-1, self.count).cumsum(axis=1, dtype=float)


def _size(block: Block) -> float:
    return abs(block.kw)
