"""The day that the demo plays: its cars, chargers, grid, prices and the history before it."""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.grid import Charger, Node
from wattherd.domain.products import PRODUCTS, Products
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import DEFAULT_MAX_KW, Sessions
from wattherd.domain.time import DAY, HOUR, Slots, local_hours, local_instant
from wattherd.simulation import synthetic
from wattherd.simulation.cars import car_phases

AREA = "neighbourhood"
CARS = 200
HOUSEHOLDS = 1200
HISTORY_DAYS = 28
LONGEST_STAY_DAYS = 3
"""After the day's end. A car that stays longer is unplugged then."""
FASTEST_AC_KW = 22.1


@dataclass(frozen=True, eq=False)
class DemoDay:
    day: date
    timezone: str
    market_timezone: str
    cars: Sessions
    """Each on the charger that its `station` names."""
    chargers: tuple[Charger, ...]
    history: Sessions
    prices: Prices
    area: Node
    synthetic: tuple[str, ...]
    """Which inputs are."""

    @property
    def slots(self) -> Slots:
        """From the day's start until the last car has left."""
        start = local_instant(self.day, self.timezone)
        return Slots.covering(start, max(start + DAY, float(self.cars.departure.max())))


def neighbourhood(day: date, timezone: str, cars: int = CARS) -> tuple[Sessions, Sessions]:
    """A synthetic day's cars, and the weeks before."""
    chargers = [_charger(number, DEFAULT_MAX_KW) for number in range(1, cars + 1)]
    days = (day - timedelta(days=back) for back in range(HISTORY_DAYS + 1))
    today, *past = (synthetic.drivers(chargers, each, timezone, Products()) for each in days)
    return today, Sessions.join(past[::-1])


def operator_area(cars: int = CARS) -> Node:
    """Households under Clairand's limit, which leaves the cars 1.05 × peak − load."""
    load_kw = synthetic.household_load_kw(HOUSEHOLDS * cars // CARS)
    limit_kw = round(synthetic.OPERATOR_MARGIN * max(load_kw), 1)
    return Node(id=AREA, limit_kw=limit_kw, base_load_kw=load_kw)


def replayed(sessions: Sessions, day: date, timezone: str) -> Sessions:
    """Real sessions whose drivers declare their true energy, and departure unless on a product."""
    cars = sessions.with_power()
    last = local_instant(day + timedelta(days=1 + LONGEST_STAY_DAYS), timezone)
    departure = np.minimum(cars.departure, last)
    on_product = np.isin(cars.product, PRODUCTS)
    numbers = range(1, len(cars) + 1)
    return replace(
        cars,
        id=np.array([f"session-{number}" for number in numbers], object),
        station=np.array([_charger_id(number) for number in numbers], object),
        user=np.array([user[:255] for user in cars.user], object),
        product=np.where(on_product, cars.product, ""),
        departure=departure,
        stated_departure=np.where(on_product, np.nan, departure),
        stated_energy_kwh=cars.energy_kwh,
    )


def chargers_for(cars: Sessions) -> tuple[Charger, ...]:
    """One charger a session, rated as its car."""
    rated = sorted(zip(cars.station, cars.max_kw.tolist(), strict=True))
    return tuple(_charger(int(station.rpartition("-")[2]), kw) for station, kw in rated)


def worst_day_kw(load_kw: Series, slots: Slots, timezone: str) -> tuple[float, ...]:
    """A daily profile with the highest load that each quarter-hour of the day has in `slots`."""
    profile = np.zeros(96)
    quarters = (local_hours(slots.starts, timezone) * 4).round().astype(int) % 96
    np.maximum.at(profile, quarters, np.nan_to_num(load_kw.mean_on(slots)))
    return tuple(profile.tolist())


def on_arrival_kw(cars: Sessions, slots: Slots) -> Floats:
    """The mean load in each slot if every car charges at full power from plug-in."""
    done = np.minimum(cars.departure, cars.arrival + cars.energy_kwh / cars.max_kw * HOUR)
    charged_s = np.clip(slots.edges[:, None], cars.arrival, done) - cars.arrival
    return np.diff(charged_s @ cars.max_kw) / slots.step_s


def _charger_id(number: int) -> str:
    return f"charger-{number:03d}"


def _charger(number: int, max_kw: float) -> Charger:
    if max_kw > FASTEST_AC_KW:
        return Charger(id=_charger_id(number), node=AREA, max_kw=max_kw, min_a=0)
    phases = 1 if car_phases(max_kw, 3) == 1 else 3
    rating_kw = max(max_kw, 1.38)
    return Charger.model_validate(
        {"id": _charger_id(number), "node": AREA, "max_kw": rating_kw, "phases": phases}
    )
