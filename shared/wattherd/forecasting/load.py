"""Base load from similar days."""

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.days import DayTable

HISTORY_DAYS = 56
_HALF_LIFE_DAYS = 7.0


def similar_day_kw(table: DayTable, day: int, calendar: Calendar, level: float) -> Floats:
    """Each quarter-hour's weighted quantile over recent days, those of the same kind first."""
    values = table.values[table.known]
    weights = table.similar(day, calendar, _HALF_LIFE_DAYS)[table.known]
    return np.quantile(values, level, axis=0, weights=weights, method="inverted_cdf")
