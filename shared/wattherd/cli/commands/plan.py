"""`wattherd plan`: the best plan for a file of sessions."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from wattherd.cli.battery_options import (
    batteries_are_given,
    battery_notes,
    battery_options,
    with_batteries,
)
from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs, refuse_overwriting
from wattherd.cli.output import json_option, notice, print_json, print_table
from wattherd.cli.planning_options import KW, own_nodes, planning_options, with_flags
from wattherd.domain.errors import InputError
from wattherd.domain.plans import REASONS
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.files.write import iso_times, write_csv

if TYPE_CHECKING:
    from wattherd.app.plan.hindsight import FleetPlan
    from wattherd.app.plan.problem import PlanningInputs

_FILE = click.Path(dir_okay=False, path_type=Path)
_SHORTFALLS_SHOWN = 5


@click.command()
@input_options(sessions="required", prices="optional", imbalance_prices=True, base_load=True)
@click.option("--config", type=_FILE, help="Take the grid tree and [planning] from here.")
@planning_options
@battery_options
@click.option("--position", type=_FILE, help="Energy bought ahead, as a table start,end,kw.")
@click.option("--peak-so-far-kw", type=KW, default=0.0, help="Of the first month.")
@click.option("--trips", is_flag=True, help="Let a user's stay charge ahead for the next.")
@click.option("--out", type=_FILE, help="Write the plan as CSV, and the report beside it.")
@click.option("--report", type=_FILE, help="Write the HTML report here.")
@json_option
def command(
    inputs: Inputs,
    config: Path | None,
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

    if out is not None and report is None:
        report = out.with_name(f"{out.stem}{'-report' * (out.suffix == '.html')}.html")
    read = (*inputs.session_paths, *inputs.price_paths, *inputs.imbalance_paths)
    refuse_overwriting(out, *read, inputs.base_load_path, position, config)
    refuse_overwriting(report, *read, inputs.base_load_path, position, config, out)
    if np.isnan(peak_so_far_kw):
        raise InputError("--peak-so-far-kw must be a number")

    settings = inputs.settings(config)
    sessions = inputs.sessions(refuse_impossible=True)
    settings = with_flags(settings, sessions, flags)
    if (nodes := own_nodes(sessions, flags)) is not None:
        sessions = replace(sessions, site=np.array(nodes, object))
    known = replace(_inputs(inputs, settings, sessions, position), peak_so_far_kw=peak_so_far_kw)
    priced = any(portfolio.follows_spot for portfolio in settings.portfolios)
    currency = inputs.prices().currency if priced else settings.portfolios[0].currency
    notes = [note for portfolio in settings.portfolios for note in portfolio.caveats]
    if settings.planning.objective == "v2g" or batteries_are_given():
        notes += battery_notes(sessions, battery_kwh, target_soc)
        sessions = with_batteries(sessions, battery_kwh, target_soc)
    fleet = plan_sessions(settings, sessions, known, trips=trips)
    fleet = replace(fleet, notes=(*dict.fromkeys(notes), *fleet.notes))

    for note in fleet.notes:
        notice(note)
    if out is not None:
        write_csv(out, ("session", "start", "end", "kw"), _rows(fleet))
        notice(f"Wrote the plan to {out}")
    if report is not None:
        from wattherd.reports.plan import write_plan_report

        write_plan_report(report, fleet, settings, currency)
        notice(f"Wrote the report to {report}")
    if as_json:
        print_json(_summary(fleet, settings, currency))
    else:
        _print(fleet, currency)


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
    has_base_load = base_load is not None or any(node.base_load_kw for node in settings.nodes)
    if settings.planning.operator_limit and not has_base_load:
        raise InputError("the operator's limit follows from base load; name it with --base-load")
    reading = replace(inputs.options, yearly_kwh=None, load_unit=None, timezone=settings.timezone)
    return PlanningInputs(
        prices,
        position_kw=None if position is None else read_base_load(position, reading).data,
        short_price=None if imbalance is None else imbalance.short,
        long_price=None if imbalance is None else imbalance.long,
        base_load_kw={} if base_load is None else {roots[0].id: base_load},
    )


def _rows(fleet: "FleetPlan") -> Iterator[tuple[object, ...]]:
    times = np.array(iso_times(fleet.slots.edges), object)
    for area in fleet.areas:
        car, slot, kw = area.plan.entries()
        columns = area.sessions.id[car], times[slot], times[slot + 1], kw.round(9).tolist()
        yield from zip(*columns, strict=True)


def _summary(fleet: "FleetPlan", settings: Settings, currency: str) -> dict[str, Any]:
    return {
        "sessions": sum(len(area.sessions) for area in fleet.areas),
        "objective": settings.planning.objective,
        "cost": fleet.summed("cost"),
        "costs": fleet.costs,
        "direct_cost": fleet.summed("cost", direct=True),
        "currency": currency,
        "requested_kwh": fleet.requested_kwh,
        "delivered_kwh": fleet.summed("delivered_kwh"),
        "discharged_kwh": fleet.summed("discharged_kwh"),
        "shortfall_kwh": fleet.summed("shortfall_kwh"),
        "peak_kw": fleet.peak_kw(),
        "direct_peak_kw": fleet.peak_kw(direct=True),
        "products": {
            name: {**asdict(totals), "cost_per_mwh": totals.cost_per_mwh}
            for name, totals in fleet.by_product().items()
        },
        "shortfalls": [
            {"session": session, "kwh": kwh, "reason": reason}
            for session, kwh, reason in fleet.shortfalls()
        ],
        "notes": list(fleet.notes),
        "engine": fleet.engine,
        "method": fleet.method,
        "solve_seconds": fleet.summed("solve_seconds"),
    }


def _print(fleet: "FleetPlan", currency: str) -> None:
    from wattherd.reports.plan_tables import comparison, products

    print_table(*comparison(fleet, currency))
    if fleet.by_product():
        click.echo()
        print_table(*products(fleet, currency))
    if short := fleet.shortfalls():
        click.echo()
        rows = [(session, REASONS[reason], f"{kwh:,.2f}") for session, kwh, reason in short]
        print_table(("Session", "Why it is short", "kWh"), rows[:_SHORTFALLS_SHOWN], left=2)
        if len(short) > _SHORTFALLS_SHOWN:
            click.echo(f"and {len(short) - _SHORTFALLS_SHOWN:,} more")
    how = "" if fleet.method == fleet.engine else f" ({fleet.method})"
    click.echo(f"\nEngine: {fleet.engine}{how}, {fleet.summed('solve_seconds'):.2f} s")
