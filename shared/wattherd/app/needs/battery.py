"""What a reported state of charge says about a car's need."""

import math
from dataclasses import replace
from typing import NamedTuple

from wattherd.domain.needs import LiveSession
from wattherd.domain.sessions import ASSUMED_BATTERY_KWH

SOC_STEP = 0.05
"""A rise of this much tells the battery's size."""
SOC_RESOLUTION = 0.01
_FASTEST_FILL_HOURS = 1.0
_LARGEST_CAR_KWH, _SLOWEST_FILL_HOURS = 150.0, 6.0

Mark = tuple[float | None, float]
"""A state of charge, if there was one, and the energy delivered by then."""


class SocNeed(NamedTuple):
    energy_kwh: float
    """For the whole session."""
    battery_is_known: bool
    """Stated, or measured from the rise so far. If not, it is assumed from the car's power."""


def measured_battery_kwh(session: LiveSession, since: Mark) -> float | None:
    """Rather too large than too small, since states of charge come rounded."""
    soc, kwh = since
    rise = session.soc - soc if session.soc and soc is not None else 0.0
    if rise < SOC_STEP - 1e-9 or session.delivered_kwh <= kwh:
        return None
    return (session.delivered_kwh - kwh) / (rise - SOC_RESOLUTION)


def room_kwh(session: LiveSession, max_kw: float, efficiency: float) -> float | None:
    """The most that the whole session can take; None if no state of charge has been reported.

    Charging stops at this, so a battery of unknown size is taken to be a large one.
    """
    largest_kwh = max(_LARGEST_CAR_KWH, max_kw * _SLOWEST_FILL_HOURS)
    delivered_kwh = max(session.delivered_kwh, 0.0)
    # What was worked out at plug-in has yet to lose anything on its way into the battery.
    lossless_kwh = delivered_kwh if session.soc else 0.0
    need = need_by_soc(replace(session, delivered_kwh=lossless_kwh), max_kw, largest_kwh)
    if need is None:
        return None
    most_kwh = max(lossless_kwh + (need.energy_kwh - lossless_kwh) / efficiency, delivered_kwh)
    return math.ceil(round(10 * most_kwh, 6)) / 10


def until_full_kwh(session: LiveSession, max_kw: float, efficiency: float) -> float | None:
    """As `room_kwh`, but past any target. A car that has stopped may have lost nothing."""
    if session.request.target_soc is not None:
        session = replace(session, request=session.request.model_copy(update={"target_soc": None}))
    return room_kwh(session, max_kw, 1.0 if session.full else efficiency)


def need_by_soc(
    session: LiveSession, max_kw: float, assumed_kwh: float = ASSUMED_BATTERY_KWH
) -> SocNeed | None:
    """The energy up to the target; None if no state of charge has been reported."""
    request, delivered_kwh = session.request, max(session.delivered_kwh, 0.0)
    # Many AC chargers send 0 for a state of charge that they cannot know.
    soc, by_kwh = (session.soc, delivered_kwh) if session.soc else (request.arrival_soc, 0.0)
    if soc is None:
        return None
    battery_kwh = request.battery_kwh or measured_battery_kwh(session, (request.arrival_soc, 0.0))
    size_kwh = battery_kwh or max(assumed_kwh, max_kw * _FASTEST_FILL_HOURS)
    target_soc = 1.0 if request.target_soc is None else request.target_soc
    energy_kwh = max(by_kwh + (target_soc - soc) * size_kwh, delivered_kwh)
    return SocNeed(energy_kwh, battery_kwh is not None)
