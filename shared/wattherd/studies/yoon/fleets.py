"""Fleets to integrate over and to sample from. Times are hours since the first midnight."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import local_hours
from wattherd.planning.flex_battery import (
    Capacity,
    capacity,
    while_connected,
    with_assumed_batteries,
)
from wattherd.studies.own import day_count
from wattherd.studies.parameters import Yoon
from wattherd.studies.yoon import printed

HOURS = printed.FIRST_HOUR + np.arange(24.0)
LONGEST_STAY_H = 72.0


@dataclass(frozen=True, eq=False)
class YoonStays:
    arrival_h: Floats
    stay_h: Floats
    max_kw: Floats
    battery_kwh: Floats
    stored_kwh: Floats
    need_kwh: Floats

    def take(self, rows: Ints) -> "YoonStays":
        return YoonStays(*(column[rows] for column in vars(self).values()))

    def figures(self) -> Floats:
        """Each car's charge and discharge capacity, and 1 if its stay is too short."""
        cars = capacity(self.stay_h, self.max_kw, self.battery_kwh, self.stored_kwh, self.need_kwh)
        too_short = self.stay_h * self.max_kw < self.need_kwh
        return np.array([cars.charge_kwh, cars.discharge_kwh, too_short])

    def curves(self, weight: float, days: int) -> "Curves":
        weights = np.full(len(self.stay_h), weight)
        return Curves.of(self.arrival_h, self.stay_h, weights, self.figures(), days)


@dataclass(frozen=True, eq=False)
class Curves:
    """A fleet's expected equivalent battery at each of `HOURS` (5 to 8)."""

    connected: Floats
    joint: Capacity
    """The exact expectation."""
    per_car: Floats
    """Mean charge and discharge capacity, and the share of stays that are too short."""

    @classmethod
    def of(
        cls, arrival_h: Floats, stay_h: Floats, weight: Floats, figures: Floats, days: int = 1
    ) -> "Curves":
        """The hours of this many `days` are folded onto the first."""
        hours, departure_h = HOURS[0] + np.arange(24 * days), arrival_h + stay_h

        def summed(by_car: Floats) -> Floats:
            by_hour = while_connected(arrival_h, departure_h, by_car, hours)
            return np.asarray(by_hour.reshape(days, 24).sum(axis=0))

        joint = Capacity(summed(weight * figures[0]), summed(weight * figures[1]))
        return cls(summed(weight), joint, figures @ weight / (weight.sum() or 1.0))

    @property
    def product(self) -> Capacity:
        """As printed: it overlooks that the cars which stay longest also have the most to give."""
        return Capacity(self.per_car[0] * self.connected, self.per_car[1] * self.connected)


class YoonFleet(Protocol):
    days: ClassVar[int]
    """For how many days, from the first noon, a car that is still there counts."""

    def integrate(self, deviation_h: float) -> Curves: ...

    def sample(self, deviation_h: float, rng: np.random.Generator) -> YoonStays:
        """One day. The same `rng` gives the same cars at any deviation of their stays."""


def _truncated(uniform: Floats, mean: float, deviation: float, low: float, high: float) -> Floats:
    below, above = ndtr((np.array([low, high]) - mean) / deviation)
    drawn: Floats = mean + deviation * ndtri(below + uniform * (above - below))
    return drawn.clip(low, high)


def _nodes(low: float, high: float, panels: int) -> tuple[Floats, Floats]:
    """Gauss–Legendre points and weights, in panels, since the integrand has kinks."""
    points, weights = np.polynomial.legendre.leggauss(6)
    places = (np.arange(panels)[:, None] + (points + 1) / 2).ravel() / panels
    return low + (high - low) * places, np.tile(weights, panels)


def _normal(points: Floats, weights: Floats, mean: float, deviation: float) -> Floats:
    density = weights * np.exp(-0.5 * ((points - mean) / deviation) ** 2)
    return np.asarray(density / density.sum())


