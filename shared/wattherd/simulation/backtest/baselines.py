"""The strategies to compare with: `direct`, `timer` and `oracle`."""

from dataclasses import replace

import numpy as np

from wattherd.decisions.plan_sessions import plan_sessions
from wattherd.domain.arrays import Floats
from wattherd.domain.time import DAY, HOUR, MINUTE
from wattherd.forecasting.calendar import Calendar
from wattherd.simulation.backtest.case import Case
from wattherd.simulation.backtest.metered import Metered

OFF_PEAK_HOURS = 6


def direct(case: Case) -> Metered:
    """Full power from plug-in, whatever the limits."""
    return _full_power_from(case, case.cars.arrival)


def timer(case: Case) -> Metered:
    """Full power from the start of the off-peak hours, whatever the limits.

    With declared needs it starts sooner if it must, and at once if the car leaves before then.
    """
    cars, calendar = case.cars, Calendar(case.settings.timezone)
    wall = calendar.wall(cars.arrival)
    since_s = (wall - case.timer_start.hour * HOUR - case.timer_start.minute * MINUTE) % DAY
    next_start = calendar.instants(wall - since_s + DAY)
    start = np.where(since_s < OFF_PEAK_HOURS * HOUR, cars.arrival, next_start)
    if case.needs == "declared":
        latest = cars.departure - cars.energy_kwh / cars.max_kw * HOUR
        start = np.where(start < cars.departure, np.minimum(start, latest), cars.arrival)
    return _full_power_from(case, np.maximum(start, cars.arrival))


def oracle(case: Case) -> Metered:
    """The cheapest plan within the limits, knowing every session and price from the start."""
    planning = case.settings.planning.model_copy(update={"objective": "cost"})
    settings = case.settings.model_copy(update={"planning": planning})
    cars = replace(case.cars, station=case.charger[case.played])
    fleet = plan_sessions(settings, cars, case.hindsight)
    car, slot, kw = fleet.areas[0].plan.entries()
    return Metered(car, slot + case.slots.index(fleet.slots.start), kw * fleet.slots.hours)


def _full_power_from(case: Case, start: Floats) -> Metered:
    cars, slots = case.cars, case.slots
    end = np.minimum(cars.departure, start + cars.energy_kwh / cars.max_kw * HOUR)
    first = ((start - slots.start) // slots.step_s).astype(np.int64)
    counts = np.where(end > start, np.ceil((end - slots.start) / slots.step_s) - first, 0)
    car = np.repeat(np.arange(len(cars)), counts.astype(np.int64))
    slot = first[car] + np.arange(len(car)) - np.searchsorted(car, car)
    edges = slots.edges
    seconds = np.minimum(edges[slot + 1], end[car]) - np.maximum(edges[slot], start[car])
    return Metered(car, slot, seconds / HOUR * cars.max_kw[car])
