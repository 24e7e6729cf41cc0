"""How good a forecast was, beside a naive one. The service, the command and the backtest agree."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Literal

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.forecasts import QUANTILES, PriceForecast
from wattherd.domain.needs import NeedDefaults
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, Slots
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.habits import Habits, driver_key

_LEVELS = np.array(QUANTILES)
_LOW, _MEDIAN, _HIGH = (QUANTILES.index(level) for level in (0.1, 0.5, 0.9))


@dataclass(frozen=True)
class Score:
    """Sums over outcomes, so that scores add up."""

    count: int = 0
    error: float = 0.0
    """Absolute, of the median."""
    naive_error: float = 0.0
    covered: int = 0
    """Outcomes from the 10% to the 90% quantile."""
    pinball: float = 0.0
    """The quantile loss, averaged over `QUANTILES`."""

    @classmethod
    def of(cls, actual: Floats, quantiles: Floats, naive: Floats) -> "Score":
        """`quantiles` is level × outcome. Outcomes with a NaN anywhere are left out."""
        known = ~np.isnan(actual + naive + quantiles.sum(axis=0))
        misses, naive_misses = (actual - quantiles)[:, known], (actual - naive)[known]
        return cls(
            int(known.sum()),
            float(np.abs(misses[_MEDIAN]).sum()),
            float(np.abs(naive_misses).sum()),
            int(((misses[_LOW] >= -1e-9) & (misses[_HIGH] <= 1e-9)).sum()),
            float((misses * (_LEVELS[:, None] - (misses < 0))).mean(axis=0).sum()),
        )

    def __add__(self, other: "Score") -> "Score":
        return Score(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def summary(self) -> dict[str, float | None]:
        """The means, which are None with no outcomes."""
        sums = {
            "mae": self.error,
            "naive_mae": self.naive_error,
            "coverage_80": self.covered,
            "pinball_loss": self.pinball,
        }
        means = {name: total / self.count if self.count else None for name, total in sums.items()}
        return {"count": self.count, **means}


def score_prices(forecast: PriceForecast, actual: Prices) -> Score:
    """The slots that were not yet published. Naive: the price 24 hours earlier."""
    slots = forecast.slots
    naive = actual.mean_on(Slots(slots.start - DAY, slots.step_s, slots.count))
    outcome = np.where(forecast.published, np.nan, actual.mean_on(slots))
    return Score.of(outcome, forecast.quantiles, naive)


def arriving_kwh(sessions: Sessions, day: int, calendar: Calendar) -> float:
    start, end = calendar.edges(day, 1)
    return float(sessions.energy_kwh[(sessions.arrival >= start) & (sessions.arrival < end)].sum())


def score_daily_kwh(quantiles: Floats, day: int, actual: Sessions, calendar: Calendar) -> Score:
    """The energy of one day's arrivals. Naive: the same weekday a week before."""
    kwh, week_ago_kwh = np.array([[arriving_kwh(actual, day - n, calendar)] for n in (0, 7)])
    return Score.of(kwh, quantiles[:, None], week_ago_kwh)


def score_habits(habits: Habits, later: Sessions, defaults: NeedDefaults) -> tuple[Score, Score]:
    """The stays in hours and the energies, as seen at plug-in. Naive: the driver's last session."""
    stays, energies, naive = [], [], []
    for arrival, user, station, site in zip(
        later.arrival, later.user, later.station, later.site, strict=True
    ):
        driver = driver_key(user, station)
        expected = habits.forecast(arrival, driver, site, defaults)
        stays.append((expected.departure.quantiles(_LEVELS) - arrival) / HOUR)
        energies.append(expected.energy_kwh.quantiles(_LEVELS))
        naive.append(habits.last_session(driver) or (defaults.stay_hours, defaults.energy_kwh))
    if not naive:
        return Score(), Score()
    last_hours, last_kwh = np.array(naive).T
    return (
        Score.of(later.stay_hours, np.array(stays).T, last_hours),
        Score.of(later.energy_kwh, np.array(energies).T, last_kwh),
    )


ScoreKind = Literal["price", "fleet", "departure", "energy"]
OnScore = Callable[[str, ScoreKind, Score], None]
"""Hears how a portfolio's forecast has fared."""
