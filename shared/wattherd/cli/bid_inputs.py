"""From the files and flags of `wattherd bid` to a bid."""

from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np

from wattherd.app.bid.decide import AreaBidInputs, decide_bid
from wattherd.app.forecast import forecast_fleet, forecast_prices, horizon_prices, learn_habits
from wattherd.app.needs.expected import (
    Needs,
    ShortfallCostAt,
    as_planned,
    shortfall_costs,
    with_stated,
)
from wattherd.cli.inputs import OLDEST_DATA_DAYS, Inputs
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Area, Node
from wattherd.domain.positions import Bid
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, Slots
from wattherd.forecasting.fleet import LONGEST_SILENCE_DAYS
from wattherd.trading.orders import clear

_FRESH_DAYS = 2


def bid_from_files(
    inputs: Inputs, portfolio: Portfolio, limit_kw: float | None, needs: Needs | None, **flags: Any
) -> tuple[Bid, Series, dict[str, Any]]:
    """The bid, what it clears at the files' prices, and figures. `flags` are bidding settings."""
    settings, prices, sessions = inputs.settings, inputs.prices(), inputs.sessions_of(portfolio)
    if not len(sessions):
        raise InputError(f"no session is on the areas of portfolio {portfolio.id!r}")
    inputs.check_currency(portfolio)
    portfolio = portfolio.model_copy(update={"bidding": portfolio.bidding.overridden(**flags)})
    areas = _areas(settings, portfolio, limit_kw)

    last = min(prices.end[-1] - 1, sessions.arrival.max())
    day = inputs.first_day or portfolio.delivery_day(last) + timedelta(days=1)
    now, delivery = portfolio.bid_time(day), portfolio.delivery_slots(day)
    published = prices.between(-np.inf, delivery.start)
    _check_age(inputs, sessions, published, now, day)

    base_load = inputs.base_load(delivery.start, delivery.end)
    if base_load is not None and len(areas) > 1:
        raise InputError("--base-load is for one area; declare base_load_kw on the config's nodes")
    forecast = forecast_prices(published, now, portfolio.market_timezone, settings.forecast)
    ahead = horizon_prices(published, forecast, Slots.covering(now - DAY, delivery.end + 3 * DAY))
    stated = np.fmin(sessions.stated_departure, sessions.stated_energy_kwh)
    if needs is None and np.isnan(stated).all():
        inputs.notify("the file shows no stated needs, so they are learned; see --needs declared")
    shortfall_cost_at = shortfall_costs(settings, portfolio, ahead, published)
    area_inputs = [
        _area_inputs(settings, area, own, now, base_load, shortfall_cost_at)
        for area, own in _by_area(inputs, with_stated(sessions, needs or "stated"), areas)
    ]
    decision = decide_bid(settings, portfolio, day, now, forecast, area_inputs)
    figures = {
        "scenarios": len(decision.weights),
        "expected_kwh": float(decision.weights @ decision.load_kw.sum(axis=1) * delivery.hours),
    }
    return decision.bid, clear(decision.bid, prices) or Series.empty(), figures


def _check_age(
    inputs: Inputs, sessions: Sessions, published: Series, now: float, day: date
) -> None:
    """A forecast takes days with no session as days with no car, so an old file bids too little."""
    finished = sessions.departure[sessions.departure <= now]
    for what, instants in (("prices", published.end), ("finished sessions", finished)):
        if not (instants > now - OLDEST_DATA_DAYS * DAY).any():
            raise InputError(
                f"there are no {what} in the {OLDEST_DATA_DAYS} days before the gate for {day}; "
                "choose another --day"
            )
    days = (now - sessions.arrival[sessions.arrival <= now].max()) / DAY
    silence = f"no session arrives in the {days:.0f} days before the gate for {day}"
    if days > LONGEST_SILENCE_DAYS and sessions.arrival.max() <= now:
        raise InputError(
            f"{silence}, so the bid would be for a fleet that has stopped; "
            "add the newer sessions, or choose another --day"
        )
    if days > _FRESH_DAYS:
        inputs.notify(f"{silence}, so the bid may be too small")
    if (days := (now - published.end[-1]) / DAY) > _FRESH_DAYS:
        inputs.notify(f"the prices end {days:.0f} days before the gate, so their forecast is poor")


def _areas(settings: Settings, portfolio: Portfolio, limit_kw: float | None) -> list[Area]:
    """A limit goes on the root of the config's one area. With more, or none, it makes one fleet."""
    areas = settings.areas_of(portfolio)
    if areas and limit_kw is None:
        return areas
    fleet = Area({"fleet": Node(id="fleet")}, {}, settings.timezone)
    area = areas[0] if len(areas) == 1 and "nodes" in settings.model_fields_set else fleet
    return [replace(area, nodes=area.nodes | {area.id: area.root.overridden(limit_kw=limit_kw)})]


def _by_area(inputs: Inputs, sessions: Sessions, areas: list[Area]) -> list[tuple[Area, Sessions]]:
    if len(areas) == 1:
        return [(areas[0], sessions)]
    area_of = {id: n for n, area in enumerate(areas) for id in area.nodes}
    number = np.array([area_of.get(node, -1) for node in inputs.settings.nodes_of(sessions)])
    if (number < 0).all():
        raise InputError("no session names a station or a site of this portfolio's areas")
    if elsewhere := int((number < 0).sum()):
        inputs.notify(
            f"left out {elsewhere:,} sessions whose station and site are in none of the areas"
        )
    return [(area, sessions.take(number == n)) for n, area in enumerate(areas)]


def _area_inputs(
    settings: Settings,
    area: Area,
    sessions: Sessions,
    now: float,
    base_load: Series | None,
    shortfall_cost_at: ShortfallCostAt,
) -> AreaBidInputs:
    """A file does not say how far a connected car has got.

    One that stated its departure is taken as charged evenly so far, and the others as full.
    """
    finished, zone = sessions.take(sessions.departure <= now), settings.timezone
    waits = (sessions.stated_departure > now) | (sessions.product != "")
    cars = sessions.take(
        (sessions.arrival <= now) & (sessions.departure > now) & waits
    ).with_power()
    deadline = np.fmin(cars.stated_departure, cars.departure)
    to_go = (deadline - now) / (deadline - cars.arrival)
    fleet = forecast_fleet(finished, now, zone, settings.forecast, area, settings.products)
    # Expected cars with no place of their own come to the area's root.
    placed = replace(finished, site=np.where(finished.site == "", area.id, finished.site))
    habits = learn_habits(placed, now, zone, settings.forecast)
    return AreaBidInputs(
        area,
        as_planned(settings, area, fleet, habits, shortfall_cost_at, now),
        connected=replace(cars, departure=deadline, energy_kwh=cars.energy_kwh * to_go),
        base_load_kw={} if base_load is None else {area.id: base_load},
    )
