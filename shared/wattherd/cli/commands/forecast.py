"""`wattherd forecast`: one day's scenarios and quantiles, or a period's out-of-sample scores."""

from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np
from pydantic import ValidationError

from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs, refuse_overwriting
from wattherd.cli.market_options import chosen_portfolio, portfolio_option
from wattherd.cli.output import json_option, notice, print_json, print_table, printable, progress
from wattherd.domain.errors import InputError
from wattherd.domain.forecasts import QUANTILES, FleetForecast, PriceForecast
from wattherd.domain.model import explain
from wattherd.domain.settings import Settings
from wattherd.domain.settings.forecast import ForecastSettings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day, to_datetime, to_iso
from wattherd.files.write import iso_times, write_csv
from wattherd.runtime.config import load_settings

if TYPE_CHECKING:
    from wattherd.decisions.forecast_replay import DayAhead, Replay

Sheets = dict[str, tuple[Sequence[str], Iterable[Iterable[object]]]]

_PATH = click.Path(path_type=Path)
_NAMES = [f"p{level * 100:02.0f}" for level in QUANTILES]
_SHOWN = (0.1, 0.5, 0.9)
_OLDEST_DATA_DAYS = 28
_FILES = ("price_forecast.csv", "fleet_forecast.csv", "fleet_scenarios.csv", "forecast_scores.csv")
_PRICE_FILE, _FLEET_FILE, _CARS_FILE, _SCORE_FILE = _FILES
_CAR_KEYS = ("arrival", "departure", "energy_kwh", "max_kw", "site")
_SCORE_HEADER = (
    "Forecast",
    "Naive forecast",
    "Outcomes",
    "Error",
    "Naive error",
    "In 80% interval",
)


@click.command()
@input_options(sessions="optional", prices="optional")
@click.option("--config", type=_PATH, help="Take [forecast] and the market's clock from here.")
@portfolio_option
@click.option(
    "--method",
    "price_method",
    type=click.Choice(["regression", "kde"]),
    help="For prices. Default: regression.",
)
@click.option("--scenarios", type=int, help="How many. Default: 10.")
@click.option("--holidays", metavar="REGION", help="Such as NO or US-CA. Default: by time zone.")
@click.option("--out", type=_PATH, metavar="FOLDER", help="Write CSV files here.")
@click.option("--report", type=_PATH, help="Write an HTML report.")
@json_option
def command(
    inputs: Inputs,
    config: Path | None,
    portfolio_id: str | None,
    out: Path | None,
    report: Path | None,
    as_json: bool,
    **wanted: Any,
) -> None:
    """Forecast prices and arriving cars for --day, or score the forecasts from --from to --to.

    Each forecast uses only what the files held before the gate closed on the day before. The
    default day is the one after the files end. Give --prices, --sessions or both.
    """
    if not inputs.session_paths and not inputs.price_paths:
        raise InputError("name the history to forecast from, with --prices, --sessions or both")
    for path in (report, *(out / name for name in _FILES if out)):
        refuse_overwriting(path, config, *inputs.paths)
    replay = _replay(inputs, config, portfolio_id, wanted)
    if inputs.first_day == inputs.last_day:
        sheets = _one_day(replay, inputs.first_day, report, as_json)
    else:
        sheets = _period(replay, inputs.first_day, inputs.last_day, report, as_json)
    for name, (header, rows) in sheets.items():
        if out:
            write_csv(out / name, header, rows)
            notice(f"Wrote {out / name}")
    if report:
        notice(f"Wrote {report}")


def _replay(
    inputs: Inputs, config: Path | None, portfolio_id: str | None, wanted: dict[str, Any]
) -> "Replay":
    from wattherd.decisions.forecast_replay import Replay

    if config:
        settings = load_settings(config)
    else:
        market = Portfolio(timezone=inputs.market_timezone)
        settings = Settings(timezone=inputs.timezone, portfolios=(market,))
    given = {name: value for name, value in wanted.items() if value is not None}
    try:
        forecast = ForecastSettings.model_validate(dict(settings.forecast) | given)
    except ValidationError as error:
        raise InputError(explain(error)) from None
    return Replay(
        settings.model_copy(update={"forecast": forecast}),
        chosen_portfolio(settings, portfolio_id),
        inputs.prices() if inputs.price_paths else None,
        inputs.session_reading.data if inputs.session_paths else None,
    )


