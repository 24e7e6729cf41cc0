"""The strategies to compare with: `direct`, `timer` and `oracle`."""

from dataclasses import replace

import numpy as np

from wattherd.app.plan.hindsight import plan_sessions
from wattherd.domain.arrays import Floats
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, MINUTE, Slots
from wattherd.forecasting.calendar import Calendar
from wattherd.simulation.backtest.case import Case
from wattherd.simulation.backtest.metered import StrategyLoad

OFF_PEAK_HOURS = 6


def direct(case: Case) -> StrategyLoad:
    """Full power from plug-in, whatever the limits."""
    return at_full_power(case.cars, case.slots, case.cars.arrival)


def timer(case: Case) -> StrategyLoad:
    """Full power from the start of the off-peak hours, whatever the limits.

    With a stated need it starts sooner if it must, and at once if the car leaves before then.
    """
    cars, calendar = case.cars, Calendar(case.settings.timezone)
    wall = calendar.wall(cars.arrival)
    since_s = (wall - case.timer_start.hour * HOUR - case.timer_start.minute * MINUTE) % DAY
    next_start = calendar.instants(wall - since_s + DAY)
    start = np.where(since_s < OFF_PEAK_HOURS * HOUR, cars.arrival, next_start)
    leaves = cars.departure if case.needs == "declared" else cars.stated_departure
    latest = leaves - cars.stated_energy_kwh / cars.max_kw * HOUR
    start = np.where(start >= leaves, cars.arrival, np.fmin(start, latest))
    return at_full_power(cars, case.slots, np.maximum(start, cars.arrival))


def oracle(case: Case) -> StrategyLoad:
    """The cheapest plan within the limits, knowing every session and price from the start."""
    aim = "v2g" if case.discharges.any() else "cost"
    planning = case.settings.planning.model_copy(update={"objective": aim})
    settings = case.settings.model_copy(update={"planning": planning})
    battery_kwh = np.where(case.discharges, case.cars.battery_kwh, np.nan)
    cars = replace(case.cars, station=case.charger[case.played], battery_kwh=battery_kwh)
    fleet = plan_sessions(settings, cars, case.hindsight)
    car, slot, kw = fleet.areas[0].plan.entries()
    return StrategyLoad(car, slot + case.slots.index(fleet.slots.start), kw * fleet.slots.hours)


def at_full_power(cars: Sessions, slots: Slots, start: Floats) -> StrategyLoad:
    """From `start` until each car is full or gone."""
    end = np.minimum(cars.departure, start + cars.energy_kwh / cars.max_kw * HOUR)
    first = ((start - slots.start) // slots.step_s).astype(np.int64)
    counts = np.where(end > start, np.ceil((end - slots.start) / slots.step_s) - first, 0)
    car = np.repeat(np.arange(len(cars)), counts.astype(np.int64))
    slot = first[car] + np.arange(len(car)) - np.searchsorted(car, car)
    opens = slots.start + slot * slots.step_s
    seconds = np.minimum(opens + slots.step_s, end[car]) - np.maximum(opens, start[car])
    return StrategyLoad(car, slot, seconds / HOUR * cars.max_kw[car])
