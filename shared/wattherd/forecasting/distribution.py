"""The distribution of one uncertain number, such as a departure or an energy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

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
