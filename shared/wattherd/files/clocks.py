"""From wall-clock times to instants, across clock changes."""

import re
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.time import CENTRAL_EUROPE, DAY, HOUR, QUARTER_HOUR, zone
from wattherd.files.names import words

_YEAR = 365 * DAY
_ZONE_WORDS = {
    **dict.fromkeys(("utc", "gmt"), "UTC"),
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), CENTRAL_EUROPE),
    **dict.fromkeys(("eet", "eest"), "Europe/Helsinki"),
    **dict.fromkeys(("wet", "bst"), "Europe/London"),
    **dict.fromkeys(("ept", "edt"), "America/New_York"),
    **dict.fromkeys(("cpt", "cdt"), "America/Chicago"),
    **dict.fromkeys(("ppt", "pdt"), "America/Los_Angeles"),
}
_COMMON_ZONES = (
    *(CENTRAL_EUROPE, "Europe/London", "Europe/Helsinki", "America/New_York", "America/Chicago"),
    *("America/Los_Angeles", "America/Denver", "Australia/Sydney", "Australia/Adelaide"),
    *("Pacific/Auckland", "Asia/Kolkata", "America/St_Johns"),
)


@lru_cache(maxsize=128)
def _offsets(timezone: str, year: int, fold: bool) -> Floats:
    """The offset in each quarter-hour on the wall clock, in a stretch of 365 days."""
    opening = datetime(1970, 1, 1, tzinfo=zone(timezone)) + timedelta(days=365 * year)

    def offset(quarter: float) -> float:
        moment = (opening + timedelta(minutes=15 * quarter)).replace(fold=fold)
        return (moment.utcoffset() or timedelta()).total_seconds()

    at_midnight = np.array([offset(96 * day) for day in range(366)])
    offsets = np.repeat(at_midnight[:-1], 96)
    for day in np.flatnonzero(np.diff(at_midnight)).tolist():
        offsets[96 * day : 96 * day + 96] = [offset(96 * day + n) for n in range(96)]
    return offsets


def localize(wall: Floats, timezone: str) -> tuple[Floats, Floats]:
    """Each wall-clock time as an instant, by the offset before and after a nearby clock change.

    The two are equal for most times. The first is the earlier one in the hour that autumn repeats,
    and the later one in the hour that spring skips.
    """
    return to_instants(wall, timezone), to_instants(wall, timezone, fold=True)


def to_instants(wall: Floats, timezone: str, *, fold: bool = False) -> Floats:
    """One of the two answers of `localize`."""
    if np.isnan(wall).all():
        return wall.copy()
    first, last = int(np.nanmin(wall) // _YEAR), int(np.nanmax(wall) // _YEAR)
    offsets = np.concatenate([_offsets(timezone, year, fold) for year in range(first, last + 1)])
    quarters = np.fmax(wall - first * _YEAR, 0) / QUARTER_HOUR
    return np.asarray(wall - offsets.take(quarters.astype(np.int64)))


def zone_in_name(name: str) -> str | None:
    """The zone in a column name such as `MTU (CET/CEST)`, `HourUTC` or `time (UTC+1)`."""
    if fixed := re.search(r"(?i)(?:utc|gmt) ?([-+]\d\d?)(?::00)?(?![\d:])", name):
        return _fixed_zone(int(fixed[1]) * HOUR)
    if named := re.search(r"(?:Europe|America|Asia|Australia|Africa|Pacific)/[A-Za-z_]+", name):
        return zone(named[0]).key
    zones = [_ZONE_WORDS[word] for word in words(name) if word in _ZONE_WORDS]
    return zones[-1] if zones else None


def zone_with_offsets(wall: Floats, offsets: Floats) -> str | None:
    """A zone whose clock shows these offsets. None for UTC, which says nothing about a place."""
    if not offsets.any():
        return None
    for name in _COMMON_ZONES:
        first, second = localize(wall, name)
        if ((wall - offsets == first) | (wall - offsets == second)).all():
            return name
    return _fixed_zone(offsets[0]) if (offsets == offsets[0]).all() else None


def _fixed_zone(offset: float) -> str | None:
    hours = offset / HOUR
    return f"Etc/GMT{-int(hours):+d}" if hours % 1 == 0 and -12 <= hours <= 14 else None
