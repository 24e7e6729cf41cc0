"""A synthetic neighbourhood: drivers, household load and prices. None of it is measured data."""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.base_load import declared_load, solar_kw
from wattherd.domain.grid import Area, Charger
from wattherd.domain.products import PRODUCTS, Products
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, Slots, local_hours, local_instant

PRODUCT_SHARES = (0.6, 0.3, 0.1)
GIVES_DEPARTURE_SHARE = 0.4
LEAVES_EARLY_SHARE = 0.03
PHASE_SHARES = (0.9, 0.8, 0.7)
OPERATOR_MARGIN = 1.05
"""Clairand's operator allows this multiple of the households' peak, cars included."""


def _bump(hours: Floats, centre: float, width: float) -> Floats:
    distance = (hours - centre + 12) % 24 - 12
    return np.exp(-0.5 * (distance / width) ** 2)


def household_load_kw(households: int) -> tuple[float, ...]:
    """A day's quarter-hours, with a morning and an evening peak."""
    hours = np.arange(96) / 4 + 0.125
    each_kw = 0.36 + 0.25 * _bump(hours, 7.5, 1.2) + 0.2 * _bump(hours, 12.5, 2.5)
    each_kw += 0.64 * _bump(hours, 19.0, 1.7)
    return tuple(np.round(households * each_kw, 1).tolist())


def building_amps(area: Area, node: str, instants: Floats) -> Floats:
    """[instant, phase]: homes that peak, unevenly, just under the node's declared base load."""
    below = [each for each in area.nodes.values() if node in area.path(each.id)]
    worst_a = sum(declared_load(area, each, np.atleast_1d)[1].max() for each in below)
    solar_a = solar_kw(area, instants)[node] / area.kw_per_amp
    shape = np.array(household_load_kw(1000))
    load_a = worst_a * (shape / shape.max())[area.quarter_of_day(instants)]
    return np.asarray(np.outer(load_a, PHASE_SHARES) - solar_a[:, None])


def prices(first: date, last: date, timezone: str, seed: int = 0) -> Prices:
    """Hourly, cheap at night and dear in the evening. Each day's depend on it and `seed` alone."""
    days = [first + timedelta(days=n) for n in range((last - first).days + 1)]
    values = []
    for day in days:
        rng = np.random.default_rng([seed, day.toordinal(), 0])
        hours = local_hours(Slots.of_day(day, timezone, HOUR).starts, timezone) + 0.5
        shape = 35 * _bump(hours, 8.5, 1.6) + 60 * _bump(hours, 19, 2.2)
        shape -= 28 * _bump(hours, 3.5, 2.2) + rng.uniform(0, 25) * _bump(hours, 13.5, 2)
        level = 80 + 8 * np.sin(day.toordinal() / 3) + rng.normal(0, 4)
        values.append(level + rng.uniform(0.8, 1.2) * shape + rng.normal(0, 2, len(hours)))
    value = np.round(np.concatenate(values), 2)
    return Prices.on(Slots(local_instant(first, timezone), HOUR, len(value)), value)


def drivers(
    chargers: Sequence[Charger], day: date, timezone: str, products: Products, seed: int = 0
) -> Sessions:
    """One session a charger. Most drivers come home in the evening and leave next morning."""
    rng = np.random.default_rng([seed, day.toordinal(), 1])
    count = len(chargers)
    midnight = local_instant(day, timezone)
    by_day = rng.random(count) < 0.06
    hour = np.where(by_day, rng.normal(10.7, 2.0, count), rng.normal(19.0, 2.6, count))
    arrival = np.round(midnight + hour % 23 * HOUR)
    energy_kwh = np.round(4 + rng.gamma(2, 3.165, count), 1)

    morning = midnight + rng.normal(7.5, 0.8, count) * HOUR + DAY * (arrival > midnight + 3 * HOUR)
    planned = np.where(by_day, arrival + rng.uniform(5, 8, count) * HOUR, morning)
    planned = np.round(np.maximum(planned, arrival + 4 * HOUR) / 300) * 300
    product = rng.choice(np.array(PRODUCTS, dtype=object), count, p=PRODUCT_SHARES)
    average_kw = np.array([products.average_kw(name) for name in product])
    ready = arrival + energy_kwh / average_kw * HOUR
    # Nobody picks a product that would not be done by the time they leave.
    gives_time = (rng.random(count) < GIVES_DEPARTURE_SHARE) | (ready > planned)
    stays = np.where(rng.random(count) < LEAVES_EARLY_SHARE, rng.uniform(0.6, 0.9, count), 1.0)
    names = [charger.id for charger in chargers]
    return Sessions.of(
        arrival,
        np.round(arrival + (planned - arrival) * stays),
        energy_kwh,
        id=[f"{day:%Y%m%d}-{number}" for number in range(1, count + 1)],
        max_kw=[charger.max_kw for charger in chargers],
        user=[f"driver of {name}"[:64] for name in names],
        site=[charger.node for charger in chargers],
        station=names,
        product=np.where(gives_time, "", product),
        stated_departure=np.where(gives_time, planned, np.nan),
        stated_energy_kwh=energy_kwh,
    ).take(np.argsort(arrival, kind="stable"))
