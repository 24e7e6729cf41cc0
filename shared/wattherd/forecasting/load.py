"""Base load from similar days."""

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.days import QUARTERS, DayTable

HISTORY_DAYS = 56
_HALF_LIFE_DAYS = 7.0


def similar_day_kw(table: DayTable, day: int, calendar: Calendar, level: float) -> Floats:
    """Each quarter-hour's weighted quantile over recent days, those of the same kind first."""
    values = table.values[table.known]
    weights = table.similar(day, calendar, _HALF_LIFE_DAYS)[table.known]
    order = np.argsort(values, axis=0)
    reached = np.cumsum(weights[order], axis=0) >= level - 1e-9
    quarters = np.arange(QUARTERS)
    return np.asarray(values[order[reached.argmax(axis=0), quarters], quarters])
