"""Days of driving, and the scenarios that are drawn from them and from prices (9, 10)."""

from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, to_wall
from wattherd.forecasting.scenarios import centroids, cluster, draw_kde
from wattherd.planning.flex_battery import while_connected

_TRIPS = ((1.0, (7, 8, 9), 16.0), (0.3, (12, 13, 14), 8.0), (1.0, (17, 18, 19, 20), 18.0))
"""For the synthetic fleet: each trip's chance, its possible hours, and its mean km."""
_LOOKS_AN_HOUR = 4


@dataclass(frozen=True, eq=False)
class Day:
    """By hour."""

    price: Floats
    driving_mwh: Floats
    available: Floats
    """The share of the fleet that is plugged in: in the paper, 0 or 1 (8)."""


@dataclass(frozen=True, eq=False)
class Driving:
    """By day and hour."""

    mwh: Floats
    available: Floats

    @classmethod
    def synthetic(
        cls, days: int, cars: int, km_per_kwh: float, rng: np.random.Generator
    ) -> "Driving":
        """As in the paper, all cars drive at the same hours, and are unavailable meanwhile."""
        km = np.zeros((days, 24))
        for chance, hours, mean_km in _TRIPS:
            made = rng.random(days) < chance
            km[np.arange(days), rng.choice(hours, days)] = made * rng.gamma(16, mean_km / 16, days)
        return cls(km / km_per_kwh * cars / 1000, (km == 0).astype(float))

    @classmethod
    def observed(cls, sessions: Sessions, timezone: str) -> tuple["Driving", int]:
        """From the day of the first arrival. A session's energy leaves with its car.

        Also gives the most cars plugged in at once.
        """
        start, end = (to_wall(t, timezone) for t in (sessions.arrival, sessions.departure))
        first = start.min() // DAY * DAY
        days = int((start.max() - first) // DAY) + 1
        looks = first + (np.arange(days * 24 * _LOOKS_AN_HOUR) + 0.5) * HOUR / _LOOKS_AN_HOUR
        plugged = while_connected(start, end, 1.0, looks)
        cars = max(int(plugged.max()), 1)
        hour = np.maximum((end - first) // HOUR, 0).astype(np.int64)
        mwh = np.bincount(hour, sessions.energy_kwh / 1000, days * 24)[: days * 24]
        available = plugged.reshape(days, 24, -1).mean(axis=2) / cars
        return cls(mwh.astype(float).reshape(days, 24), available), cars

    def take(self, days: Ints | slice) -> "Driving":
        return Driving(self.mwh[days], self.available[days])

    def drawn(self, count: int, rng: np.random.Generator) -> "Driving":
        """A kernel smears driving over all hours, so a draw takes the nearest real day's hours."""
        draws = draw_kde(self.mwh, np.ones(len(self.mwh)), count, rng)
        nearest = self.take(np.argmin((self.mwh**2).sum(axis=1) - 2 * draws @ self.mwh.T, axis=1))
        totals = self.mwh.sum(axis=1)
        wanted, had = (
            np.clip(draws.sum(axis=1), totals.min(), totals.max()),
            nearest.mwh.sum(axis=1),
        )
        scale = np.divide(wanted, had, out=np.zeros(count), where=had > 0)
        return Driving(nearest.mwh * scale[:, None], nearest.available)


def reduce(
    prices: Floats, driving: Driving, count: int, rng: np.random.Generator
) -> tuple[list[Day], Floats]:
    """Joint scenarios with their shares: each cluster's mean prices and most central driving."""
    blocks = [block - block.mean(axis=0) for block in (prices, driving.mwh)]
    features = np.hstack([block / (block.std() or 1.0) for block in blocks])
    labels = cluster(features, count, rng)
    centres, shares = centroids(features, labels)
    distance = ((features - centres[labels]) ** 2).sum(axis=1)
    central = [np.argmin(np.where(labels == k, distance, np.inf)) for k in range(len(shares))]
    means = centroids(prices, labels)[0]
    days = zip(means, driving.mwh[central], driving.available[central], strict=True)
    return [Day(*day) for day in days], shares
