"""Synthetic prices and commuters, whose truth the tests know."""

from datetime import date, timedelta

import numpy as np

from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import HOUR, Slots, local_hours, local_instant

OSLO = "Europe/Oslo"


def at(day, hour=0.0):
    """An instant on Oslo's clock, on a day that the clock does not change."""
    return local_instant(date.fromisoformat(day), OSLO) + hour * HOUR


def prices(first, end, step_s=HOUR, noise=2.0):
    """20 from 01:00 to 05:00 and 50 otherwise, with a level that moves from day to day."""
    slots = Slots.covering(at(first), at(end), step_s)
    hours = local_hours(slots.starts, OSLO)
    levels = np.random.default_rng(1).normal(0, noise, slots.count)
    day = np.cumsum(hours == 0)
    return Prices.on(slots, np.where((hours >= 1) & (hours < 5), 20.0, 50.0) + levels[day])


def commuters(first, days, cars=lambda number, day: 20, leave=7.0, **columns):
    """Cars that come at about 18:00, take about 10 kWh, and leave at about `leave` next day."""
    rng = np.random.default_rng(2)
    parts = []
    for number in range(days):
        day = date.fromisoformat(first) + timedelta(days=number)
        count = cars(number, day)
        midnight = local_instant(day + timedelta(days=1), OSLO)
        parts.append(
            Sessions.of(
                midnight + rng.normal(-6, 1, count) * HOUR,
                midnight + rng.normal(leave, 0.3, count) * HOUR,
                rng.uniform(7, 13, count),
                **{
                    "id": [f"{day}-{car}" for car in range(count)],
                    "user": [f"driver-{car}" for car in range(count)],
                    **columns,
                },
            )
        )
    return Sessions.join(parts)
