"""Draws of whole days of prices, by the best method that the history allows."""

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.settings.forecast import ForecastSettings
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.days import DayTable
from wattherd.forecasting.price_regression import can_regress, draw_by_regression
from wattherd.forecasting.scenarios import draw_kde

HISTORY_DAYS = 371
"""Older prices are not looked at."""

_KDE_DAYS = 56
_KDE_HALF_LIFE_DAYS = 10.0
_FEW_DAYS = 7
_UNKNOWN_LEVEL_SPREAD = 0.25

# A plain day: cheap at night, dear in the morning and the evening.
_COLD_START_SHAPE = np.repeat([0.8, 1.15, 1.0, 1.25, 0.95], np.array([6, 4, 7, 4, 3]) * 4)


def draw_prices(
    table: DayTable,
    days: list[int],
    calendar: Calendar,
    settings: ForecastSettings,
    rng: np.random.Generator,
) -> tuple[Floats, str]:
    """Draw × day × quarter-hour of the wall clock, and the name of the method."""
    count = settings.samples
    if not len(table):
        typical = settings.cold_start_price_per_mwh * _COLD_START_SHAPE / _COLD_START_SHAPE.mean()
        return _with_unknown_level(np.tile(typical, (count, len(days), 1)), 1.0, rng), "cold-start"
    if settings.price_method == "regression" and can_regress(table, days):
        return draw_by_regression(table, days, calendar), "regression"
    rows = np.flatnonzero(table.known)[-_KDE_DAYS:]
    weights = (table.similar(day, calendar, _KDE_HALF_LIFE_DAYS)[rows] for day in days)
    draws = np.stack([draw_kde(table.values[rows], each, count, rng) for each in weights], axis=1)
    if len(rows) < _FEW_DAYS:
        draws = _with_unknown_level(draws, 1 / len(rows), rng)
    return draws, "kde"


def _with_unknown_level(draws: Floats, doubt: float, rng: np.random.Generator) -> Floats:
    """Widen draws that rest on too few days to show how much the level moves."""
    shift = rng.standard_normal((len(draws), 1, 1))
    spread = _UNKNOWN_LEVEL_SPREAD * np.sqrt(doubt) * np.abs(draws).mean()
    return np.asarray(draws + (shift - shift.mean()) * spread)
