"""The equivalent battery of known sessions, and its value day by day: what `wattherd flex` does."""

from dataclasses import dataclass
from datetime import date, time, timedelta

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.errors import InputError
from wattherd.domain.series import Series
from wattherd.domain.sessions import ASSUMED_BATTERY_KWH, ASSUMED_TARGET_SOC, Sessions
from wattherd.domain.time import QUARTER_HOUR, Slots, local_day, local_instant
from wattherd.planning import flex_battery
from wattherd.planning.flex_battery import Capacity

MOST_DAYS = 3660


@dataclass(frozen=True)
class FlexDay:
    day: date
    mean_kwh: float
    peak_kwh: float
    value_kwh: float | None
    """None without prices for the whole day, or if they do not sum to more than 0."""


@dataclass(frozen=True, eq=False)
class FleetFlex:
    slots: Slots
    connected: Floats
    battery: Capacity
    """At the start of each slot."""
    price: Floats
    """NaN where there is none."""
    days: list[FlexDay]
    assumed_sessions: int
    value_kwh: float | None
    """Of all the days that have one."""


def sessions_flex(
    sessions: Sessions,
    prices: Series,
    timezone: str,
    day_starts: time,
    battery_kwh: float = ASSUMED_BATTERY_KWH,
    target_soc: float = ASSUMED_TARGET_SOC,
) -> FleetFlex:
    """Over whole local days, from the first arrival's to the last departure's."""

    def day_of(instant: float) -> date:
        day = local_day(instant, timezone)
        return day - timedelta(days=int(instant < local_instant(day, timezone, day_starts)))

    first, last = day_of(sessions.arrival.min()), day_of(sessions.departure.max() - 1e-3)
    if (last - first).days >= MOST_DAYS:
        raise InputError(
            f"the sessions run from {first} to {last}, which is over {MOST_DAYS:,} days; "
            "choose days with --from and --to"
        )
    dates = [first + timedelta(days=n) for n in range((last - first).days + 2)]
    edges = [local_instant(day, timezone, day_starts) for day in dates]
    slots = Slots.covering(edges[0], edges[-1], QUARTER_HOUR)

    stays = sessions.with_power()
    size_kwh, stored_kwh, assumed = flex_battery.with_assumed_batteries(
        stays.battery_kwh, stays.arrival_soc, stays.energy_kwh, battery_kwh, target_soc
    )
    each = flex_battery.capacity(
        stays.stay_hours, stays.max_kw, size_kwh, stored_kwh, stays.energy_kwh
    )
    battery = flex_battery.fleet_capacity(stays.arrival, stays.departure, each, slots.starts)
    price, cuts = prices.mean_on(slots), [slots.index(edge) for edge in edges[1:-1]]
    by_day = zip(dates[:-1], np.split(battery.total_kwh, cuts), np.split(price, cuts), strict=True)
    days, valued = [], []
    for day, kwh, part in by_day:
        value_kwh = flex_battery.value_kwh(kwh, part)
        days.append(FlexDay(day, float(kwh.mean()), float(kwh.max()), value_kwh))
        if value_kwh is not None:
            valued.append((value_kwh, part.sum()))
    # A day's value is divided by the sum of its prices, so one near 0 would swamp a plain mean.
    values, price_sums = np.reshape(valued, (-1, 2)).T
    overall_kwh = float(np.average(values, weights=price_sums)) if valued else None
    connected = flex_battery.while_connected(stays.arrival, stays.departure, 1.0, slots.starts)
    return FleetFlex(slots, connected, battery, price, days, int(assumed.sum()), overall_kwh)
