"""Finds the time zone that a column name or a column of offsets stands for."""

import re

from wattherd.domain.arrays import Floats
from wattherd.domain.time import CENTRAL_EUROPE, HOUR, from_wall, zone
from wattherd.files.names import words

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


def localize(wall: Floats, timezone: str) -> tuple[Floats, Floats]:
    """Each wall-clock time as an instant, by the offset before and after a nearby clock change.

    The two are equal for most times. The first is the earlier one in the hour that autumn repeats,
    and the later one in the hour that spring skips.
    """
    return from_wall(wall, timezone), from_wall(wall, timezone, fold=True)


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
