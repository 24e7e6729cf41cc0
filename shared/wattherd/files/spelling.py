"""One date, time of day or duration as people write it. `times` applies this to columns."""

import math
import re
from dataclasses import dataclass
from datetime import date

from wattherd.domain.time import DAY, HOUR, MINUTE
from wattherd.files.names import plain
from wattherd.files.numbers import tidy

ZONE_HOURS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "MEZ": 1,
    "CEST": 2,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AEST": 10,
    "AEDT": 11,
}
_MONTHS = (
    *("jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa|mae", "apr|abr|avr", "may|mai|maj|mei|mag"),
    *("jun|juin|giu", "jul|juil|lug", "aug|ago|aou", "sep|set", "oct|okt|out|ott", "nov"),
    "dec|dez|des|dic",
)
_NAME = r"[^\W\d_]{3,10}"
_CLOCK = (
    r"(?P<H>\d\d?)(?:[:.h](?P<M>\d\d)(?:[:.](?P<S>\d\d)(?P<f>[.,]\d+)?)?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<p>[ap]\.?m\.?))?(?: uhr)?"
)
_ZONE = rf"(?: ?\(?(?P<z>(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|{'|'.join(ZONE_HOURS)})\)?)?"
# JavaScript ends a time with the name of its zone: `GMT+0100 (Central European Standard Time)`.
_ZONE += r"(?:(?<=[-+]\d{4}) \([^()%]+\))?"
_DATES = (
    r"(?P<Y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    r"(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?(?P<Y>\d{4}|\d\d)",
    rf"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<B>{_NAME})\.?[-/ ,]{{0,2}}(?P<Y>\d{{4}}|\d\d)",
    rf"(?P<B>{_NAME})\.?[-/ ](?P<d>\d\d?)(?:st|nd|rd|th)?[-/ ,]{{1,2}}(?P<Y>\d{{4}})",
)
_STAMPS = (
    *(
        re.compile(
            rf"(?:[^\W\d_]{{2,10}}\.?,? )??{day}(?:[T ,_]{{1,3}}(?:at |kl\.? )?{_CLOCK}{_ZONE})?",
            re.I,
        )
        for day in _DATES
    ),
    re.compile(
        r"(?P<Y>(?:19|20)\d\d)(?P<m>[01]\d)(?P<d>[0-3]\d)"
        rf"(?:[T ]?(?P<H>[0-2]\d):?(?P<M>\d\d):?(?P<S>\d\d)?{_ZONE})?"
    ),
)
_CLOCK_ONLY = re.compile(_CLOCK, re.I)
_RANGE = re.compile(
    r"(.+?)(?: +(?:-|to|bis|/) +|(?<=:\d\d)-(?=\d\d?:\d\d$)|(?<=[\dZ])/(?=\d{4}-))(.+)"
)
_HOUR_RANGE = re.compile(r"(?:(?:NEG|POS)+_)?(\d\d?)(?: ?- ?|(?<=_\d\d)_)(\d\d?)")
_EPOCH = date(1970, 1, 1).toordinal()


@dataclass(frozen=True)
class Stamp:
    wall: float
    """Seconds since 1970 on the writer's clock."""
    offset: float
    """Seconds by which that clock is ahead of UTC; NaN if it is not written."""


def match_stamp(text: str) -> re.Match[str] | None:
    if len(text) > 100:
        return None
    for pattern in _STAMPS:
        match = pattern.fullmatch(text)
        if match and ("B" not in pattern.groupindex or month_number(match["B"])):
            return match
    return None


def month_number(name: str) -> int | None:
    name = plain(name)
    return next((n for n, starts in enumerate(_MONTHS, 1) if re.match(starts, name)), None)


def to_stamp(match: re.Match[str], order: str) -> Stamp | None:
    """`order` says how to read a date of three numbers that does not start with a full year."""
    parts = match.groupdict()
    year, month, day = parts["Y"], parts.get("m"), parts.get("d")
    if "a" in parts:
        day, month = (parts["b"], parts["a"]) if order == "mdy" else (parts["a"], parts["b"])
        if order == "ymd" and len(year) == 2:
            year, day = day, year
    number = month_number(parts["B"]) if "B" in parts else month
    try:
        days = date(int(year) + 2000 * (int(year) < 100), int(number or 0), int(day or 0))
    except ValueError:
        return None
    clock = _seconds(parts) if parts["H"] else 0.0
    return Stamp((days.toordinal() - _EPOCH) * DAY + clock, zone_offset(parts["z"] or ""))


def _seconds(parts: dict[str, str]) -> float:
    hour, minute, second = (int(parts[name] or 0) for name in "HMS")
    if half := parts.get("p"):
        hour = hour % 12 + 12 * (half[0] in "pP") if hour <= 12 else hour
    fraction = float("0." + parts["f"][1:]) if parts.get("f") else 0.0
    seconds = hour * HOUR + minute * MINUTE + second + fraction
    return seconds if minute < 60 and second <= 60 and seconds <= DAY else math.nan


def zone_offset(text: str) -> float:
    """Seconds ahead of UTC for `+01:00`, `UTC-5` or `CEST`; otherwise NaN."""
    text = text.strip().upper()
    if text in ZONE_HOURS:
        return float(ZONE_HOURS[text] * HOUR)
    match = re.fullmatch(r"(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?", text)
    if match is None or int(match[2]) > 14:
        return math.nan
    return (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE) * (-1.0 if match[1] == "-" else 1.0)


def is_clock(text: str) -> bool:
    return bool(_CLOCK_ONLY.fullmatch(text)) and not re.fullmatch(r"\d\.\d\d", text)


def clock_seconds(text: str) -> float:
    """Seconds since midnight, up to 24:00. Excel's fractions of a day and day zero count too."""
    text = re.sub(r"^(1899-12-3[01]|1900-01-01|1970-01-01)[T ]", "", tidy(text))
    if re.fullmatch(r"0[.,]\d{3,}|0", text):
        return float(round(float(text.replace(",", ".")) * DAY))
    match = _CLOCK_ONLY.fullmatch(text)
    return _seconds(match.groupdict()) if match else math.nan


def split_range(text: str) -> tuple[str, str] | None:
    """The ends of `1.1.2024 00:00 - 1.1.2024 01:00`, `00:00-00:15`, `00 - 01` or `POS_00_04`."""
    text = tidy(text)
    if hours := _HOUR_RANGE.fullmatch(text):
        return f"{hours[1]}:00", f"{hours[2]}:00"
    match = _RANGE.fullmatch(text) if len(text) < 130 else None
    if match and all(match_stamp(end) or is_clock(end) for end in match.groups()):
        return match[1], match[2]
    return None


_SPELLED_DURATION = re.compile(
    r"(?:PT?)?(?:([\d.]+) ?(?:d|days?),? ?T?)?(?:([\d.]+) ?(?:h|hrs?|hours?|std|t)\.?,? ?)?"
    r"(?:([\d.]+) ?(?:m|mins?|minutes?)\.?,? ?)?(?:([\d.]+) ?(?:s|secs?|seconds?))?",
    re.I,
)


def duration_seconds(text: str) -> float:
    """`26:05:00`, `1:30` (hours and minutes), `1 day, 2:05:00`, `2h 5min` or `PT2H5M`."""
    text = tidy(text)
    match = re.fullmatch(
        r"(?:(\d+)(?: ?d(?:ays?)?,? ?|[.:]))??(\d+):(\d\d)(?::(\d\d[.\d]*))?", text
    )
    match = match or _SPELLED_DURATION.fullmatch(re.sub(r"(?<=\d),(?=\d)", ".", text))
    if match is None or not any(match.groups()):
        return math.nan
    try:
        parts = zip(match.groups(), (DAY, HOUR, MINUTE, 1), strict=True)
        return sum(float(part or 0) * size for part, size in parts)
    except ValueError:
        return math.nan
