"""Prices by regression on recent days."""

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.days import DayTable


def can_regress(table: DayTable, last_day: int) -> bool:
    return False


def draw_by_regression(
    table: DayTable, days: list[int], calendar: Calendar, count: int, rng: np.random.Generator
) -> Floats:
    raise NotImplementedError
