"""`wattherd bid`: the day-ahead bid for one delivery day."""

from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np
from pydantic import ValidationError

from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs, refuse_overwriting
from wattherd.cli.market_options import chosen_portfolio, portfolio_option
from wattherd.cli.output import json_option, notice, print_json, print_table, printable
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.grid import Area, Node, build_areas
from wattherd.domain.model import explain
from wattherd.domain.positions import Bid
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import BidSettings, Portfolio
from wattherd.domain.time import DAY, Slots, to_datetime, to_iso
from wattherd.runtime.config import load_settings
from wattherd.trading.orders import bid_slots, clear

if TYPE_CHECKING:
    from wattherd.app.bid.decide import AreaBidInputs
    from wattherd.app.needs.expected import Needs, ShortfallCostAt

_OLDEST_DATA_DAYS = 28
_FRESH_DAYS = 2


@click.command()
@input_options(sessions="optional", prices="optional", base_load=True)
@click.option("--config", type=click.Path(path_type=Path), help="Market rules, tariff and grid.")
@portfolio_option
@click.option("--limit-kw", type=float, help="A hard limit on the whole load.")
@click.option(
    "--needs",
    type=click.Choice(["stated", "declared", "learned"]),
    help="Drivers state what the file says they did, the truth, or nothing. "
    "Default: stated, so that what the file lacks is learned.",
)
@click.option("--form", type=click.Choice(["volumes", "curves"]), help="Default: volumes.")
@click.option("--risk-weight", type=float, help="From 0 (expected cost) to 1 (CVaR).")
@click.option("--out", type=click.Path(path_type=Path), help="Write the bid as .csv or .json.")
@json_option
def command(
    inputs: Inputs,
    config: Path | None,
    portfolio_id: str | None,
    limit_kw: float | None,
    needs: "Needs | None",
    out: Path | None,
    as_json: bool,
    **wanted: Any,
) -> None:
    """Make the day-ahead bid for the delivery day --day.

    With --sessions and --prices it is made from what those files held before gate closure; the
    default day is the one after they end. With only --config, it shows the running optimizer's bid.
    """
    from wattherd.files.bids import write_bid

    if inputs.first_day != inputs.last_day:
        raise InputError("a bid is for one delivery day; name it with --day")
    refuse_overwriting(out, config, *inputs.paths)
    wanted = {name: value for name, value in wanted.items() if value is not None}
    settings = load_settings(config) if config else _defaults(inputs)
    portfolio = chosen_portfolio(settings, portfolio_id)
    figures: dict[str, Any] = {}
    if config is None or inputs.session_paths or inputs.price_paths:
        bid, position_kw, figures = _from_files(
            inputs, settings, portfolio, limit_kw, wanted, needs
        )
    elif wanted or needs or limit_kw is not None:
        raise InputError("these options shape a new bid, which needs --sessions and --prices")
    else:
        bid, position_kw = _from_store(config, settings, portfolio, inputs.first_day)

    if out:
        write_bid(out, bid)
    slots = bid_slots(bid)
    cleared_kw = position_kw.mean_on(slots)
    cleared_kwh = None if np.isnan(cleared_kw).all() else float(np.nansum(cleared_kw) * slots.hours)
    figures |= {"gate_closure": to_iso(portfolio.gate_closure(bid.day)), "cleared_kwh": cleared_kwh}
    if as_json:
        print_json(bid.model_dump(mode="json") | figures)
    else:
        _show(bid, portfolio, figures)
    if out:
        notice(f"Wrote {out}")


def _defaults(inputs: Inputs) -> Settings:
    portfolio = Portfolio(timezone=inputs.market_timezone, currency=inputs.prices().currency)
    return Settings(timezone=inputs.timezone, portfolios=(portfolio,))


