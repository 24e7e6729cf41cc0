"""The distribution of a departure or an energy, and of the two together."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wattherd.domain.arrays import Floats


@dataclass(frozen=True, eq=False)
class Distribution:
    """Held as its cumulative hazard, −log P(X > x), in which conditioning is a subtraction."""

    points: Floats
    hazard: Floats
    """At each point, rising from 0. It is linear between them."""

    @classmethod
    def of(cls, edges: Floats, mass: Floats, tail: float) -> "Distribution":
        """From the mass between `edges`. A last, extra mass lies beyond, with a mean of `tail`."""
        above = np.cumsum(mass[::-1])[::-1]
        hazard = np.log(above[0] / above)
        far = 1e6
        return cls(np.append(edges, edges[-1] + far * tail), np.append(hazard, hazard[-1] + far))

    @classmethod
    def exactly(cls, value: float) -> "Distribution":
        return cls(np.array([value, value + 1e-3]), np.array([0.0, 1e3]))

    def above(self, values: ArrayLike) -> Floats:
        """The chance of exceeding each value."""
        return np.exp(-np.interp(np.asarray(values, np.float64), self.points, self.hazard))

    def quantiles(self, levels: Floats) -> Floats:
        return np.interp(-np.log1p(-levels), self.hazard, self.points)

    def quantile(self, level: float) -> float:
        return float(self.quantiles(np.array([level]))[0])

    def given_above(self, value: float) -> "Distribution":
        """Knowing that it exceeds `value`."""
        if value <= self.points[0]:
            return self
        if value >= self.points[-1]:
            return self.exactly(value)
        later = np.searchsorted(self.points, value, "right")
        hazard = self.hazard[later:] - np.interp(value, self.points, self.hazard)
        return Distribution(np.append(value, self.points[later:]), np.append(0.0, hazard))


@dataclass(frozen=True, eq=False)
class Joint:
    """A session's need and departure together: short stays need little, and large needs stay."""

    kwh: Floats
    instants: Floats
    table: NDArray[np.floating]
    """The chance of needing more than each of `kwh` and staying past each of `instants`."""

    def above(self, kwh: Floats, instants: Floats) -> Floats:
        """The same at other points: energy × instant."""
        return _between(_between(self.table, self.kwh, kwh).T, self.instants, instants).T

    def needing(self, kwh: float) -> "Joint":
        """Knowing the need. The departure is that of the sessions that need about as much."""
        enough, far_more = self.above(np.array([kwh / 1.5, kwh * 1.5]), self.instants)
        # The small addition is for a need beyond any that was seen.
        stays = enough - far_more + 1e-3 * self.table[0]
        return Joint(np.array([kwh, kwh + 1e-3]), self.instants, np.outer([1, 0], stays / stays[0]))


def _between(rows: NDArray[np.floating], points: Floats, wanted: Floats) -> Floats:
    """Rows for `wanted`, linear between the rows for `points`."""
    place = np.interp(wanted, points, np.arange(len(points)))
    below = np.minimum(place.astype(np.int64), len(points) - 2)
    part = (place - below)[:, None]
    return np.asarray(rows[below] * (1 - part) + rows[below + 1] * part)
