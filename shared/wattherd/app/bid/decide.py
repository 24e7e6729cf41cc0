"""Tomorrow's bid, as the optimizer and the backtest both make it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from wattherd.app.bid.pool import AreaBidInputs, pool_areas, price_scenarios, with_tariff
from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.forecasts import PriceForecast
from wattherd.domain.positions import Bid, Fallback
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, HOUR, Slots
from wattherd.trading.column_generation import solve_for_fleets
from wattherd.trading.fleet import ScenarioFleet
from wattherd.trading.imbalance import spread_prices
from wattherd.trading.orders import choose_knots, fixed_bid, make_bid
from wattherd.trading.programme import BidProgramme

__all__ = ["AreaBidInputs", "BidDecision", "decide_bid", "safe_bid"]

_LEAST_SPREAD_PER_MWH = 0.5
"""Even where imbalance is free, the bid is for what the cars will draw."""


@dataclass(frozen=True, eq=False)
class BidDecision:
    bid: Bid
    load_kw: Floats
    """Scenario × interval of the bid: what the cars draw."""
    weights: Floats
    cost: Floats
    """In each scenario: of every known and expected car, from now on, less the position held."""


def decide_bid(
    settings: Settings,
    portfolio: Portfolio,
    day: date,
    now: float,
    prices: PriceForecast,
    area_inputs: Sequence[AreaBidInputs],
    position_kw: Series | None = None,
) -> BidDecision:
    """One bid for `day` that costs least over the price and fleet scenarios.

    It covers the cars connected now, those that arrive before and during the day, and those that
    stay on after it. `position_kw` is what is held until the day starts; with None, energy until
    then is taken as bought at the day-ahead price. Raises `SolverError` if the solver fails.
    """
    delivery, rules = portfolio.delivery_slots(day), portfolio.rules_on(day)
    wanted = portfolio.bidding
    slots = _horizon(now, delivery)
    pool = pool_areas(area_inputs, now, slots, settings, wanted.expect_v2g)
    weights, picks = _pair([prices.weights, *pool.weights], wanted.scenarios)
    spot = price_scenarios(prices, slots)[picks[:, 0]]
    fleets = []
    for chosen, price in zip(picks[:, 1:], spot, strict=True):
        problem = with_tariff(pool.in_scenario(chosen), settings, portfolio, price)
        fleets.append(ScenarioFleet(problem, pool.hard_kw))

    # Imbalance is reckoned by the hour: finer rows make the solver tens of times slower.
    held = 0 if position_kw is None else int(np.ceil((delivery.start - slots.start) / HOUR))
    interval = ((slots.starts - delivery.start) // HOUR).astype(np.int64) + held
    interval[(interval < 0) | (slots.starts >= delivery.end)] = -1
    held_kw = np.zeros(slots.count) if position_kw is None else position_kw.mean_on(slots)
    earlier = (interval >= 0) & (interval < held)
    held_kwh = np.bincount(interval[earlier], np.nan_to_num(held_kw[earlier]) * slots.hours, held)

    points = wanted.curve_points if wanted.form == "curves" else 1
    price = _on_delivery(spot, slots, delivery)
    per_hour = HOUR // delivery.step_s
    hours = np.split(np.arange(delivery.count), range(per_hour, delivery.count, per_hour))
    knots = [choose_knots(price[:, hour].mean(axis=1), points, rules) for hour in hours]
    programme = BidProgramme(
        weights,
        spot,
        *_imbalance_prices(portfolio, spot),
        interval,
        held_kwh.astype(np.float64),
        knots,
        rules.interpolation,
        wanted.risk_weight,
        wanted.risk_level,
    )
    found = solve_for_fleets(programme, fleets)

    load_kw, curves = _on_delivery(found.load_kwh / slots.hours, slots, delivery), []
    for hour, hour_knots, kwh in zip(hours, knots, found.bid_kwh, strict=True):
        parts_kw = _within_hour(kwh / delivery.hours, load_kw[:, hour], weights)
        for part, kw in zip(hour, parts_kw, strict=True):
            own = choose_knots(price[:, part], points, rules)
            curves.append((own if len(own) == len(kw) else hour_knots, kw))
    return BidDecision(make_bid(portfolio, day, curves), load_kw, weights, found.cost)


def _within_hour(summed_kw: Floats, load_kw: Floats, weights: Floats) -> Floats:
    """An hour's curve, split among its intervals as the expected load is (interval × point)."""
    expected_kw = weights @ load_kw
    size = weights @ np.abs(load_kw) + 1e-9
    kw = expected_kw + np.outer(summed_kw - expected_kw.sum(), size / size.sum())
    # A curve's end may lie beyond every scenario. It must not buy or sell what no car would.
    within: Floats = np.clip(kw, load_kw.min(axis=0), load_kw.max(axis=0)).T
    return within