def _spans(replay: "Replay") -> dict[str, tuple[date, date]]:
    """The first and the last day of each kind of data."""
    spans = {}
    if prices := replay.prices:
        zone = replay.portfolio.timezone
        spans["prices"] = local_day(prices.start[0], zone), local_day(prices.end[-1] - 1, zone)
    if sessions := replay.sessions:
        zone, arrival = replay.settings.timezone, sessions.arrival
        spans["sessions"] = local_day(arrival.min(), zone), local_day(arrival.max(), zone)
    return spans


def _one_day(replay: "Replay", day: date | None, report: Path | None, as_json: bool) -> Sheets:
    spans, timezone = _spans(replay), replay.settings.timezone
    day = day or min(last for _, last in spans.values()) + timedelta(days=1)
    for what, (first, last) in spans.items():
        if day < first or (day - last).days > _OLDEST_DATA_DAYS:
            raise InputError(
                f"the {what} run from {first} to {last}, which says nothing of {day}; "
                "choose another --day"
            )
    ahead = replay.day_ahead(day)
    for what, forecast in (("prices", ahead.prices), ("sessions", ahead.fleet)):
        if forecast and forecast.method == "cold-start":
            notice(f"No whole day of {what} is known before the gate: this is the cold start.")
    if report:
        from wattherd.reports.forecast import write_day_report

        actual = replay.sessions and replay.sessions.arriving(day, day, timezone)
        write_day_report(report, ahead, actual, timezone, replay.portfolio.timezone)
    if as_json:
        print_json(
            {
                "day": day.isoformat(),
                "prices": ahead.prices and _price_json(ahead.prices),
                "fleet": ahead.fleet and _fleet_json(ahead.fleet),
                "scores": {k: score.summary() for k, score in ahead.scores.items() if score.count},
            }
        )
    else:
        _show_day(ahead, replay.portfolio.timezone)
    return _day_sheets(ahead)


def _price_json(prices: PriceForecast) -> dict[str, Any]:
    scenarios = zip(prices.weights.tolist(), prices.scenarios.round(4).tolist(), strict=True)
    return {
        "method": prices.method,
        "currency": prices.currency,
        "start": iso_times(prices.slots.starts),
        "end": to_iso(prices.slots.end),
        "mean": prices.mean.value.round(4).tolist(),
        "quantiles": dict(zip(_NAMES, prices.quantiles.round(4).tolist(), strict=True)),
        "scenarios": [{"weight": weight, "price": price} for weight, price in scenarios],
    }


def _fleet_json(fleet: FleetForecast) -> dict[str, Any]:
    return {
        "method": fleet.method,
        "expected_kwh": fleet.expected_kwh(),
        "quantiles": dict(zip(_NAMES, fleet.daily_kwh[:, 0].tolist(), strict=True)),
        "scenarios": [
            {
                "weight": float(weight),
                "energy_kwh": float(fleet.scenarios[number].energy_kwh.sum()),
                "sessions": [
                    dict(zip(_CAR_KEYS, car, strict=True)) for car in _cars(fleet, number)
                ],
            }
            for number, weight in enumerate(fleet.weights)
        ],
    }


def _cars(fleet: FleetForecast, scenario: int) -> Iterable[tuple[object, ...]]:
    cars = fleet.scenarios[scenario]
    times = iso_times(cars.arrival.round()), iso_times(np.ceil(cars.departure))
    return zip(*times, cars.energy_kwh.tolist(), cars.max_kw.tolist(), cars.site, strict=True)


def _day_sheets(ahead: "DayAhead") -> Sheets:
    sheets: Sheets = {}
    if prices := ahead.prices:
        scenarios = [f"scenario_{n} (weight {w:.4f})" for n, w in enumerate(prices.weights, 1)]
        values = np.vstack([prices.mean.value, prices.quantiles, prices.scenarios]).round(4)
        edges = iso_times(prices.slots.edges)
        rows = zip(edges[:-1], edges[1:], *values, strict=True)
        sheets[_PRICE_FILE] = ("start", "end", "price", *_NAMES, *scenarios), rows
    if fleet := ahead.fleet:
        energies = np.r_[fleet.expected_kwh(), fleet.daily_kwh[:, 0]].round(3)
        header = ("day", "expected_kwh", *(f"{name}_kwh" for name in _NAMES))
        sheets[_FLEET_FILE] = header, [(ahead.day, *energies)]
        cars = ((n + 1, w, *car) for n, w in enumerate(fleet.weights) for car in _cars(fleet, n))
        sheets[_CARS_FILE] = ("scenario", "weight", *_CAR_KEYS), cars
    return sheets


