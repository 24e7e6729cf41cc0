"""`wattherd demo`: one day through the real services, with simulated chargers."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs
from wattherd.cli.options import FILE, KW
from wattherd.cli.output import json_option, notice, print_json, print_table, progress
from wattherd.cli.scratch import keep_option, scratch_folder
from wattherd.cli.stopping import stop_on_signals
from wattherd.domain.time import to_datetime

if TYPE_CHECKING:
    from wattherd.simulation.demo.play import DemoOutcome

PROTOCOLS = ("mqtt", "ocpp1.6", "ocpp2.0.1", "ocpp2.1", "mixed")


@click.command()
@input_options(sessions="optional", prices="optional", base_load=True)
@click.option("--limit-kw", type=KW, help="A hard limit on the whole load, base included.")
@click.option("--cars", type=click.IntRange(1, 5000), default=200, help="Without --sessions.")
@click.option(
    "--protocol", type=click.Choice(PROTOCOLS), default="mqtt", help="What chargers speak."
)
@click.option(
    "--report",
    type=FILE,
    default="wattherd-demo.html",
    show_default=True,
    help="Where to write the HTML report.",
)
@click.option("--watch", "watched", is_flag=True, help="Pace the day, with the console open.")
@click.option(
    "--speed",
    type=click.IntRange(30, 1_000_000),
    default=300,
    show_default=True,
    help="With --watch: how many times faster than real time.",
)
@keep_option
@json_option
def command(
    inputs: Inputs,
    limit_kw: float | None,
    cars: int,
    protocol: str,
    report: Path,
    watched: bool,
    speed: int,
    keep: Path | None,
    as_json: bool,
) -> None:
    """Play a day and its night through the real services, and compare the cost.

    Without files, it plays a synthetic neighbourhood under its grid operator's limit.
    """
    from wattherd.cli.demo_inputs import choose_day
    from wattherd.reports.demo import write_demo_report
    from wattherd.simulation.demo.play import Demo, DemoProgress
    from wattherd.simulation.demo.watch import WatchedDemo

    inputs.check_outputs(report)
    played = choose_day(inputs, limit_kw, cars)
    stop_on_signals()
    with scratch_folder(keep) as folder, progress("Playing") as show:

        def watch(moment: DemoProgress) -> None:
            clock = to_datetime(moment.now, played.timezone)
            detail = f"{clock:%a %H:%M}  {moment.cars:4} cars  {moment.charging_kw:5.0f} kW"
            show(moment.fraction, detail)

        show(0.0, "starting Mosquitto, Redis and the services")
        day = played, folder, protocol
        outcome = (WatchedDemo(*day, speed, notice) if watched else Demo(*day)).run(watch)
    write_demo_report(report, played, outcome)

    if as_json:
        extra = {"day": str(played.day), "limit_kw": played.area.limit_kw, "report": str(report)}
        print_json(_figures(outcome) | extra)
        return
    limit = "no limit" if played.area.limit_kw is None else f"limit {played.area.limit_kw:,.0f} kW"
    synthetic = f" (synthetic {', '.join(played.synthetic)})" if played.synthetic else ""
    click.echo(f"\n{outcome.sessions} sessions on {played.day}, {limit}{synthetic}\n")
    print_table(*outcome.comparison())
    delivered = outcome.wattherd.kwh / outcome.requested_kwh
    click.echo(f"\nSaving per kWh: {outcome.saving_text}, imbalance included.")
    click.echo(f"Delivered: {delivered:.1%} of the energy asked for.\nReport: {report}")


def _figures(outcome: "DemoOutcome") -> dict[str, object]:
    ours, direct = outcome.wattherd, outcome.direct
    numbers = {
        "requested_kwh": outcome.requested_kwh,
        "delivered_kwh": ours.kwh,
        "metered_kwh": outcome.metered_kwh,
        "metered_cost": outcome.metered_cost,
        "shortfall_kwh": outcome.shortfall_kwh,
        "cost": ours.cost,
        "imbalance_penalty": outcome.penalty,
        "direct_cost": direct.cost,
        "direct_kwh": direct.kwh,
        "bid_kwh": outcome.bid_kwh,
        "peak_kw": ours.peak_kw,
        "direct_peak_kw": direct.peak_kw,
        "limit_exceeded_kwh": ours.exceeded_kwh,
    }
    rounded = {name: round(value, 4) for name, value in numbers.items()}
    return {"sessions": outcome.sessions, **rounded, "currency": outcome.currency}