def safe_bid(
    settings: Settings,
    portfolio: Portfolio,
    day: date,
    now: float,
    area_inputs: Sequence[AreaBidInputs],
    reason: Fallback,
) -> Bid:
    """A bid that needs no prices and no solver: each car's energy spread evenly over its stay.

    It never sells, and it is cut where it would not fit under the areas' limits.
    """
    delivery = portfolio.delivery_slots(day)
    slots = _horizon(now, delivery)
    pool = pool_areas(area_inputs, now, slots, settings, v2g=False)
    cars, parent = pool.problem.cars, pool.problem.grid.parent
    hours = np.maximum(cars.end - cars.start, 1) / HOUR
    kw = np.minimum(cars.energy_kwh / hours, cars.max_kw) * pool.chance

    # Each car's power starts and ends in a step, and the steps are summed up into a load.
    steps = np.zeros((len(parent), slots.count + 2))
    for instants, sign in ((cars.start, 1), (cars.end, -1)):
        slot, part = np.divmod(np.clip((instants - slots.start) / slots.step_s, 0, slots.count), 1)
        np.add.at(steps, (cars.node, slot.astype(np.int64)), sign * kw * (1 - part))
        np.add.at(steps, (cars.node, slot.astype(np.int64) + 1), sign * kw * part)
    load_kw = np.cumsum(steps, axis=1)[:, : slots.count]
    for node in range(len(parent) - 1, 0, -1):
        load_kw[max(parent[node], 0)] += np.minimum(load_kw[node], pool.hard_kw[node])
    return fixed_bid(portfolio, day, _on_delivery(load_kw[:1], slots, delivery)[0], reason)


def _horizon(now: float, delivery: Slots) -> Slots:
    """A car that stays longer than this has a whole day left to charge in."""
    return Slots.covering(min(now, delivery.start), delivery.end + DAY)


def _on_delivery(rows: Floats, slots: Slots, delivery: Slots) -> Floats:
    part = rows[:, slots.index(delivery.start) : slots.index(delivery.end)]
    return np.asarray(part.reshape(len(rows), delivery.count, -1).mean(axis=2))


def _pair(chances: list[Floats], most: int) -> tuple[Floats, Ints]:
    """Joint scenarios of independent sets: their weights, and each set's member in each.

    Every combination is taken if there are few enough, and else a Latin hypercube.
    """
    if sum(np.log(len(chance)) for chance in chances) <= np.log(most) + 1e-9:
        weights, picks = np.ones(1), np.zeros((1, len(chances)), np.int64)
        for column, chance in enumerate(chances):
            if len(chance) > 1:
                weights = np.outer(weights, chance).ravel()
                picks = np.repeat(picks, len(chance), axis=0)
                picks[:, column] = np.arange(len(picks)) % len(chance)
        return weights[weights > 0], picks[weights > 0]
    rng = np.random.default_rng(0)
    columns = [
        np.searchsorted(np.cumsum(chance)[:-1], (rng.permutation(most) + rng.random()) / most)
        for chance in chances
    ]
    return np.full(most, 1 / most), np.array(columns).T


def _imbalance_prices(portfolio: Portfolio, price: Floats) -> tuple[Floats, Floats]:
    """The (short, long) prices, with fees and fines."""
    short, long = spread_prices(price, portfolio.imbalance)
    charges = portfolio.charges
    # Energy pays one of the two fees, so only their difference matters.
    extra = max(0.0, charges.imbalance_fee_per_mwh - charges.trade_fee_per_mwh)
    extra += portfolio.imbalance.fine_per_mwh
    short = np.maximum(short + extra, price + _LEAST_SPREAD_PER_MWH)
    long = np.minimum(long - extra, price - _LEAST_SPREAD_PER_MWH)
    return short, long
