"""Instants, local days and slots. An instant is seconds since 1970-01-01 UTC."""

import math
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from difflib import get_close_matches
from functools import lru_cache
from typing import Protocol
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.errors import InputError
from wattherd.domain.pacing import Pacing

MINUTE = 60
QUARTER_HOUR = 900
HOUR = 3600
DAY = 86400
CENTRAL_EUROPE = "Europe/Berlin"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BLOCK_S = 512 * DAY


class Clock(Protocol):
    speed: float
    """Seconds on this clock for each real one."""
    pacing: Pacing

    def now(self) -> float: ...


def zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        near = get_close_matches(name, available_timezones(), n=1, cutoff=0.5)
        hint = f"did you mean {near[0]}?" if near else "use a name such as Europe/Oslo"
        raise InputError(f"unknown time zone {name!r}; {hint}") from None


def to_datetime(instant: float, timezone: str | None = None) -> datetime:
    return datetime.fromtimestamp(instant, UTC if timezone is None else zone(timezone))


def to_iso(instant: float) -> str:
    return to_datetime(instant).isoformat(timespec="seconds").replace("+00:00", "Z")


def from_iso(text: str) -> float:
    moment = datetime.fromisoformat(text)
    if moment.tzinfo is None:
        raise InputError(f"the time {text!r} has no zone; end it with Z or an offset")
    return moment.timestamp()


def local_day(instant: float, timezone: str) -> date:
    return to_datetime(instant, timezone).date()


def local_instant(day: date, timezone: str, clock: time = time()) -> float:
    """The instant at which the wall clock shows `clock` (midnight by default) on `day`."""
    return datetime.combine(day, clock, zone(timezone)).timestamp()


def to_wall(instants: Floats, timezone: str) -> Floats:
    """Wall-clock seconds since 1970: divide by a day to get the day and the time of day."""
    changes, offsets = _clock_changes(timezone, *_blocks(instants))
    return instants + offsets[np.searchsorted(changes, instants, "right")]


def from_wall(wall: Floats, timezone: str, *, fold: bool = False) -> Floats:
    """The inverse of `to_wall`. NaN stays NaN.

    In the hour that a clock change repeats or skips, it takes the offset from before the change,
    or with `fold` the one from after it, as `datetime` does.
    """
    changes, offsets = _clock_changes(timezone, *_blocks(wall))
    on_wall = changes + (np.minimum if fold else np.maximum)(offsets[:-1], offsets[1:])
    return wall - offsets[np.searchsorted(on_wall, wall, "right")]


def _blocks(times: Floats) -> tuple[int, int]:
    """The span of the times, rounded outwards so that `_clock_changes` can be cached."""
    first = float(np.fmin.reduce(times, None, initial=np.inf)) - DAY
    last = float(np.fmax.reduce(times, None, initial=-np.inf)) + DAY
    return (int(first // _BLOCK_S), int(last // _BLOCK_S) + 1) if first < last else (0, 0)


@lru_cache(maxsize=256)
def _clock_changes(timezone: str, first_block: int, end_block: int) -> tuple[Floats, Floats]:
    """The instants of the changes, and the offsets from UTC before, between and after them."""
    tz = zone(timezone)

    def offsets(instants: Floats) -> Floats:
        found = ((_EPOCH + timedelta(seconds=t)).astimezone(tz).utcoffset() for t in instants)
        return np.array([offset.total_seconds() if offset else 0.0 for offset in found])

    days = np.arange(first_block * _BLOCK_S, end_block * _BLOCK_S + 1.0, DAY)
    # Clocks change on quarter-hours, and never twice in a day.
    changing = days[:-1][np.diff(offsets(days)) != 0, None]
    quarters = np.append(days[0], changing + np.arange(QUARTER_HOUR, DAY + 1, QUARTER_HOUR))
    found = offsets(quarters)
    changed = np.diff(found) != 0
    return quarters[1:][changed], np.append(found[0], found[1:][changed])


def local_hours(instants: Floats, timezone: str) -> Floats:
    """Wall-clock hours since midnight, from 0 up to 24."""
    return to_wall(instants, timezone) % DAY / HOUR


@dataclass(frozen=True)
class Slots:
    """`count` intervals of `step_s` seconds each, from `start`."""

    start: float
    step_s: int
    count: int

    @classmethod
    def covering(cls, start: float, end: float, step_s: int = QUARTER_HOUR) -> "Slots":
        """The slots, aligned to the step, that overlap `start` to `end`."""
        first = math.floor(start / step_s)
        return cls(float(first * step_s), step_s, max(0, math.ceil(end / step_s) - first))

    @classmethod
    def of_day(cls, day: date, timezone: str, step_s: int = QUARTER_HOUR) -> "Slots":
        """A local day: 92, 96 or 100 quarter-hours."""
        start = local_instant(day, timezone)
        end = local_instant(day + timedelta(days=1), timezone)
        return cls(start, step_s, round((end - start) / step_s))

    @property
    def end(self) -> float:
        return self.start + self.count * self.step_s

    @property
    def hours(self) -> float:
        """The length of one slot."""
        return self.step_s / HOUR

    @property
    def edges(self) -> Floats:
        return self.start + self.step_s * np.arange(self.count + 1, dtype=np.float64)

    @property
    def starts(self) -> Floats:
        return self.edges[:-1]

    def index(self, instant: float) -> int:
        """The slot that holds `instant`; outside 0 to `count` − 1 if none does."""
        return math.floor((instant - self.start) / self.step_s)