def _from_store(
    config: Path, settings: Settings, portfolio: Portfolio, day: date | None
) -> tuple[Bid, Series]:
    from wattherd.local.running import running_store
    from wattherd.runtime.clock import make_clock

    day = day or portfolio.delivery_day(make_clock(settings.clock).now()) + timedelta(days=1)
    with running_store(config) as store:
        if (bid := store.market.bid(portfolio.id, day)) is None:
            due = f"its bid time is {to_iso(portfolio.bid_time(day))}"
            cause = due if portfolio.market == "day-ahead" else "it pays the spot price"
            raise InputError(f"portfolio {portfolio.id!r} has no bid for {day}; {cause}")
        slots = bid_slots(bid)
        return bid, store.market.position(portfolio, slots.start, slots.end)


def _from_files(
    inputs: Inputs,
    settings: Settings,
    portfolio: Portfolio,
    limit_kw: float | None,
    wanted: dict[str, Any],
    needs: "Needs | None",
) -> tuple[Bid, Series, dict[str, Any]]:
    from wattherd.app.bid.decide import decide_bid
    from wattherd.app.forecast import forecast_prices, horizon_prices
    from wattherd.app.needs.expected import shortfall_costs, with_stated
    from wattherd.trading.programme import SolveError

    sessions, prices = inputs.session_reading.data, inputs.prices()
    if prices.currency != portfolio.currency:
        raise InputError(
            f"the prices are in {prices.currency}, the portfolio in {portfolio.currency}"
        )
    try:
        bidding = BidSettings.model_validate(dict(portfolio.bidding) | wanted)
        root = Node(id="fleet", limit_kw=limit_kw)
    except ValidationError as error:
        raise InputError(explain(error)) from None
    portfolio = portfolio.model_copy(update={"bidding": bidding})

    last = min(prices.end[-1] - 1, sessions.arrival.max())
    day = inputs.first_day or portfolio.delivery_day(last) + timedelta(days=1)
    now, delivery = portfolio.bid_time(day), portfolio.delivery_slots(day)
    published = prices.between(-np.inf, delivery.start)
    finished = sessions.departure[sessions.departure <= now]
    for what, instants in (("prices", published.end), ("finished sessions", finished)):
        if not (instants > now - _OLDEST_DATA_DAYS * DAY).any():
            raise InputError(
                f"there are no {what} in the {_OLDEST_DATA_DAYS} days before the gate for {day}; "
                "choose another --day"
            )

    _check_age(sessions, published, now, day)

    areas = build_areas(settings.nodes, settings.chargers, settings.timezone).values()
    ours = [area for area in areas if settings.portfolio_of(area).id == portfolio.id]
    if limit_kw is not None or not ours:
        ours = [Area({root.id: root}, {}, settings.timezone)]
    base_load = inputs.base_load(delivery.start, delivery.end)
    if base_load is not None and len(ours) > 1:
        raise InputError("--base-load is for one area; declare base_load_kw on the config's nodes")
    forecast = forecast_prices(published, now, portfolio.market_timezone, settings.forecast)
    ahead = horizon_prices(published, forecast, Slots.covering(now - DAY, delivery.end + 3 * DAY))
    if (
        needs is None
        and np.isnan(np.fmin(sessions.stated_departure, sessions.stated_energy_kwh)).all()
    ):
        notice("the file shows no stated needs, so they are learned; see --needs declared")
    shortfall_cost_at = shortfall_costs(settings, portfolio, ahead, published)
    area_inputs = [
        _inputs(
            settings, area, with_stated(own, needs or "stated"), now, base_load, shortfall_cost_at
        )
        for area, own in _by_area(sessions, ours)
    ]
    try:
        decision = decide_bid(settings, portfolio, day, now, forecast, area_inputs)
    except SolveError as error:
        raise SetupError(str(error)) from None
    figures = {
        "scenarios": len(decision.weights),
        "expected_kwh": float(decision.weights @ decision.load_kw.sum(axis=1) * delivery.hours),
    }
    return decision.bid, clear(decision.bid, prices) or Series.empty(), figures


