"""One periodic day of a fleet that charges by product. Numbers are the paper's equations."""

import math
from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.products import PRODUCTS, Products
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import HOUR, Slots, local_hours
from wattherd.planning import Baseline, Cars, Grid, Problem, operator_limit_kw, plan
from wattherd.studies.clairand import printed
from wattherd.studies.parameters import Clairand
from wattherd.studies.result import ratio

DAY = Slots(0.0, HOUR, 24)


@dataclass(frozen=True, eq=False)
class DriverSample:
    arrival_h: Floats
    energy_kwh: Floats
    """For the paper's drivers, what they take above the minimum."""
    stay_h: Floats | None = None
    max_kw: Floats | None = None
    """Real drivers leave when they did, and their cars have a power of their own."""

    @classmethod
    def fitted(cls, count: int, rng: np.random.Generator) -> "DriverSample":
        evening = rng.normal(*printed.EVENING_ARRIVAL_H, count)
        daytime = rng.normal(*printed.DAYTIME_ARRIVAL_H, count)
        arrival_h = np.where(rng.random(count) < printed.EVENING_SHARE, evening, daytime)
        return cls(arrival_h % 24, rng.gamma(*printed.EXTRA_KWH, count))

    @classmethod
    def observed(cls, sessions: Sessions, timezone: str) -> "DriverSample":
        arrival_h = local_hours(sessions.arrival, timezone)
        return cls(arrival_h, sessions.energy_kwh, sessions.stay_hours, sessions.max_kw)

    def resampled(self, count: int, rng: np.random.Generator) -> "DriverSample":
        rows = rng.integers(len(self.arrival_h), size=count)
        return DriverSample(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True, eq=False)
class DayFigures:
    figures: dict[str, float]
    load_kw: Floats


def product_counts(cars: int, green_share: float, blue_per_red: float) -> Ints:
    """As in Table IV: red rounds half up, and blue takes the rest."""
    green = round(cars * green_share)
    red = math.floor((cars - green) / (1 + blue_per_red) + 0.5)
    return np.array([green, cars - green - red, red])


def products_of(case: Clairand) -> Products:
    return Products(**{name: getattr(case, name) for name in Products.model_fields})


def cars_of(case: Clairand, drivers: DriverSample) -> tuple[Cars, Ints]:
    """Each car's window (3, 4), and its product's place in `PRODUCTS`."""
    products, count = products_of(case), len(drivers.arrival_h)
    product = np.repeat(np.arange(3), product_counts(count, case.green_share, case.blue_per_red))
    wait_s = np.array([products.window(name, 0.0, 0.0)[0] for name in PRODUCTS])[product]
    average_kw = np.array([products.average_kw(name) for name in PRODUCTS])[product]
    arrival = drivers.arrival_h * HOUR
    if drivers.stay_h is None:
        energy_kwh, departure = drivers.energy_kwh + case.minimum_kwh, np.full(count, np.inf)
    else:
        energy_kwh = np.maximum(drivers.energy_kwh, case.minimum_kwh)
        departure = arrival + drivers.stay_h * HOUR
    start = np.minimum(arrival + wait_s, departure)
    end = np.minimum(start + energy_kwh / average_kw * HOUR, departure)
    max_kw = case.red_kw if drivers.max_kw is None else drivers.max_kw
    return Cars.of(start, end, energy_kwh, max_kw), product


def charge(case: Clairand, drivers: DriverSample, price: Floats, base_kw: Floats) -> DayFigures:
    """The cheapest day (14 to 17), and its costs by product and in all (5 to 13)."""
    cars, product = cars_of(case, drivers)
    limit_kw = operator_limit_kw(base_kw, case.limit_factor)
    grid = Grid.single(limit_kw if case.limit == "hard" else None, base_kw)
    soft = (Baseline.soft_limit(limit_kw, case.penalty_per_mwh),) if case.limit == "soft" else ()
    best = plan(Problem(DAY, cars, price, grid, soft, periodic=True))

    costs, energies = (np.bincount(product, x, 3) for x in (best.energy_cost, best.delivered_kwh))
    figures = {}
    headings = [f"{name}_" for name in PRODUCTS]
    for prefix, cost, kwh in zip(
        ["", *headings], [best.cost, *costs], [energies.sum(), *energies], strict=True
    ):
        figures[f"{prefix}cost"], figures[f"{prefix}energy_kwh"] = float(cost), float(kwh)
        figures[f"{prefix}unit_cost"] = 1000 * ratio(cost, kwh)
    headroom_kw = np.maximum(limit_kw - base_kw, 0.0)
    figures["penalty"] = best.costs.get("penalty", 0.0)
    figures["above_limit_kwh"] = float(
        np.maximum(best.total_kw - headroom_kw, 0.0).sum() * DAY.hours
    )
    figures["shortfall_kwh"] = float(best.shortfall_kwh.sum())
    return DayFigures(figures, best.total_kw)
