"""A series as a table of wall-clock days, so that days of 92, 96 and 100 slots line up."""

from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.domain.series import Series
from wattherd.domain.time import DAY, QUARTER_HOUR, Slots
from wattherd.forecasting.calendar import SATURDAY, Calendar, recency

QUARTERS = DAY // QUARTER_HOUR
_FEWEST_QUARTERS = 72


@dataclass(frozen=True, eq=False)
class DayTable:
    """Consecutive days."""

    days: Ints
    values: Floats
    """Day × quarter-hour of the wall clock; NaN for a day that is not `known`."""
    known: Bools
    """The days with at least 18 hours of values. Their gaps are interpolated."""

    @classmethod
    def of(cls, series: Series, calendar: Calendar, last_day: int, most_days: int) -> "DayTable":
        """At most `most_days`, from a known day to the last known one up to `last_day`."""
        series = series.between(-np.inf, calendar.edges(last_day, 1)[1])
        if not len(series):
            return cls(np.zeros(0, np.int64), np.zeros((0, QUARTERS)), np.zeros(0, np.bool_))
        last = min(last_day, calendar.day(series.end[-1] - 1))
        first = max(last - most_days + 1, calendar.day(series.start[0]))
        count = last - first + 1
        slots = day_slots(calendar, first, count)
        means = series.mean_on(slots)
        given = np.isfinite(means)
        cells = wall_cells(slots, calendar, first)[given]
        seen = np.bincount(cells, minlength=count * QUARTERS).reshape(count, QUARTERS)
        sums = np.bincount(cells, means[given], count * QUARTERS).reshape(count, QUARTERS)
        values = sums / np.maximum(seen, 1)
        known = (seen > 0).sum(axis=1) >= _FEWEST_QUARTERS
        for row in np.flatnonzero(known & ~seen.all(axis=1)):
            have = np.flatnonzero(seen[row])
            values[row] = np.interp(np.arange(QUARTERS), have, values[row, have])
        values[~known] = np.nan
        rows = np.flatnonzero(known)
        part = slice(rows[0], rows[-1] + 1) if len(rows) else slice(0)
        return cls(np.arange(first, last + 1)[part], values[part], known[part])

    def __len__(self) -> int:
        return len(self.days)

    def similar(self, day: int, calendar: Calendar, half_life_days: float) -> Floats:
        """A weight for each row, summing to 1: recent days of the same kind as `day` count most."""
        kinds, kind = calendar.load_kind(self.days), calendar.load_kind(np.array([day]))[0]
        alike = np.where((kinds >= SATURDAY) == (kind >= SATURDAY), 0.4, 0.01)
        alike[kinds == kind] = 1.0
        weights = alike * self.known * recency(self.days[-1] - self.days, half_life_days)
        return np.asarray(weights / weights.sum())


def day_slots(calendar: Calendar, first_day: int, count: int) -> Slots:
    edges = calendar.edges(first_day, count)
    return Slots.covering(edges[0], edges[-1])


def wall_cells(slots: Slots, calendar: Calendar, first_day: int) -> Ints:
    """Each slot's place in a flattened table that starts on `first_day`."""
    return (calendar.wall(slots.starts) // QUARTER_HOUR).astype(np.int64) - first_day * QUARTERS


def hourly(quarters: Floats) -> Floats:
    """The means of each four along the last axis."""
    return np.asarray(quarters.reshape(*quarters.shape[:-1], -1, 4) @ np.full(4, 0.25))
