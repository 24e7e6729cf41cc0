"""Splits a portfolio's position among its areas, so that their imbalances cancel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wattherd.app.bid.pool import AreaBidInputs, Pool, pool_areas, surcharges
from wattherd.domain.arrays import Floats
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import Slots
from wattherd.planning import Baseline, Cars, Grid, Problem, plan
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
    pool = _expected(pool_areas(area_inputs, now, slots, settings, portfolio.bidding.expect_v2g))
    stays, limits, areas = pool.stays, pool.limits, len(area_inputs)
    surcharge, cycling = surcharges(settings, portfolio, slots, price)

    # Cars that discharge follow the price, and the others even out the rest.
    cycles = stays.discharge_kw > 0
    drawn_kw = np.zeros((areas, slots.count))
    if cycles.any():
        fleet = ScenarioFleet(stays.take(cycles), slots, price + surcharge, limits, cycling)
        fleet.cheapest(price + surcharge)
        drawn_kw += fleet.by_label(pool.area[cycles], areas)

    rows = np.flatnonzero(~cycles & (np.minimum(stays.deadline, slots.end) > stays.earliest))
    if len(rows):
        some = stays.take(rows)
        end = np.minimum(some.deadline, slots.end)
        cars = Cars.of(some.earliest, end, some.energy_kwh, some.max_kw, node=some.node + 1)
        room_kw = np.r_[
            np.full((1, slots.count), np.inf), np.minimum(limits.hard_kw, limits.soft_kw)
        ]
        grid = Grid(np.r_[-1, limits.parent + 1], room_kw)
        short, long = spread_prices(price, portfolio.imbalance)
        bought = Baseline.position(held_kw - drawn_kw.sum(axis=0), price, short, long)
        row, slot, kw = plan(Problem(slots, cars, price + surcharge, grid, (bought,))).entries()
        np.add.at(drawn_kw, (pool.area[rows[row]], slot), kw)

    size = np.abs(drawn_kw)
    size = np.where(size.sum(axis=0) > 1e-9, size, size.mean(axis=1, keepdims=True) + 1e-9)
    shares: Floats = drawn_kw + (held_kw - drawn_kw.sum(axis=0)) * size / size.sum(axis=0)
    return shares


def _expected(pool: Pool) -> Pool:
    """Every scenario's cars at once, each scaled by its probability."""
    chance, sizes = (
        pool.chance,
        ("energy_kwh", "max_kw", "discharge_kw", "floor_kwh", "ceiling_kwh"),
    )
    scaled = {name: getattr(pool.stays, name) * chance for name in sizes}
    return replace(pool, stays=replace(pool.stays, **scaled))
