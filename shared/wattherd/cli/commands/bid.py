"""`wattherd bid`: the day-ahead bid for one delivery day."""

from datetime import date, timedelta
from pathlib import Path
from typing import Any

import click
import numpy as np

from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs
from wattherd.cli.options import PATH, portfolio_option
from wattherd.cli.output import json_option, notice, print_json, print_table, printable
from wattherd.domain.errors import InputError
from wattherd.domain.positions import Bid
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import to_datetime, to_iso
from wattherd.trading.orders import bid_slots


@click.command()
@input_options(
    sessions="optional", prices="optional", base_load=True, config="Market rules, tariff and grid."
)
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
@click.option("--out", type=PATH, help="Write the bid as .csv or .json.")
@json_option
def command(
    inputs: Inputs, portfolio_id: str | None, out: Path | None, as_json: bool, **flags: Any
) -> None:
    """Make the day-ahead bid for the delivery day --day.

    With --sessions and --prices it is made from what those files held before gate closure; the
    default day is the one after they end. With only --config, it shows the running optimizer's bid.
    """
    from wattherd.files.bids import write_bid

    if inputs.first_day != inputs.last_day:
        raise InputError("a bid is for one delivery day; name it with --day")
    inputs.check_outputs(out)
    config, portfolio = inputs.config, inputs.settings.portfolio(portfolio_id)
    figures: dict[str, Any] = {}
    if config is None:
        # A config's portfolio stands as it is, so that this bid matches the running optimizer's.
        portfolio = inputs.on_the_prices_market(portfolio)
    if config is None or inputs.session_paths or inputs.price_paths:
        from wattherd.cli.bid_inputs import bid_from_files

        bid, position_kw, figures = bid_from_files(inputs, portfolio, **flags)
    elif any(value is not None for value in flags.values()):
        raise InputError("these options shape a new bid, which needs --sessions and --prices")
    else:
        bid, position_kw = _from_store(config, inputs.settings, portfolio, inputs.first_day)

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
