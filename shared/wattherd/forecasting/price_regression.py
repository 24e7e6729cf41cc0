"""Prices by ridge regression on recent days.

Each day ahead has its own model of all 24 hours, fitted on asinh-scaled prices so that spikes do
not dominate. Its inputs are the last known day, the usual shape and level, and the kind of day.
"""

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.forecasting.calendar import SUNDAY, Calendar, recency
from wattherd.forecasting.days import DayTable, hourly

_FEWEST_EXAMPLES = 14
_LONGEST_LEAD_DAYS = 10
_SCALE_WINDOWS_DAYS = (28, 70, 364)
"""One model is fitted for each of these views of what a usual price is, and they are averaged."""
_FIT_HALF_LIFE_DAYS = 120.0
_SHRINKAGE = 40.0
_CALENDAR_SHRINKAGE = 0.3
_EVENING_EMPHASIS = 3.0
_ERROR_DAYS = 180


def can_regress(table: DayTable, days: list[int]) -> bool:
    leads = np.array(days) - table.days[-1]
    in_reach = leads.min() >= 1 and leads.max() <= _LONGEST_LEAD_DAYS
    return bool(in_reach and len(_origins(table.known, leads)) >= _FEWEST_EXAMPLES)


def draw_by_regression(table: DayTable, days: list[int], calendar: Calendar) -> Floats:
    """Draw × day × quarter-hour: the forecast, plus each recent day's whole path of errors.

    The errors are left-one-out, and rescaled from the volatility of their time to today's.
    """
    leads = np.array(days) - table.days[-1]
    last_known = np.maximum.accumulate(np.where(table.known, np.arange(len(table)), 0))
    quarters = table.values[last_known]
    hours = hourly(quarters)
    kinds = calendar.load_kind(table.days[0] + np.arange(len(table) + leads.max()))
    origins = _origins(table.known, leads)
    fits = np.mean([_fit(hours, kinds, origins, leads, n) for n in _SCALE_WINDOWS_DAYS], axis=0)

    within_hour = _running_mean(quarters - hours.repeat(4, axis=1), 7.0)
    fits = fits.repeat(4, axis=2) + within_hour[np.r_[origins, -1], None]
    errors = (quarters[origins[:, None] + leads] - fits[:-1])[-_ERROR_DAYS:]
    sizes = np.abs(errors[:, 0]).mean(axis=1)
    usual = sizes.mean() + 1e-9
    volatility = 0.7 * _running_mean(np.r_[usual, sizes], 7.0) + 0.3 * usual
    errors *= (volatility[-1] / volatility[:-1])[:, None, None]
    return np.asarray(fits[-1] + errors - np.median(errors, axis=0))


def _origins(known: Bools, leads: Ints) -> Ints:
    """The known days whose days at every lead are known too."""
    rows = np.arange(len(known) - leads.max())
    return rows[known[rows] & known[rows[:, None] + leads].all(axis=1)]


def _fit(hours: Floats, kinds: Ints, origins: Ints, leads: Ints, scale_days: int) -> Floats:
    """Origin × lead × hour: a left-one-out fit for each of `origins`, and last the forecast."""
    recent = hours[-scale_days:]
    centre = np.median(recent)
    # The lower bounds serve tariffs and capped markets, where most hours have the same price.
    scale = max(1.4826 * np.median(np.abs(recent - centre)), 0.1 * hours.std(), 1e-3)
    scaled = np.arcsinh((hours - centre) / scale)
    rows = np.r_[origins, len(hours) - 1]
    level = _running_mean(scaled.mean(axis=1), 7.0)[rows, None]
    shape = (_running_mean(scaled, 3.0) + _running_mean(scaled, 14.0))[rows] / 2
    shape -= shape.mean(axis=1, keepdims=True)
    usual = level + shape
    surprise = scaled[rows] - usual
    recent_prices = np.c_[surprise, _EVENING_EMPHASIS * surprise[:, -3:], shape]

    fits = []
    for lead in leads:
        days = np.c_[
            np.eye(7)[kinds[rows + lead]], kinds[rows] == SUNDAY, np.ones(len(rows)), level
        ]
        target = scaled[origins + lead] - usual[:-1]
        penalty = np.r_[
            np.full(recent_prices.shape[1], _SHRINKAGE * (target**2).mean() + 1e-6),
            np.full(days.shape[1], _CALENDAR_SHRINKAGE),
        ]
        weights = recency(origins[-1] - origins, _FIT_HALF_LIFE_DAYS)
        fits.append(usual + _ridge(np.c_[recent_prices, days], target, weights, penalty))
    return np.asarray(np.sinh(np.stack(fits, axis=1)) * scale + centre)


def _ridge(inputs: Floats, target: Floats, weights: Floats, penalty: Floats) -> Floats:
    """Left-one-out fits of `target`, then the prediction for the one further row of `inputs`."""
    past = inputs[:-1]

    def solve(weights: Floats) -> tuple[Floats, Floats]:
        weighted = past.T * weights
        projection = np.linalg.inv(weighted @ past + np.diag(penalty)) @ weighted
        leverage = (past * projection.T).sum(axis=1)
        return inputs @ (projection @ target), leverage

    fitted, _ = solve(weights)
    # A second pass gives outlying days less weight, which brings the fit nearer the median.
    misses = np.abs(target - fitted[:-1]).mean(axis=1) + 1e-9
    fitted, leverage = solve(weights * misses.mean() / np.maximum(misses, misses.mean() / 4))
    fitted[:-1] = target - (target - fitted[:-1]) / (1 - leverage[:, None])
    return fitted


def _running_mean(values: Floats, half_life_days: float) -> Floats:
    """Each row's mean with the rows before it, the older ones fading."""
    # At most 371 rows and a half-life of 3: the growing weights stay far below overflow.
    weights = recency(-np.arange(len(values)), half_life_days).reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray(np.cumsum(values * weights, axis=0) / np.cumsum(weights, axis=0))
