"""`wattherd plan`: the best plan for a file of sessions."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs
from wattherd.cli.options import FILE, KW, batteries_are_given, battery_options, report_option
from wattherd.cli.output import json_option, notice, print_json, print_tables
from wattherd.cli.planning_options import planning_options, with_flags
from wattherd.domain.errors import InputError
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.files.write import write_csv

if TYPE_CHECKING:
    from wattherd.app.plan.problem import PlanningInputs

_SHORTFALLS_SHOWN = 5


@click.command()
@input_options(
    sessions="required",
    prices="optional",
    imbalance_prices=True,
    base_load=True,
    config="Take the grid tree and [planning] from here.",
)
@planning_options
@battery_options
@click.option("--position", type=FILE, help="Energy bought ahead, as a table start,end,kw.")
@click.option("--peak-so-far-kw", type=KW, default=0.0, help="Of the first month.")
@click.option("--trips", is_flag=True, help="Let a user's stay charge ahead for the next.")
@click.option("--out", type=FILE, help="Write the plan as CSV, and the report beside it.")
@report_option
@json_option
def command(
    inputs: Inputs,
    position: Path | None,
    peak_so_far_kw: float,
    trips: bool,
    battery_kwh: float,
    target_soc: float,
    out: Path | None,
    report: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Plan the charging of known sessions."""
    from wattherd.app.plan.hindsight import plan_sessions
    from wattherd.planning.flex_battery import battery_notes, with_batteries
    from wattherd.reports.plan_tables import PlanFindings

    if out is not None and report is None:
        report = out.with_name(f"{out.stem}{'-report' * (out.suffix == '.html')}.html")
    inputs.check_outputs(out, report, also_read=position)

    sessions = inputs.sessions(refuse_impossible=True)
    settings, nodes = with_flags(inputs, inputs.settings, sessions, flags)
    if nodes is not None:
        sessions = replace(sessions, site=np.array(nodes, object))
    known = replace(_inputs(inputs, settings, sessions, position), peak_so_far_kw=peak_so_far_kw)
    priced = [inputs.on_the_prices_market(p) for p in settings.portfolios if p.follows_spot]
    for portfolio in priced:
        inputs.check_currency(portfolio)
    notes = [note for portfolio in settings.portfolios for note in portfolio.caveats]
    if settings.planning.objective == "v2g" or batteries_are_given():
        notes += battery_notes(sessions, battery_kwh, target_soc)
        sessions = with_batteries(sessions, battery_kwh, target_soc)
    fleet = plan_sessions(settings, sessions, known, trips=trips)
    fleet = replace(fleet, notes=(*dict.fromkeys(notes), *fleet.notes))
    findings = PlanFindings(fleet, settings, (priced or settings.portfolios)[0].currency)

    for note in fleet.notes:
        notice(note)
    if out is not None:
        write_csv(out, ("session", "start", "end", "kw"), findings.csv_rows())
        notice(f"Wrote the plan to {out}")
    if report is not None:
        from wattherd.reports.plan import write_plan_report

        write_plan_report(report, findings)
        notice(f"Wrote the report to {report}")
    if as_json:
        print_json(findings.summary())
        return
    print_tables(findings.tables(_SHORTFALLS_SHOWN), titles=False)
    how = "" if fleet.method == fleet.engine else f" ({fleet.method})"
    click.echo(f"Engine: {fleet.engine}{how}, {fleet.summed('solve_seconds'):.2f} s")


def _inputs(
    inputs: Inputs, settings: Settings, sessions: Sessions, position: Path | None
) -> "PlanningInputs":
    from wattherd.app.plan.problem import PlanningInputs
    from wattherd.files.load import read_base_load

    period = float(sessions.arrival.min()), float(sessions.departure.max())
    roots = [node for node in settings.nodes if node.parent is None]
    if len(roots) > 1 and (position or inputs.base_load_path):
        raise InputError("--position and --base-load are for one area, and the config has several")
    if inputs.imbalance_paths and position is None:
        raise InputError("--imbalance-prices needs a --position")
    prices = Series.empty()
    if inputs.price_paths:
        prices = inputs.prices(*period) if inputs.fill_gaps else inputs.prices()
    elif position or any(portfolio.follows_spot for portfolio in settings.portfolios):
        raise InputError("name a file of prices with --prices, or a fixed tariff with --tariff")
    base_load, imbalance = inputs.base_load(*period), inputs.imbalance_prices(*period)
    reading = replace(inputs.options, yearly_kwh=None, load_unit=None, timezone=settings.timezone)
    return PlanningInputs(
        prices,
        position_kw=None if position is None else read_base_load(position, reading).data,
        short_price=None if imbalance is None else imbalance.short,
        long_price=None if imbalance is None else imbalance.long,
        base_load_kw={} if base_load is None else {roots[0].id: base_load},
    )
