"""`wattherd backtest`: what a fleet's past would have cost under each strategy."""

import math
import os
from dataclasses import astuple, fields
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from wattherd.cli.battery_options import batteries_are_given, battery_options
from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs, refuse_overwriting
from wattherd.cli.market_options import portfolio_option
from wattherd.cli.output import json_option, notice, print_json, print_table, progress
from wattherd.cli.planning_options import KW, planning_options
from wattherd.cli.stopping import stop_on_signals
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.sessions import DEFAULT_MAX_KW
from wattherd.files.write import write_csv

if TYPE_CHECKING:
    from wattherd.reports.backtest_tables import BacktestFindings

_FILE = click.Path(dir_okay=False, path_type=Path)
_TABLES = {grouping: f"by_{grouping}.csv" for grouping in ("site", "month", "driver")}
_MOST_WORKERS = 8


def _site_limits(
    _c: click.Context, _p: click.Parameter, given: tuple[str, ...]
) -> dict[str, float]:
    limits = {}
    for pair in given:
        name, _, kw = pair.rpartition("=")
        if not name or math.isnan(limit_kw := KW(kw, _p, _c)):
            raise click.BadParameter(f"write {pair!r} as SITE=KW, such as north=40")
        limits[name] = limit_kw
    return limits


@click.command()
@input_options(sessions="required", prices="optional", imbalance_prices=True, base_load=True)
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
@click.option("--risk", type=click.FloatRange(0, 1), help="Of shortfall, for learned needs: 0.4.")
@click.option("--spread", type=click.FloatRange(0, 100), help="Of imbalance prices. Default: 0.2.")
@click.option("--align-prices", "align", is_flag=True, help="Use another year's, by weekday.")
@click.option("--price-year", type=click.IntRange(1971, 2200), help="The year to take them from.")
@click.option(
    "--default-kw",
    type=click.FloatRange(0.1, 5000),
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
@click.option("--config", type=_FILE, help="Take the grid, market rules and settings from here.")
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
    type=click.FloatRange(0, 1),
    default=0.001,
    show_default=True,
    help="The share of the energy that an adequate connection may add to the shortfall.",
)
@click.option("--sweep-risk", is_flag=True, help="Trace saving against shortfall.")
@click.option("--workers", type=click.IntRange(1, 256), help="Default: one a core, at most 8.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder for the report, and CSV by site, month and driver.",
)
@click.option("--report", type=_FILE, help="Write the HTML report here.")
@json_option
def command(inputs: Inputs, timer_start: datetime, as_json: bool, **options: Any) -> None:
    """Replay past sessions, and compare Wattherd with load balancing, a timer and an oracle."""
    from wattherd.cli.backtest_inputs import Choices, build_case
    from wattherd.planning import SolverError
    from wattherd.reports.backtest_tables import BacktestFindings
    from wattherd.simulation.backtest.run import run_backtest
    from wattherd.simulation.backtest.sweeps import sweep_limit, sweep_risk

    _refuse_nonsense(options)
    out, report = options["out"], options["report"]
    report = report or (out and out / "report.html")
    for path in (report, *(out and out / name for name in _TABLES.values())):
        refuse_overwriting(path, *inputs.paths, options["config"])
        _refuse_unwritable(path)
    chosen = {f.name: options[f.name] for f in fields(Choices) if f.name in options}
    choices = Choices(**chosen, timer_start=timer_start.time(), flags=options)
    case, left_out = build_case(inputs, choices)
    if batteries_are_given() and case.settings.planning.objective != "v2g":
        raise InputError("--battery-kwh and --target-soc are for --objective v2g")

    workers, limits, risks = options["workers"] or _cores(), None, None
    stop_on_signals()
    try:
        with progress("Replaying") as show:
            result = run_backtest(case, workers, show)
        if options["sweep_limit"]:
            with progress("Trying limits") as show:
                limits = sweep_limit(result, options["tolerance"], workers, show)
        if options["sweep_risk"]:
            with progress("Trying risks") as show:
                risks = sweep_risk(result, workers, show)
    except SolverError as error:
        raise SetupError(f"the oracle found no plan: {error}; try fewer days") from None
    for note in result.notes:
        notice(note)

    findings = BacktestFindings(result, (*choices.assumed, *result.notes), left_out, limits, risks)
    _write(findings, out, report, [path.name for path in inputs.paths if path])
    if as_json:
        print_json(findings.summary())
        return
    click.echo(f"\n{findings.title}\n{findings.subtitle}")
    for table in findings.tables():
        click.echo(f"\n{table.title}")
        print_table(table.header, table.rows)
        if table.note:
            click.echo(table.note)
    for warning in findings.warnings:
        click.echo(f"\nWarning: {warning}.")


def _refuse_nonsense(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if isinstance(value, float) and math.isnan(value):
            raise InputError(f"--{name.replace('_', '-')} must be a number")
    if options["needs"] == "declared" and (options["sweep_risk"] or options["risk"] is not None):
        raise InputError("--risk and --sweep-risk are for --needs learned or stated")
    if options["price_year"] and not options["align"]:
        raise InputError("--price-year is for --align-prices")


def _refuse_unwritable(path: Path | None) -> None:
    """Before the run, which may be long."""
    if path is not None:
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError("cannot be written", file=path)


def _cores() -> int:
    from joblib import cpu_count

    return min(int(cpu_count()), _MOST_WORKERS)


def _write(
    findings: "BacktestFindings", out: Path | None, report: Path | None, files: list[str]
) -> None:
    from wattherd.simulation.backtest.run import GroupLine

    if out is not None:
        _, *figures = (column.name for column in fields(GroupLine))
        currency = findings.currency
        for grouping, name in _TABLES.items():
            rows = ((*astuple(line), currency) for line in findings.result.by(grouping))
            write_csv(out / name, (grouping, *figures, "currency"), rows)
        notice(f"Wrote {', '.join(_TABLES.values())} to {out}")
    if report is not None:
        from wattherd.reports.backtest import write_backtest_report

        write_backtest_report(report, findings, files)
        notice(f"Wrote the report to {report}")
