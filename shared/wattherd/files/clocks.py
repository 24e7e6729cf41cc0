"""From wall-clock times to instants, across clock changes."""

import re
from datetime import datetime
from functools import lru_cache

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.time import DAY, HOUR, zone
from wattherd.files.names import words

CENTRAL_EUROPE = "Europe/Berlin"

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


@lru_cache(maxsize=512)
def _changes(timezone: str, year: int) -> list[tuple[int, float, float]]:
    """The instant of each clock change in a stretch of 365 days, and the offsets around it."""
    tz = zone(timezone)

    def offset(instant: int) -> float:
        shift = datetime.fromtimestamp(instant, tz).utcoffset()
        return shift.total_seconds() if shift else 0.0

    changes = [(year * _YEAR, offset(year * _YEAR), offset(year * _YEAR))]
    for low in range(year * _YEAR, (year + 1) * _YEAR, 5 * DAY):
        high = low + 5 * DAY
        if offset(low) != offset(high):
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset(middle) == offset(low) else (low, middle)
            changes.append((high, offset(low), offset(high)))
    return changes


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
    years = range(int((np.nanmin(wall) - DAY) // _YEAR), int((np.nanmax(wall) + DAY) // _YEAR) + 1)
    at, before, after = np.array([c for year in years for c in _changes(timezone, year)]).T
    switch = at + (np.minimum if fold else np.maximum)(before, after)
    return np.asarray(wall - after[np.searchsorted(switch, wall, "right") - 1])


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
