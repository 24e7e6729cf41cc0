"""A value per interval: prices, load, positions."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from wattherd.domain.arrays import Floats
from wattherd.domain.time import Slots


@dataclass(frozen=True, eq=False)
class Series:
    """Sorted intervals that do not overlap. They may differ in length and leave gaps."""

    start: Floats
    end: Floats
    value: Floats

    @classmethod
    def on(cls, slots: Slots, values: ArrayLike) -> Self:
        """A series with one value a slot. NaN values become gaps."""
        value = np.broadcast_to(np.asarray(values, dtype=np.float64), slots.count)
        known = ~np.isnan(value)
        return cls(slots.edges[:-1][known], slots.edges[1:][known], value[known])

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0), np.empty(0), np.empty(0))

    def __len__(self) -> int:
        return len(self.value)

    def between(self, start: float, end: float) -> Self:
        """The intervals that overlap `start` to `end`, uncut."""
        part = slice(np.searchsorted(self.end, start, "right"), np.searchsorted(self.start, end))
        return replace(self, start=self.start[part], end=self.end[part], value=self.value[part])

    def gaps(
        self, start: float | None = None, end: float | None = None
    ) -> list[tuple[float, float]]:
        """The stretches with no value from `start` to `end`; by default, the inner ones."""
        if not len(self):
            return [] if start is None or end is None or end <= start else [(start, end)]
        start = float(self.start[0]) if start is None else start
        end = float(self.end[-1]) if end is None else end
        part = self.between(start, end)
        opens, closes = np.r_[start, part.end], np.r_[part.start, end]
        empty = opens < closes
        return list(zip(opens[empty].tolist(), closes[empty].tolist(), strict=True))

    def next_gaps(self, instants: Floats) -> Floats:
        """For each instant, the first one from then on that has no value."""
        gaps = np.array(self.gaps(-np.inf, np.inf))
        opens: Floats = gaps[np.searchsorted(gaps[:, 1], instants, "right"), 0]
        return np.maximum(opens, instants)

    def overlaid(self, newer: "Series") -> Self:
        """With `newer`'s intervals in place of all those that they overlap."""
        if not len(newer):
            return self
        after = np.minimum(np.searchsorted(newer.end, self.start, "right"), len(newer) - 1)
        kept = (newer.start[after] >= self.end) | (newer.end[after] <= self.start)
        start = np.r_[self.start[kept], newer.start]
        end, value = np.r_[self.end[kept], newer.end], np.r_[self.value[kept], newer.value]
        order = np.argsort(start, kind="stable")
        return replace(self, start=start[order], end=end[order], value=value[order])

    def mean_on(self, slots: Slots) -> Floats:
        """Each slot's time-weighted mean; NaN for a slot that is not wholly covered."""
        part = self.between(slots.start, slots.end)
        if not len(part):
            return np.full(slots.count, np.nan)
        edges = slots.edges
        cuts = np.union1d(edges, np.clip(np.r_[part.start, part.end], slots.start, slots.end))
        source = np.searchsorted(part.start, cuts[:-1], "right") - 1
        covered = (source >= 0) & (cuts[:-1] < part.end[source])
        shares = np.where(covered, part.value[source], np.nan) * (np.diff(cuts) / slots.step_s)
        return np.add.reduceat(shares, np.searchsorted(cuts, edges[:-1]))


@dataclass(frozen=True, eq=False)
class Prices(Series):
    """Prices per MWh."""

    currency: str = "EUR"
