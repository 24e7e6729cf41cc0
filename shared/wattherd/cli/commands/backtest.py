"""`wattherd backtest`: what a fleet's past would have cost under each strategy."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs
from wattherd.cli.options import (
    FOLDER,
    KW,
    Number,
    batteries_are_given,
    battery_options,
    portfolio_option,
    report_option,
)
from wattherd.cli.output import json_option, notice, print_json, print_tables, progress
from wattherd.cli.planning_options import planning_options
from wattherd.cli.stopping import stop_on_signals
from wattherd.domain.sessions import DEFAULT_MAX_KW
from wattherd.files.write import write_csv

_TABLES = {grouping: f"by_{grouping}.csv" for grouping in ("site", "month", "driver")}


def _site_limits(_c: Any, _p: Any, given: tuple[str, ...]) -> dict[str, float]:
    limits = {}
    for pair in given:
        name, _, kw = pair.rpartition("=")
        if not name:
            raise click.BadParameter(f"write {pair!r} as SITE=KW, such as north=40")
        limits[name] = KW.convert(kw, None, None)
    return limits


@click.command()
@input_options(
    sessions="required",
    prices="optional",
    imbalance_prices=True,
    base_load=True,
    config="Take the grid, market rules and settings from here.",
)
@click.option(
    "--needs",
    type=click.Choice(["declared", "stated", "learned"]),
    default="declared",
    show_default=True,
    help="Drivers state the truth at plug-in, what the file says they did, or nothing.",
)
@click.option(
    "--market",
    type=click.Choice(["spot", "day-ahead"]),
    help="Pay the day-ahead price for what is used (the default), or bid and pay imbalance.",
)
@click.option("--risk", type=Number(0, 1), help="Of shortfall, for learned needs: 0.4.")
@click.option("--spread", type=Number(0, 100), help="Of imbalance prices. Default: 0.2.")
@click.option("--align-prices", "align", is_flag=True, help="Use another year's, by weekday.")
@click.option("--price-year", type=click.IntRange(1971, 2200), help="The year to take them from.")
@click.option(
    "--default-kw",
    type=Number(0.1, 5000),
    default=DEFAULT_MAX_KW,
    show_default=True,
    help="The power of a session that states none and shows no more.",
)
@click.option(
    "--timer-start",
    type=click.DateTime(["%H:%M"]),
    default="01:00",
    show_default=True,
    help="When the timer strategy starts.",
)
@portfolio_option
@planning_options
@battery_options
@click.option(
    "--site-limit",
    "site_limits",
    multiple=True,
    callback=_site_limits,
    metavar="SITE=KW",
    help="A hard limit on one site. Repeatable.",
)
@click.option("--sweep-limit", is_flag=True, help="Find the smallest adequate connection.")
@click.option(
    "--tolerance",
    type=Number(0, 1),
    default=0.001,
    show_default=True,
    help="The share of the energy that an adequate connection may add to the shortfall.",
)
@click.option("--sweep-risk", is_flag=True, help="Trace saving against shortfall.")
@click.option("--workers", type=click.IntRange(1, 256), help="Default: one a core, at most 8.")
@click.option("--out", type=FOLDER, help="For the report, and CSV by site, month and driver.")
@report_option
@json_option
def command(
    inputs: Inputs, out: Path | None, report: Path | None, as_json: bool, **flags: Any
) -> None:
    """Replay past sessions, and compare Wattherd with load balancing, a timer and an oracle."""
    from wattherd.cli.backtest_inputs import BacktestOptions, backtest

    report = report or (out and out / "report.html")
    inputs.check_outputs(report, *(out and out / name for name in _TABLES.values()))
    flags |= {
        "timer_start": flags["timer_start"].time(),
        "batteries_are_given": batteries_are_given(),
    }
    own = {f.name: flags.pop(f.name) for f in fields(BacktestOptions) if f.name in flags}
    stop_on_signals()
    findings = backtest(inputs, BacktestOptions(**own, planning=flags), progress)
    if out is not None:
        for grouping, name in _TABLES.items():
            write_csv(out / name, *findings.csv_by(grouping))
        notice(f"Wrote {', '.join(_TABLES.values())} to {out}")
    if report is not None:
        from wattherd.reports.backtest import write_backtest_report

        write_backtest_report(report, findings, [path.name for path in inputs.paths if path])
        notice(f"Wrote the report to {report}")
    if as_json:
        print_json(findings.summary())
        return
    click.echo(f"\n{findings.title}\n{findings.subtitle}\n")
    print_tables(findings.tables())
    for warning in findings.warnings:
        click.echo(f"Warning: {warning}.")