def _check_age(sessions: Sessions, published: Series, now: float, day: date) -> None:
    """A forecast takes days with no session as days with no car, so an old file bids too little."""
    from wattherd.forecasting.fleet import LONGEST_SILENCE_DAYS

    days = (now - sessions.arrival[sessions.arrival <= now].max()) / DAY
    silence = f"no session arrives in the {days:.0f} days before the gate for {day}"
    if days > LONGEST_SILENCE_DAYS and sessions.arrival.max() <= now:
        raise InputError(
            f"{silence}, so the bid would be for a fleet that has stopped; "
            "add the newer sessions, or choose another --day"
        )
    if days > _FRESH_DAYS:
        notice(f"{silence}, so the bid may be too small")
    if (days := (now - published.end[-1]) / DAY) > _FRESH_DAYS:
        notice(f"the prices end {days:.0f} days before the gate, so their forecast is poor")


def _by_area(sessions: Sessions, areas: list[Area]) -> list[tuple[Area, Sessions]]:
    """A session belongs to the area that has its station or its site."""
    if len(areas) == 1:
        return [(areas[0], sessions)]
    by_charger = {id: n for n, area in enumerate(areas) for id in area.chargers}
    by_node = {id: n for n, area in enumerate(areas) for id in area.nodes}
    places = zip(sessions.station, sessions.site, strict=True)
    number = np.array([by_charger.get(station, by_node.get(site, -1)) for station, site in places])
    if (number < 0).all():
        raise InputError("no session names a station or a site of this portfolio's areas")
    if elsewhere := int((number < 0).sum()):
        notice(f"left out {elsewhere:,} sessions whose station and site are in none of the areas")
    return [(area, sessions.take(number == n)) for n, area in enumerate(areas)]


def _inputs(
    settings: Settings,
    area: Area,
    sessions: Sessions,
    now: float,
    base_load: Series | None,
    shortfall_cost_at: "ShortfallCostAt",
) -> "AreaBidInputs":
    """A file does not say how far a connected car has got.

    One that stated its departure is taken as charged evenly so far, and the others as full.
    """
    from wattherd.app.bid.decide import AreaBidInputs
    from wattherd.app.forecast import forecast_fleet, learn_habits
    from wattherd.app.needs.expected import as_planned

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


def _show(bid: Bid, portfolio: Portfolio, figures: dict[str, Any]) -> None:
    def order(points: Any) -> str:
        if points[0].volume == points[-1].volume:
            return f"{points[0].volume:,.1f}"
        bends = points[1:-1] if bid.interpolation == "linear" else points[1:]
        return " → ".join(f"{point.volume:,.1f} at {point.price:,.2f}" for point in bends)

    taker = "the exchange" if bid.unit == "MW" else "the balance party"
    gate = to_datetime(portfolio.gate_closure(bid.day), portfolio.market_timezone)
    click.echo(printable(f"Bid {bid.id}, revision {bid.revision}, to {taker}"))
    click.echo(f"The gate closes on {gate:%Y-%m-%d at %H:%M %Z}.\n")
    starts = (f"{to_datetime(c.start, portfolio.market_timezone):%H:%M}" for c in bid.curves)
    rows = [(start, order(curve.points)) for start, curve in zip(starts, bid.curves, strict=True)]
    curved = any("→" in text for _, text in rows)
    print_table(("From", bid.unit + f" at {bid.currency}/MWh" * curved), rows)
    click.echo()
    if bid.fallback:
        click.echo(f"This is a safe bid ({bid.fallback}).")
    if "expected_kwh" in figures:
        drawn = f"{figures['expected_kwh']:,.0f} kWh"
        click.echo(f"Over {figures['scenarios']} scenarios the cars draw {drawn} on average.")
    if figures["cleared_kwh"] is not None:
        click.echo(f"It clears {figures['cleared_kwh']:,.0f} kWh.")