def _show_day(ahead: "DayAhead", timezone: str) -> None:
    if prices := ahead.prices:
        unit = printable(f"{prices.currency}/MWh")
        click.echo(f"Prices for {ahead.day} in {unit}, by {prices.method} ({timezone})\n")
        columns = {f"{level:.0%}": prices.quantile(level) for level in _SHOWN}
        if ahead.actual_price is not None and not np.isnan(ahead.actual_price).any():
            columns["Actual"] = ahead.actual_price
        rows = (
            (
                f"{to_datetime(prices.slots.starts[first], timezone):%H:%M}",
                *(f"{values[first : first + 4].mean():,.2f}" for values in columns.values()),
            )
            for first in range(0, prices.slots.count, 4)
        )
        print_table(("Hour", *columns), rows)
    if fleet := ahead.fleet:
        low, median, high = (fleet.quantile(level)[0] for level in _SHOWN)
        actual = "" if ahead.actual_kwh is None else f" They took {ahead.actual_kwh:,.0f} kWh."
        click.echo(
            "\n" * bool(prices) + f"Cars arriving on {ahead.day}: {median:,.0f} kWh "
            f"(80% interval {low:,.0f} to {high:,.0f}).{actual}\n"
        )
        scenarios = enumerate(zip(fleet.weights, fleet.scenarios, strict=True), 1)
        print_table(
            ("Scenario", "Chance", "Cars", "kWh"),
            (
                (str(n), f"{weight:.0%}", f"{len(cars):,}", f"{cars.energy_kwh.sum():,.0f}")
                for n, (weight, cars) in scenarios
            ),
        )


def _period(
    replay: "Replay", first: date | None, last: date | None, report: Path | None, as_json: bool
) -> Sheets:
    from wattherd.decisions.forecast_replay import total_scores

    spans = _spans(replay)
    first = max(first or date.min, min(start for start, _ in spans.values()))
    last = min(last or date.max, max(end for _, end in spans.values()))
    days, count = [], (last - first).days + 1
    with progress("Forecasting") as show:
        for number in range(count):
            days.append(replay.day_ahead(first + timedelta(days=number)))
            show((number + 1) / count, str(days[-1].day))
    if not (totals := total_scores(days)):
        runs = "; ".join(f"the {what} run from {a} to {b}" for what, (a, b) in spans.items())
        raise InputError(f"none of the chosen days has both a past and an outcome; {runs}")

    currency = replay.prices.currency if replay.prices else ""
    labels = {
        "price": (f"Price, {currency}/MWh", "24 hours before"),
        "fleet": ("Day's energy, kWh", "a week before"),
        "departure": ("Departure, hours", "driver's last stay"),
        "energy": ("Session's energy, kWh", "driver's last session"),
    }
    rows = [
        (
            *labels[kind],
            f"{s.count:,}",
            *(f"{error / s.count:,.2f}" for error in (s.error, s.naive_error)),
            f"{s.covered / s.count:.1%}",
        )
        for kind, s in totals.items()
    ]
    note = "Errors are mean absolute errors, of the median. Prices count by the quarter-hour."
    if report:
        from wattherd.reports.forecast import write_score_report
        from wattherd.reports.page import Table

        write_score_report(report, days, Table("Out of sample", _SCORE_HEADER, rows, note))
    if as_json:
        period = {"from": str(first), "to": str(last), "currency": currency or None}
        print_json(period | {"scores": {kind: s.summary() for kind, s in totals.items()}})
    else:
        click.echo(f"Day-ahead forecasts from {first} to {last}, out of sample\n")
        print_table(_SCORE_HEADER, rows, left=2)
        click.echo(f"\n{note}")
    daily = [
        (d.day, k, *s.summary().values()) for d in days for k, s in d.scores.items() if s.count
    ]
    return {_SCORE_FILE: (("day", "forecast", *next(iter(totals.values())).summary()), daily)}
