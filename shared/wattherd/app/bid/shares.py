"""Splits a portfolio's position among its areas, so that their imbalances cancel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wattherd.app.bid.pool import AreaBidInputs, Pool, pool_areas, with_tariff
from wattherd.domain.arrays import Floats
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import Slots
from wattherd.planning import Baseline, Problem, plan
from wattherd.trading.fleet import ScenarioFleet
from wattherd.trading.imbalance import spread_prices


def share_position(
    settings: Settings,
    portfolio: Portfolio,
    now: float,
    slots: Slots,
    price: Floats,
    area_inputs: Sequence[AreaBidInputs],
    position_kw: Series,
) -> Floats:
    """Each area's share in kW (area × slot), NaN where there is no position.

    All the portfolio's cars are planned together against the whole position, and each area gets
    what its cars draw in that plan. The imbalance that is left is shared in the same proportion,
    so in every slot the shares sum to the position.
    """
    held_kw = position_kw.mean_on(slots)
    pool = pool_areas(area_inputs, now, slots, settings, portfolio.bidding.expect_v2g)
    problem = with_tariff(_expected(pool), settings, portfolio, price)

    # Cars that discharge follow the price, and the others even out the rest.
    drawn_kw = np.zeros((len(area_inputs), slots.count))
    cycles = np.zeros(len(problem.cars), bool)
    if problem.batteries is not None:
        cycles = problem.batteries.may_discharge
        fleet = ScenarioFleet(problem.take(np.flatnonzero(cycles)), pool.hard_kw)
        fleet.cheapest(fleet.price)
        drawn_kw += fleet.load_kwh(pool.area[cycles], len(area_inputs)) / slots.hours

    # The position is for all the areas, so they are put under node 0.
    grid = replace(problem.grid, parent=np.r_[-1, np.maximum(problem.grid.parent[1:], 0)])
    short, long = spread_prices(price, portfolio.imbalance)
    bought = Baseline.position(held_kw - drawn_kw.sum(axis=0), price, short, long)
    rows = np.flatnonzero(~cycles)
    row, slot, kw = plan(replace(problem.take(rows), grid=grid, baselines=(bought,))).entries()
    np.add.at(drawn_kw, (pool.area[rows[row]], slot), kw)

    size = np.abs(drawn_kw)
    size = np.where(size.sum(axis=0) > 1e-9, size, size.mean(axis=1, keepdims=True) + 1e-9)
    shares: Floats = drawn_kw + (held_kw - drawn_kw.sum(axis=0)) * size / size.sum(axis=0)
    return shares


def _expected(pool: Pool) -> Problem:
    """Every scenario's cars at once, each scaled by its probability."""
    cars, batteries, chance = pool.problem.cars, pool.problem.batteries, pool.chance
    cars = replace(cars, energy_kwh=cars.energy_kwh * chance, max_kw=cars.max_kw * chance)
    if batteries is not None:
        sizes = ("capacity_kwh", "stored_kwh", "reserve_kwh", "max_discharge_kw")
        batteries = replace(batteries, **{k: getattr(batteries, k) * chance for k in sizes})
    return replace(pool.problem, cars=cars, batteries=batteries)
