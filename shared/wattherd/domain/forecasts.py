"""Forecasts of prices and of arriving cars: weighted scenarios, and quantiles."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints, Texts
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import Slots

HISTORY_DAYS = 400
"""How long finished sessions are kept to learn from."""

QUANTILES = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
"""The levels of every forecast's quantiles."""

_FEWEST_EXPECTED_CARS = 150


@dataclass(frozen=True, eq=False)
class PastSessions(Sessions):
    """Sessions to learn from. `energy_kwh` is what was delivered."""

    left_short: Floats
    """1 where the car would have taken more; NaN for a session that was not watched live."""

    @classmethod
    def like(cls, sessions: Sessions) -> "PastSessions":
        return cls(**{"left_short": np.full(len(sessions), np.nan), **vars(sessions)})

    def take(self, rows: Bools | Ints | slice) -> "PastSessions":
        return PastSessions(**vars(super().take(rows)))


@dataclass(frozen=True, eq=False)
class ExpectedCars(Sessions):
    """Cars of a scenario, each drawn from a past session."""

    share: Floats
    """How much of a real car the row is. Its energies and its power are scaled by this."""


@dataclass(frozen=True, eq=False)
class PriceForecast:
    """Prices per MWh over whole market days."""

    slots: Slots
    scenarios: Floats
    """Scenario × slot."""
    weights: Floats
    """Each scenario's probability."""
    quantiles: Floats
    """Level of `QUANTILES` × slot."""
    published: Bools
    """The slots whose price was already known. There, all scenarios and quantiles hold it."""
    method: str
    currency: str = "EUR"

    @property
    def mean(self) -> Prices:
        edges = self.slots.edges
        return Prices(edges[:-1], edges[1:], self.weights @ self.scenarios, self.currency)

    def quantile(self, level: float) -> Floats:
        row: Floats = self.quantiles[QUANTILES.index(level)]
        return row

    def scenarios_on(self, slots: Slots) -> Floats:
        """Scenario × slot on other slots; NaN where the forecast does not reach."""
        return np.array([Prices.on(self.slots, row).mean_on(slots) for row in self.scenarios])


@dataclass(frozen=True, eq=False)
class FleetForecast:
    """The cars that will plug in over some local days. Their stays may run past the last."""

    day_edges: Floats
    """The start of each day, and the end of the last."""
    scenarios: tuple[Sessions, ...]
    """Each holds all the days' cars, with `site` (the charger's node) and `max_kw`."""
    weights: Floats
    """Each scenario's probability."""
    daily_kwh: Floats
    """Level of `QUANTILES` × day: the energy of the cars that arrive on that day."""
    method: str

    @property
    def start(self) -> float:
        return float(self.day_edges[0])

    @property
    def end(self) -> float:
        return float(self.day_edges[-1])

    def quantile(self, level: float) -> Floats:
        row: Floats = self.daily_kwh[QUANTILES.index(level)]
        return row

    def scenarios_after(self, instant: float, until: float = np.inf) -> tuple[Sessions, ...]:
        """Each scenario's cars that arrive after `instant` and before `until`."""
        return tuple(cars.take(_arrives(cars, instant, until)) for cars in self.scenarios)

    def expected_kwh(self, instant: float = -np.inf, until: float = np.inf) -> float:
        """The expected energy of the cars that arrive after `instant` and before `until`."""
        cars, _ = self._pooled
        return float(cars.energy_kwh[_arrives(cars, instant, until)].sum())

    def expected_after(self, instant: float, until: float = np.inf) -> Sessions:
        """One set of the cars still to come, whose energy is the expectation, for a re-plan.

        It is an even draw from all scenarios, about as large as one of them. A row may stand for
        a share of a car: its energy and its power are then scaled alike.
        """
        cars = self._thinned.take(_arrives(self._thinned, instant, until))
        if not cars.energy_kwh.any():
            pooled, _ = self._pooled
            return pooled.take(_arrives(pooled, instant, until))
        return _scaled(cars, self.expected_kwh(instant, until) / cars.energy_kwh.sum())

    @cached_property
    def _pooled(self) -> tuple[Sessions, Floats]:
        """All scenarios' cars by arrival, each scaled by its probability; and that probability."""
        cars = Sessions.join(self.scenarios)
        chance = np.repeat(self.weights, [len(scenario) for scenario in self.scenarios])
        order = np.argsort(cars.arrival, kind="stable")
        return _scaled(cars.take(order), chance[order]), chance[order]

    @cached_property
    def _thinned(self) -> Sessions:
        cars, chance = self._pooled
        count = max(_FEWEST_EXPECTED_CARS, round(chance.sum()))
        if len(cars) <= count:
            return cars
        share = chance.sum() / count
        picks = np.searchsorted(np.cumsum(chance), (np.arange(count) + 0.5) * share)
        rows, times = np.unique(picks, return_counts=True)
        return _scaled(cars.take(rows), times * share / chance[rows])


def expected_ids(count: int) -> Texts:
    """Ids for forecast cars, unlike any real session's."""
    return np.array([f"expected-{number}" for number in range(count)], dtype=object)


def _arrives(cars: Sessions, after: float, before: float) -> Bools:
    return (cars.arrival > after) & (cars.arrival < before)


def _scaled(cars: Sessions, factor: float | Floats) -> Sessions:
    return replace(cars, energy_kwh=cars.energy_kwh * factor, max_kw=cars.max_kw * factor)


class Made(NamedTuple):
    at: float
    inputs: str
    """The forecaster's note of what went in, to tell whether anything has changed."""
