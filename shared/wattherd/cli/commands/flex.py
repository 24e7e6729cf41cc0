"""`wattherd flex`: a fleet's equivalent battery, and its value."""

from dataclasses import asdict
from datetime import time
from pathlib import Path

import click

from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs
from wattherd.cli.options import FILE, battery_options, report_option
from wattherd.cli.output import json_option, notice, print_json, print_table
from wattherd.domain.series import Prices
from wattherd.domain.time import DAY, to_iso
from wattherd.files.write import iso_times, write_csv


@click.command()
@input_options(sessions="required", prices="optional")
@battery_options
@click.option(
    "--day-starts",
    type=click.IntRange(0, 23),
    default=0,
    metavar="HOUR",
    help="Of the days that are valued. 12 keeps each night whole. Default: 0.",
)
@click.option("--out", type=FILE, help="Write the battery as CSV, by the quarter-hour.")
@report_option
@json_option
def command(
    inputs: Inputs,
    battery_kwh: float,
    target_soc: float,
    day_starts: int,
    out: Path | None,
    report: Path | None,
    as_json: bool,
) -> None:
    """Show a fleet as one battery, and what that is worth at the prices."""
    from wattherd.app.flex.sessions import sessions_flex
    from wattherd.planning.flex_battery import battery_notes

    inputs.check_outputs(out, report)
    sessions, zone = inputs.sessions(refuse_impossible=True), inputs.timezone
    prices = inputs.prices() if inputs.price_paths else Prices.empty()
    if inputs.fill_gaps and len(prices):
        prices = inputs.prices(sessions.arrival.min() - DAY, sessions.departure.max() + DAY)
    flex = sessions_flex(sessions, prices, zone, time(day_starts), battery_kwh, target_soc)

    notes = battery_notes(sessions, battery_kwh, target_soc)
    if not inputs.price_paths:
        notes.append("The battery has no value without prices; name a file with --prices")
    elif unvalued := sum(day.value_kwh is None for day in flex.days):
        notes.append(
            f"{unvalued:,} of {len(flex.days):,} days have no value: their prices are incomplete, "
            "or do not sum to more than 0"
        )
    for note in notes:
        notice(note)
    battery, total_kwh = flex.battery, flex.battery.total_kwh
    peak = int(total_kwh.argmax())
    headlines = [
        ("Sessions", f"{len(sessions):,}"),
        ("Mean battery, kWh", f"{total_kwh.mean():,.1f}"),
        ("Peak battery, kWh", f"{total_kwh[peak]:,.1f}"),
        ("Value (VoDEB), kWh", "none" if flex.value_kwh is None else f"{flex.value_kwh:,.1f}"),
    ]
    if out is not None:
        times = iso_times(flex.slots.edges)
        columns = (flex.connected.astype(int), battery.charge_kwh, battery.discharge_kwh)
        rows = zip(times[:-1], times[1:], *columns, strict=True)
        write_csv(out, ("start", "end", "cars", "charge_kwh", "discharge_kwh"), rows)
        notice(f"Wrote the battery to {out}")
    if report is not None:
        from wattherd.reports.flex import write_flex_report

        write_flex_report(report, flex, headlines, notes, zone, prices.currency)
        notice(f"Wrote the report to {report}")
    if not as_json:
        print_table(("The fleet as one battery", ""), headlines)
        return
    print_json(
        {
            "sessions": len(sessions),
            "assumed_sessions": flex.assumed_sessions,
            "mean_kwh": float(total_kwh.mean()),
            "charge_kwh": float(battery.charge_kwh.mean()),
            "discharge_kwh": float(battery.discharge_kwh.mean()),
            "peak_kwh": float(total_kwh[peak]),
            "peak_at": to_iso(flex.slots.starts[peak]),
            "value_kwh": flex.value_kwh,
            "days": [asdict(day) | {"day": str(day.day)} for day in flex.days],
        }
    )