@dataclass(frozen=True)
class PaperFleet:
    """Tables 2 to 4."""

    days: ClassVar[int] = 1
    given: Yoon

    def _stays(self, arrival_h: Floats, stay_h: Floats, soc: Floats, target: Floats) -> YoonStays:
        size = self.given.battery_kwh
        columns = (arrival_h, stay_h, self.given.car_kw, size, size * soc, size * (target - soc))
        return YoonStays(*np.broadcast_arrays(*columns))

    @cached_property
    def _by_stay(self) -> tuple[Floats, Floats, Floats]:
        """Stays with their weights, and each one's figures, integrated over both charges."""
        low, high = printed.STAY_BOUNDS_H
        # A panel an hour, so that no panel straddles the instant at which a car counts as gone.
        stay_h, weights = _nodes(low, high, high - low)
        charges = []
        for (mean, deviation, *bounds), panels in (
            (printed.INITIAL_SOC, 14),
            (printed.TARGET_SOC, 5),
        ):
            points, widths = _nodes(bounds[0], bounds[1], panels)
            charges.append((points, _normal(points, widths, mean, deviation)))
        (soc, soc_weights), (target, target_weights) = charges
        stays = self._stays(np.zeros(1), stay_h[:, None, None], soc[:, None], target)
        return stay_h, weights, stays.figures() @ target_weights @ soc_weights

    def integrate(self, deviation_h: float) -> Curves:
        stay_h, widths, figures = self._by_stay
        hours, means = np.array(list(printed.ARRIVALS.items()), float).T
        chances = _normal(stay_h, widths, self.given.stay_hours, deviation_h)
        return Curves.of(
            np.repeat(hours, len(stay_h)),
            np.tile(stay_h, len(hours)),
            np.outer(means * self.given.fleet_scale, chances).ravel(),
            np.tile(figures, len(hours)),
        )

    def sample(self, deviation_h: float, rng: np.random.Generator) -> YoonStays:
        hours, means = np.array(list(printed.ARRIVALS.items()), float).T
        arrival_h = np.repeat(hours, rng.poisson(means * self.given.fleet_scale))
        stay, soc, target = rng.random((3, len(arrival_h)))
        return self._stays(
            arrival_h,
            _truncated(stay, self.given.stay_hours, deviation_h, *printed.STAY_BOUNDS_H),
            _truncated(soc, *printed.INITIAL_SOC),
            _truncated(target, *printed.TARGET_SOC),
        )


@dataclass(frozen=True, eq=False)
class ObservedFleet:
    """Real sessions, folded onto one day from noon, which repeats."""

    days: ClassVar[int] = 1 + int(LONGEST_STAY_H) // 24
    stays: YoonStays
    weight: float
    """What each session counts for in one day."""

    @classmethod
    def of(cls, given: Yoon, sessions: Sessions, timezone: str) -> "ObservedFleet":
        size_kwh, stored_kwh, _ = with_assumed_batteries(
            sessions.battery_kwh, sessions.arrival_soc, sessions.energy_kwh, given.battery_kwh
        )
        stays = YoonStays(
            (local_hours(sessions.arrival, timezone) - HOURS[0]) % 24 + HOURS[0],
            np.minimum(sessions.stay_hours, LONGEST_STAY_H),
            sessions.with_power(given.car_kw).max_kw,
            size_kwh,
            stored_kwh,
            np.minimum(sessions.energy_kwh, size_kwh - stored_kwh),
        )
        return cls(stays, given.fleet_scale / day_count(sessions, timezone))

    @property
    def deviation_h(self) -> float:
        return float(self.stays.stay_h.std())

    def _spread(self, deviation_h: float) -> YoonStays:
        """With the stays drawn towards their mean, or pushed from it."""
        stay_h, factor = self.stays.stay_h, deviation_h / (self.deviation_h or 1.0)
        moved_h = stay_h.mean() + (stay_h - stay_h.mean()) * factor
        return replace(self.stays, stay_h=np.clip(moved_h, 0.0, LONGEST_STAY_H))

    def integrate(self, deviation_h: float) -> Curves:
        return self._spread(deviation_h).curves(self.weight, self.days)

    def sample(self, deviation_h: float, rng: np.random.Generator) -> YoonStays:
        count = len(self.stays.stay_h)
        rows = rng.integers(count, size=rng.poisson(count * self.weight))
        return self._spread(deviation_h).take(rows)
