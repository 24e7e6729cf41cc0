"""Lays the prices of another year over the sessions' days."""

from collections.abc import Sequence

import numpy as np

from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices
from wattherd.domain.time import DAY, Slots
from wattherd.forecasting.calendar import Calendar, weekday

_YEAR_DAYS = 365.2425


def align_together(
    every: Sequence[Prices], start: float, end: float, timezone: str
) -> list[Prices]:
    """Each series for the whole days from `start` to `end`, by the wall clock of `timezone`.

    Each day takes the day that is whole in every series, has its weekday and lies nearest in the
    year, and of several years the latest. Only if none has its weekday does it take another.
    """
    calendar = Calendar(timezone)
    first, last = calendar.day(every[0].start[0]), calendar.day(every[0].end[-1] - 1)
    edges = calendar.edges(first, last - first + 1)
    source = Slots.covering(edges[0], edges[-1])
    values = np.array([prices.mean_on(source) for prices in every])
    holes = np.add.reduceat(
        np.isnan(values).any(axis=0), np.searchsorted(source.starts, edges[:-1])
    )
    whole = (first + np.flatnonzero(holes == 0))[::-1]
    if not len(whole):
        raise InputError("--align-prices needs at least one whole day of prices, in every file")

    days = np.arange(calendar.day(start), calendar.day(end) + 1)
    apart = np.abs((days[:, None] - whole + _YEAR_DAYS / 2) % _YEAR_DAYS - _YEAR_DAYS / 2)
    model = whole[(apart // 4 + 1000 * (weekday(days)[:, None] != weekday(whole))).argmin(axis=1)]
    edges = calendar.edges(int(days[0]), len(days))
    slots = Slots.covering(edges[0], edges[-1])
    day, clock_s = np.divmod(calendar.wall(slots.starts), DAY)
    then = calendar.instants(model[day.astype(np.int64) - days[0]] * DAY + clock_s)
    taken = values[:, ((then - source.start) // source.step_s).astype(np.int64)]
    return [Prices(slots.edges[:-1], slots.edges[1:], row, every[0].currency) for row in taken]
