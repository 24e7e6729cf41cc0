"""`wattherd forecast`: one day's scenarios and quantiles, or a period's out-of-sample scores."""

from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import OLDEST_DATA_DAYS, Inputs
from wattherd.cli.options import PATH, portfolio_option, report_option
from wattherd.cli.output import json_option, notice, print_json, print_table, printable, progress
from wattherd.domain.errors import InputError
from wattherd.domain.time import local_day, to_datetime
from wattherd.files.write import write_csv
from wattherd.reports.forecast_data import FILES, CsvFiles, day_csv, day_json, score_csv
from wattherd.reports.tables import score_table

if TYPE_CHECKING:
    from wattherd.app.forecast_replay import DayAhead, Replay

_SHOWN = (0.1, 0.5, 0.9)


@click.command()
@input_options(
    sessions="optional",
    prices="optional",
    config="Take [forecast] and the market's clock from here.",
)
@portfolio_option
@click.option(
    "--method",
    "price_method",
    type=click.Choice(["regression", "kde"]),
    help="For prices. Default: regression.",
)
@click.option("--scenarios", type=int, help="How many. Default: 10.")
@click.option("--holidays", metavar="REGION", help="Such as NO or US-CA. Default: by time zone.")
@click.option("--out", type=PATH, metavar="FOLDER", help="Write CSV files here.")
@report_option
@json_option
def command(
    inputs: Inputs,
    portfolio_id: str | None,
    out: Path | None,
    report: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Forecast prices and arriving cars for --day, or score the forecasts from --from to --to.

    Each forecast uses only what the files held before the gate closed on the day before. The
    default day is the one after the files end. Give --prices, --sessions or both.
    """
    from wattherd.app.forecast_replay import Replay

    if not inputs.session_paths and not inputs.price_paths:
        raise InputError("name the history to forecast from, with --prices, --sessions or both")
    inputs.check_outputs(report, *(out / name for name in FILES if out))
    settings = inputs.settings
    replay = Replay(
        settings.model_copy(update={"forecast": settings.forecast.overridden(**flags)}),
        inputs.on_the_prices_market(settings.portfolio(portfolio_id)),
        inputs.prices() if inputs.price_paths else None,
        inputs.all_sessions if inputs.session_paths else None,
    )
    if inputs.first_day == inputs.last_day:
        files = _one_day(replay, inputs.first_day, report, as_json)
    else:
        files = _period(replay, inputs.first_day, inputs.last_day, report, as_json)
    for name, (header, rows) in files.items():
        if out:
            write_csv(out / name, header, rows)
            notice(f"Wrote {out / name}")
    if report:
        notice(f"Wrote {report}")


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


def _one_day(replay: "Replay", day: date | None, report: Path | None, as_json: bool) -> CsvFiles:
    spans, timezone = _spans(replay), replay.settings.timezone
    day = day or min(last for _, last in spans.values()) + timedelta(days=1)
    for what, (first, last) in spans.items():
        if day < first or (day - last).days > OLDEST_DATA_DAYS:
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
        print_json(day_json(ahead))
    else:
        _show_day(ahead, replay.portfolio.timezone)
    return day_csv(ahead)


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
) -> CsvFiles:
    from wattherd.app.forecast_replay import total_scores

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
    table = score_table(totals, currency)
    if report:
        from wattherd.reports.forecast import write_score_report

        write_score_report(report, days, table, currency)
    if as_json:
        period = {"from": str(first), "to": str(last), "currency": currency or None}
        print_json(period | {"scores": {kind: s.summary() for kind, s in totals.items()}})
    else:
        click.echo(f"Day-ahead forecasts from {first} to {last}, out of sample\n")
        print_table(table.header, table.rows)
        click.echo(f"\n{table.note}")
    return score_csv(days)
