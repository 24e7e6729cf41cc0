"""A synthetic winter night in the example garage, and the most that could be delivered."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from tests.support import ROOT
from wattherd.domain.grid import build_areas
from wattherd.domain.products import Products
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, Slots, local_instant
from wattherd.runtime.config import load_settings
from wattherd.simulation import synthetic

CONFIG = ROOT / "examples" / "garage" / "wattherd.toml"
SETTINGS = load_settings(CONFIG)
AREA = build_areas(SETTINGS.nodes, SETTINGS.chargers, SETTINGS.timezone)["main"]
NIGHT = date(2026, 1, 30)
START = local_instant(NIGHT, SETTINGS.timezone) + 13 * HOUR


def evening(day, seed=0):
    """Residents who come home that day. A third of the cars take one phase, at 16 A."""
    cars = synthetic.drivers(SETTINGS.chargers, day, SETTINGS.timezone, Products(), seed)
    cars = cars.take(cars.arrival > local_instant(day, SETTINGS.timezone) + 14 * HOUR)
    bay = np.array([int(station[-2:]) for station in cars.station])
    # Cold weather: together they want more than the fuse can give.
    energy_kwh = (1.6 * cars.energy_kwh).round(1)
    return replace(
        cars,
        energy_kwh=energy_kwh,
        stated_energy_kwh=energy_kwh,
        stated_departure=cars.departure,
        product=np.full(len(cars), "", object),
        max_kw=np.where(bay % 3 == 1, 3.68, cars.max_kw),
        user=np.array([f"tag-{number:02d}" for number in bay], object),
    )


def past_weeks():
    """Sessions, and the building's load in kW."""
    sessions = Sessions.join([evening(NIGHT - timedelta(days=n)) for n in range(21, 0, -1)])
    slots = Slots.covering(START - 14 * DAY, START)
    load_kw = synthetic.building_amps(AREA, "main", slots.starts).sum(axis=1) * 0.23
    return sessions, Series.on(slots, load_kw)


def perfect_foresight_kwh(cars):
    """A per-phase LP with no minimum current, ramps, taper or margins."""
    cuts = np.union1d(
        Slots.covering(START, cars.departure.max()).edges, [cars.arrival, cars.departure]
    )
    starts, hours = cuts[:-1], np.diff(cuts) / HOUR
    car, slot = np.nonzero((cars.arrival[:, None] <= starts) & (starts < cars.departure[:, None]))
    chargers = [AREA.chargers[station] for station in cars.station]
    one_phase = cars.max_kw < [charger.max_kw for charger in chargers]
    amps = np.array(
        [c.amps_per_kw(1 if one else None) for c, one in zip(chargers, one_phase, strict=True)]
    )
    columns = np.arange(len(car))
    rows = [sparse.csr_array((hours[slot], (car, columns)), (len(cars), len(car)))]
    most = [cars.energy_kwh]
    for node in AREA.nodes.values():
        below = np.array([node.id in AREA.path(charger.node) for charger in chargers])
        base_a = synthetic.building_amps(AREA, node.id, starts)
        for phase in range(3):
            load = (amps[:, phase] * below)[car]
            rows.append(sparse.csr_array((load, (slot, columns)), (len(starts), len(car))))
            most.append(node.limit_a - base_a[:, phase])
    bounds = np.c_[np.zeros(len(car)), cars.max_kw[car]]
    return -linprog(-hours[slot], sparse.vstack(rows), np.concatenate(most), bounds=bounds).fun
