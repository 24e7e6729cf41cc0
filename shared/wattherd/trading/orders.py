"""From wanted power to an order that the market's rules allow, and from an order to a position."""

from datetime import date
from typing import Literal

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.positions import Bid, Curve, Fallback, Point, Unit, kw_per_unit
from wattherd.domain.series import Series
from wattherd.domain.settings.market import MarketRules, Portfolio
from wattherd.domain.time import Slots

_NOMINATION_TICK_KWH = 0.001
_MOST_ROUNDING = 0.02
"""The share of its volume that a bid may lose or gain to the exchange's tick."""


def curve_weights(
    knots: Floats, price: float, interpolation: Literal["steps", "linear"]
) -> list[tuple[int, float]]:
    """Which points of a curve give its volume at `price`, and the weight of each."""
    above = int(np.searchsorted(knots, price))
    if above == len(knots):
        return [(above - 1, 1.0)]
    if above == 0 or interpolation == "steps":
        return [(above, 1.0)]
    part = float((price - knots[above - 1]) / (knots[above] - knots[above - 1]))
    return [(above - 1, 1 - part), (above, part)]


def choose_knots(prices: Floats, points: int, rules: MarketRules) -> Floats:
    """The prices at which one interval's curve may bend, given that interval's scenarios."""
    points = min(points, rules.max_points - (2 if rules.interpolation == "linear" else 0))
    if points < 2:
        return np.array([rules.max_price])
    steps = rules.interpolation == "steps"
    levels = np.arange(1, points) / points if steps else np.linspace(0.05, 0.95, points)
    knots = _on_tick(np.quantile(prices, levels), rules.price_tick)
    knots = np.unique(knots[(knots > rules.min_price) & (knots < rules.max_price)])
    if steps:
        # The point at the floor repeats the first volume, and takes one of the places.
        return np.append(knots[: rules.max_points - 2], rules.max_price)
    return knots if len(knots) else np.array([rules.max_price])


def make_bid(
    portfolio: Portfolio,
    day: date,
    curves: list[tuple[Floats, Floats]],
    fallback: Fallback | None = None,
) -> Bid:
    """`curves` holds, for each delivery interval, rising prices and the kW wanted at each."""
    rules, slots = portfolio.rules_on(day), portfolio.delivery_slots(day)
    unit = _unit(portfolio, rules, np.concatenate([kw for _, kw in curves]))
    tick = rules.volume_tick_mw if unit == "MW" else _NOMINATION_TICK_KWH
    orders = []
    for start, (knots, kw) in zip(slots.starts.tolist(), curves, strict=True):
        volumes = _on_tick(np.minimum.accumulate(kw) / kw_per_unit(unit, slots.step_s), tick)
        by_price = dict(zip(knots.tolist(), volumes.tolist(), strict=True))
        if volumes[0] == volumes[-1]:
            by_price = {}
        by_price |= {rules.min_price: volumes[0], rules.max_price: volumes[-1]}
        points = tuple(Point(price=price, volume=by_price[price]) for price in sorted(by_price))
        orders.append(Curve(start=start, end=start + slots.step_s, points=points))
    return Bid(
        id=f"{portfolio.id}-{day}",
        portfolio=portfolio.id,
        day=day,
        unit=unit,
        currency=portfolio.currency,
        interpolation=rules.interpolation,
        fallback=fallback,
        curves=tuple(orders),
    )


def fixed_bid(portfolio: Portfolio, day: date, kw: Floats, fallback: Fallback | None = None) -> Bid:
    """A bid for the same volumes at any price."""
    ceiling = np.array([portfolio.rules_on(day).max_price])
    return make_bid(portfolio, day, [(ceiling, np.array([value])) for value in kw], fallback)


def revise(sent: Bid | None, new: Bid) -> Bid:
    """`new` as the successor of `sent`. The revision moves on only if the order changes."""
    if sent is None:
        return new
    if (new.unit, new.curves) == (sent.unit, sent.curves):
        return sent.model_copy(update={"fallback": new.fallback})
    return new.model_copy(update={"revision": sent.revision + 1})


def bid_slots(bid: Bid) -> Slots:
    first = bid.curves[0]
    return Slots(first.start, round(first.end - first.start), len(bid.curves))


def volumes_kw(bid: Bid, price: Floats) -> Floats:
    """What each of the bid's intervals buys at its price."""
    volumes = []
    for curve, at in zip(bid.curves, price.tolist(), strict=True):
        weights = curve_weights(np.array([p.price for p in curve.points]), at, bid.interpolation)
        volumes.append(sum(curve.points[point].volume * weight for point, weight in weights))
    kw: Floats = np.array(volumes) * kw_per_unit(bid.unit, bid_slots(bid).step_s)
    return kw


def clear(bid: Bid, prices: Series) -> Series | None:
    """The position in kW that published prices imply, or None while some are missing.

    The fleet is taken as too small to move the price.
    """
    slots = bid_slots(bid)
    price = prices.mean_on(slots)
    return None if np.isnan(price).any() else Series.on(slots, volumes_kw(bid, price))


def _unit(portfolio: Portfolio, rules: MarketRules, kw: Floats) -> Unit:
    if portfolio.bidding.route != "auto":
        return "MW" if portfolio.bidding.route == "exchange" else "kWh"
    rounding_kw = np.abs(_on_tick(kw, rules.volume_tick_mw * 1000) - kw).sum()
    return "MW" if rounding_kw < _MOST_ROUNDING * np.abs(kw).sum() else "kWh"


def _on_tick(values: Floats, tick: float) -> Floats:
    # The second rounding drops binary noise, and adding 0 turns −0 into 0.
    rounded: Floats = np.round(np.round(values / tick) * tick, 9) + 0.0
    return rounded
