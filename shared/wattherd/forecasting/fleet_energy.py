"""The energy that a fleet's arrivals will ask for each day: a level, its growth, and weekdays."""

from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.forecasting.calendar import Calendar, recency
from wattherd.forecasting.scenarios import draw_kde

_LEVEL_HALF_LIFE_DAYS = 3.0
_SLOW_HALF_LIFE_DAYS = 21.0
_SLOW_SHARE = 0.3
_GROWTH_DAMPING = 0.7
_WEEKDAY_HALF_LIFE_DAYS = 56.0
_ERROR_HALF_LIFE_DAYS = 28.0
_HOLIDAY_WEIGHT = 0.3
_SHARED_SPREAD = 0.15
_WIDENING = 1.1
_WARM_UP_DAYS = 3
_PRIOR_ERRORS = np.array([-1.6, -0.8, -0.25, 0.25, 0.8, 1.6])
_PRIOR_ERROR_WEIGHT = 0.4


@dataclass(frozen=True, eq=False)
class DailyEnergy:
    """Consecutive past days, by day of arrival."""

    days: Ints
    kwh: Floats
    trust: Floats
    """1 for a day that is wholly known, down to 0 for one that says nothing."""
    lump_kwh: float
    """Sessions' mean square energy over their mean: a day's sampling variance per kWh."""


def draw_daily_kwh(
    past: DailyEnergy, days: Ints, calendar: Calendar, count: int, rng: np.random.Generator
) -> Floats:
    """Draw × day: the expectation, plus a kernel density of this model's own past errors."""
    every_day = np.r_[past.days, days]
    kinds, holiday = calendar.kind(every_day), calendar.is_holiday(every_day)
    size = len(past.days)
    trust = past.trust * np.where(holiday[:size], _HOLIDAY_WEIGHT, 1.0)
    factor = _day_factors(past, trust, kinds, holiday)
    level, growth = _level_and_growth(past, factor[:size], trust)

    def expect(origin: Ints, lead: int, target: Ints) -> Floats:
        return level[origin] * np.exp(growth[origin] * min(lead, 7)) * factor[target]

    def spread(kwh: Floats) -> Floats:
        return np.sqrt(past.lump_kwh * (kwh + past.lump_kwh / 10) + (_SHARED_SPREAD * kwh) ** 2)

    draws = np.empty((count, len(days)))
    for column, day in enumerate(days):
        lead = max(1, int(day - past.days[-1]))
        mean = expect(np.array([size - 1]), lead, np.array([size + column]))
        targets = np.arange(_WARM_UP_DAYS + lead, size)
        expected = expect(targets - lead, lead, targets)
        errors = np.r_[(past.kwh[targets] - expected) / spread(expected), _PRIOR_ERRORS]
        weights = np.r_[
            past.trust[targets] * recency(size - 1 - targets, _ERROR_HALF_LIFE_DAYS),
            np.full(len(_PRIOR_ERRORS), _PRIOR_ERROR_WEIGHT),
        ]
        noise = draw_kde(errors[:, None], weights, count, rng)[:, 0]
        kwh = np.maximum(0, mean + (noise - noise.mean()) * spread(mean) * _WIDENING)
        draws[:, column] = kwh * mean / max(kwh.mean(), 1e-9)
    return draws


def _day_factors(past: DailyEnergy, trust: Floats, kinds: Ints, holiday: Bools) -> Floats:
    """Each day's energy as a multiple of the level, for the past days and those that follow."""
    size = len(past.days)
    near = np.abs(past.days[:, None] - past.days) <= 7
    usual = near @ (trust * past.kwh) / np.maximum(near @ trust, 1e-9)
    weights = past.trust * recency(past.days[-1] - past.days, _WEEKDAY_HALF_LIFE_DAYS)
    # The prior weighs as much as a few sessions, so a large fleet soon outgrows it.
    prior_kwh = 5 * past.lump_kwh

    def ratios(groups: Ints, expected: Floats, rows: Bools, count: int) -> Floats:
        seen = np.bincount(groups[:size], weights * rows * past.kwh, count)
        due = np.bincount(groups[:size], weights * rows * expected, count)
        return np.asarray((seen + prior_kwh) / (due + prior_kwh))

    ordinary = ~holiday[:size]
    weekend = (kinds >= 5).astype(np.int64)
    factor = ratios(weekend, usual, ordinary, 2)[weekend]
    factor *= ratios(kinds, usual * factor[:size], ordinary, 7)[kinds]
    on_holidays = ratios(holiday.astype(np.int64), usual * factor[:size], ~ordinary, 2)[1]
    return np.where(holiday, factor * on_holidays, factor)


def _level_and_growth(past: DailyEnergy, factor: Floats, trust: Floats) -> tuple[Floats, Floats]:
    """As they looked at the end of each day. Growth is logarithmic, per day, and damped."""
    kwh, lump_kwh, age = past.kwh, past.lump_kwh, np.arange(len(past.kwh))

    def smooth(half_life_days: float) -> tuple[Floats, Floats]:
        decay = recency(age, half_life_days)
        due = np.maximum(np.convolve(trust * factor, decay)[: len(kwh)], 1e-12)
        mean_age = np.convolve(trust * factor, decay * age)[: len(kwh)] / due
        return np.convolve(trust * kwh, decay)[: len(kwh)] / due, mean_age

    (fast, fast_age), (slow, slow_age) = smooth(_LEVEL_HALF_LIFE_DAYS), smooth(_SLOW_HALF_LIFE_DAYS)
    # The slow mean describes an earlier time than the fast one, so their ratio is a growth rate.
    offset = 3 * lump_kwh / _LEVEL_HALF_LIFE_DAYS
    rate = np.log((fast + offset) / (slow + offset)) / np.maximum(slow_age - fast_age, 7.0)
    growth = _GROWTH_DAMPING * np.clip(rate, -0.05, 0.05)
    level = fast * (1 - _SLOW_SHARE) + slow * _SLOW_SHARE
    age_days = fast_age * (1 - _SLOW_SHARE) + slow_age * _SLOW_SHARE
    return level * np.exp(growth * np.minimum(age_days, 21)), growth
