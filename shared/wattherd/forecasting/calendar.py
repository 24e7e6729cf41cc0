"""Wall clocks and kinds of day, for whole arrays at once.

A day is a number here: local days since 1970-01-01.
"""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache, lru_cache
from importlib.resources import files

import numpy as np

from wattherd.domain.arrays import Bools, Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.domain.time import DAY, from_wall, to_wall

FRIDAY, SATURDAY, SUNDAY = 4, 5, 6
_EPOCH = date(1970, 1, 1)
_BLOCK_DAYS = 512


def likeness(weekday: float, day: float, morning: float) -> Floats:
    """Kind × kind: how well one `kind` of day stands in for another, 1 being itself.

    Each argument is the factor for a difference: in the weekday, in whether the day is off, and
    in whether the next morning is.
    """
    kinds = np.arange(7)
    off, next_off = kinds >= SATURDAY, np.isin(kinds, (FRIDAY, SATURDAY))
    traits = ((kinds, weekday), (off, day), (next_off, morning))
    return np.asarray(np.prod([np.where(t[:, None] == t, 1, f) for t, f in traits], axis=0))


@dataclass(frozen=True)
class Calendar:
    timezone: str
    holidays: str | None = None
    """A country, with a subdivision if need be: NO, US-CA. Default: the time zone's country."""

    def wall(self, instants: Floats) -> Floats:
        return to_wall(instants, self.timezone)

    def instants(self, wall: Floats) -> Floats:
        return from_wall(wall, self.timezone)

    def day(self, instant: float) -> int:
        return int(self.wall(np.array([instant], dtype=np.float64))[0] // DAY)

    def edges(self, first: int, count: int) -> Floats:
        """The instants at which `count` days start, and the last one ends."""
        return self.instants(np.arange(first, first + count + 1, dtype=np.float64) * DAY)

    def is_holiday(self, days: Ints) -> Bools:
        if not len(days):
            return np.zeros(0, dtype=np.bool_)
        first, last = int(days.min() // _BLOCK_DAYS), int(days.max() // _BLOCK_DAYS)
        region = self.holidays or _country_of(self.timezone)
        return _holidays(region, first, last)[days - first * _BLOCK_DAYS]

    def is_off(self, days: Ints) -> Bools:
        return (weekday(days) >= SATURDAY) | self.is_holiday(days)

    def kind(self, days: Ints) -> Ints:
        """The weekday that each day is like for drivers, Monday being 0.

        The eve of a holiday is a Friday. A day off is a Saturday if another follows, else a Sunday.
        """
        off, next_off = self.is_off(days), self.is_off(days + 1)
        working = np.where(next_off, FRIDAY, weekday(days))
        return np.where(off, np.where(next_off, SATURDAY, SUNDAY), working)

    def kind_of(self, day: int) -> int:
        return _kind_of(self, day)

    def load_kind(self, days: Ints) -> Ints:
        """The weekday that each day is like for prices and load: a holiday is a Sunday."""
        return np.where(self.is_holiday(days), SUNDAY, weekday(days))


def weekday(days: Ints) -> Ints:
    return (days + 3) % 7


def to_date(day: int) -> date:
    return _EPOCH + timedelta(days=day)


def recency(age_days: Floats | Ints, half_life_days: float) -> Floats:
    weights: Floats = np.exp2(-age_days / half_life_days)
    return weights


@lru_cache(maxsize=1024)
def _kind_of(calendar: Calendar, day: int) -> int:
    return int(calendar.kind(np.array([day]))[0])


@cache
def _holidays(region: str | None, first_block: int, last_block: int) -> Bools:
    first, end = first_block * _BLOCK_DAYS, (last_block + 1) * _BLOCK_DAYS
    if region is None:
        return np.zeros(end - first, dtype=np.bool_)
    import holidays

    country, _, subdivision = region.partition("-")
    years = range(to_date(first).year, to_date(end).year + 1)
    try:
        dates = holidays.country_holidays(country, subdiv=subdivision or None, years=years)
    except NotImplementedError:
        raise InputError(
            f"no public holidays are known for {region!r}; use a code such as NO or US-CA"
        ) from None
    return np.isin(np.arange(first, end), [(day - _EPOCH).days for day in dates])


@cache
def _country_of(timezone: str) -> str | None:
    import holidays

    table = files("tzdata").joinpath("zoneinfo", "zone.tab").read_text(encoding="utf-8")
    for line in table.splitlines():
        country, *rest = line.split("\t")
        if rest[1:2] == [timezone] and hasattr(holidays, country):
            return country
    return None
