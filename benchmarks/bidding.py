"""How the time to make a bid grows with the fleet, beside a model with a variable for each car.

    python benchmarks/bidding.py

The fleet and the prices are synthetic. Times are CPU seconds, the best of three runs.
"""

import time
from datetime import date
from functools import partial

import numpy as np
import pyomo.environ as pyo

from wattherd.app.bid.decide import AreaBidInputs, decide_bid
from wattherd.domain.forecasts import FleetForecast, PriceForecast
from wattherd.domain.grid import Node, build_areas
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, HOUR, Slots, local_instant

DELIVERY = date(2024, 3, 5)
MIDNIGHT = local_instant(DELIVERY, "UTC")
NOW = MIDNIGHT - 12 * HOUR
PORTFOLIO = Portfolio(timezone="UTC")
SETTINGS = Settings(portfolios=(PORTFOLIO,))
KW = 7.2


def price_forecast(rng: np.random.Generator) -> PriceForecast:
    hours = np.arange(72)
    shape = 50 - 12 * np.cos((hours - 3) * np.pi / 12) - 6 * np.cos((hours - 2) * np.pi / 6)
    rows = np.repeat(shape + rng.normal(0, 6, (4, 1)) + rng.normal(0, 2, (4, 72)), 4, axis=1)
    slots = Slots(MIDNIGHT - DAY, 900, 288)
    return PriceForecast(slots, rows, np.full(4, 0.25), rows, np.zeros(288, bool), "synthetic")


def two_days_of_cars(rng: np.random.Generator, cars: int) -> Sessions:
    """Stays are whole hours, so that the model by car can be hourly and still exact."""
    arrive = np.clip(rng.normal(18, 3, 2 * cars).round(), 13, 23) - np.repeat([24, 0], cars)
    stay = np.clip(rng.normal(12, 4, 2 * cars).round(), 1, 20)
    kwh = np.minimum(rng.gamma(2, 6 * rng.normal(1, 0.08), 2 * cars), stay * KW)
    return Sessions.of(MIDNIGHT + arrive * HOUR, MIDNIGHT + (arrive + stay) * HOUR, kwh, max_kw=KW)


def by_columns(prices, fleets, cars_an_area, kw_a_car):
    cars = len(fleets[0]) // 2
    count = max(1, cars // cars_an_area)
    limit_kw = kw_a_car and kw_a_car * cars / count
    areas = build_areas([Node(id=str(n), limit_kw=limit_kw) for n in range(count)], ())
    edges, weights = MIDNIGHT + DAY * np.arange(-1.0, 2), np.full(len(fleets), 1 / len(fleets))
    area_inputs = []
    for n, area in enumerate(areas.values()):
        own = tuple(fleet.take(slice(n, None, count)) for fleet in fleets)
        area_inputs.append(
            AreaBidInputs(area, FleetForecast(edges, own, weights, weights, "synthetic"))
        )
    decision = decide_bid(SETTINGS, PORTFOLIO, DELIVERY, NOW, prices, area_inputs)
    return decision.cost @ decision.weights


def by_car(prices, fleets):
    """The same programme written out in Pyomo, with no limit."""
    futures = [(row[::4].tolist(), fleet) for row in prices.scenarios for fleet in fleets]
    day = range(24, 48)
    m = pyo.ConcreteModel()
    m.bid, m.kwh, m.rows = pyo.Var(day), pyo.VarList(bounds=(0, KW)), pyo.ConstraintList()
    m.short = pyo.Var(range(len(futures)), day, domain=pyo.NonNegativeReals)
    m.long = pyo.Var(range(len(futures)), day, domain=pyo.NonNegativeReals)
    cost = 0
    for s, (price, fleet) in enumerate(futures):
        drawn = [[] for _ in price]
        first, last = (
            ((t - MIDNIGHT) / HOUR + 24).astype(int) for t in (fleet.arrival, fleet.departure)
        )
        for start, end, kwh in zip(first, last, fleet.energy_kwh.tolist(), strict=True):
            own = [m.kwh.add() for _ in range(start, end)]
            m.rows.add(sum(own) == kwh)
            for hour, variable in enumerate(own, start):
                drawn[hour].append(variable)
        for hour, load in enumerate(drawn):
            if hour in day:
                short, long = m.short[s, hour], m.long[s, hour]
                m.rows.add(sum(load) == m.bid[hour] + short - long)
                cost += price[hour] * (m.bid[hour] + 1.2 * short - 0.8 * long)
            else:
                cost += price[hour] * sum(load)
    for hour in day:
        m.rows.add(sum(m.short[:, hour]) == sum(m.long[:, hour]))
    m.cost = pyo.Objective(expr=cost / len(futures) / 1000)
    pyo.SolverFactory("appsi_highs").solve(m)
    return pyo.value(m.cost)


def timed(run, repeats=3):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        cost = run()
        seconds.append(time.process_time() - start)
    return min(seconds), cost


def main() -> None:
    rng = np.random.default_rng(0)
    prices = price_forecast(rng)
    fleets = {n: [two_days_of_cars(rng, n) for _ in range(5)] for n in (100, 1000, 10_000)}
    by_columns(prices, fleets[100], 100, 1.5)  # Compiles the kernels.
    layouts = {
        "one area, no limit": (10**6, None),
        "one area, 1.5 kW a car": (10**6, 1.5),
        "garages of 50, 1.5 kW a car": (50, 1.5),
        "single-charger sites": (1, None),
    }
    print(f"{'cars a day':30}{100:>8}{1000:>8}{10_000:>8}  10,000 ÷ 1,000")
    for name, layout in layouts.items():
        seconds = [timed(partial(by_columns, prices, f, *layout))[0] for f in fleets.values()]
        print(
            f"{name:30}" + "".join(f"{s:8.2f}" for s in seconds),
            f"{seconds[2] / seconds[1]:8.1f}",
            flush=True,
        )
    ours, our_cost = timed(partial(by_columns, prices, fleets[100], 10**6, None))
    theirs, best = timed(partial(by_car, prices, fleets[100]), repeats=1)
    print(
        f"100 cars with a variable for each: {theirs:.1f} s, {theirs / ours:.0f} times as long. "
        f"Our expected cost is {our_cost / best - 1:.2%} above its optimum."
    )


if __name__ == "__main__":
    main()
