"""`wattherd shadow`: what steering would have saved on the days that were only metered."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from wattherd.cli.config_option import config_option
from wattherd.cli.market_options import chosen_portfolio, portfolio_option
from wattherd.cli.output import json_option, notice, print_json, print_table
from wattherd.domain.errors import InputError
from wattherd.domain.time import local_day
from wattherd.runtime.clock import make_clock
from wattherd.runtime.config import load_settings

if TYPE_CHECKING:
    from wattherd.simulation.backtest.accounts import Account

_DAY = click.DateTime(["%Y-%m-%d"])
_USUAL_DAYS = 28
_MOST_DAYS = 366
_FIGURES = {
    "cost": "Cost",
    "peak_charge": "Of which peak charge, for these days",
    "delivered_kwh": "Delivered kWh",
    "shortfall_kwh": "Short kWh",
    "short_sessions": "Sessions short",
    "peak_kw": "Peak kW",
    "limit_exceeded_kwh": "kWh over a limit",
}


@click.command()
@click.option("--from", "first", type=_DAY, metavar="DATE", help="Default: four weeks before --to.")
@click.option("--to", "last", type=_DAY, metavar="DATE", help="Default: today.")
@click.option(
    "--needs",
    type=click.Choice(["learned", "declared"]),
    default="learned",
    show_default=True,
    help="`declared` supposes that every driver states the true departure and energy.",
)
@click.option("--report", type=click.Path(path_type=Path, dir_okay=False), help="An HTML page.")
@config_option
@portfolio_option
@json_option
def command(
    first: datetime | None,
    last: datetime | None,
    needs: Literal["learned", "declared"],
    report: Path | None,
    config: Path,
    portfolio_id: str | None,
    as_json: bool,
) -> None:
    """Replay the metered sessions under Wattherd's decisions, and compare the two."""
    from wattherd.runtime.store.bills import Billing
    from wattherd.runtime.store.fleet import FleetStore
    from wattherd.runtime.store.history import HistoryStore
    from wattherd.runtime.store.meters import BaseLoadStore
    from wattherd.runtime.store.prices import PriceStore
    from wattherd.simulation.shadow import shadow_area

    settings = load_settings(config)
    portfolio, now = chosen_portfolio(settings, portfolio_id), make_clock(settings.clock).now()
    start, end = _period(first, last, local_day(now, settings.timezone))
    from wattherd.runtime.running import running_store

    with running_store(config) as redis:
        # The market's days may begin before the fleet's, or end after them.
        days = [start + timedelta(days=n) for n in range(-1, (end - start).days + 2)]
        logs = [
            log
            for log in Billing(redis, settings, portfolio).settled(days)[1].values()
            if log.ended and log.last > log.first and log.imported.total_kwh > 0
            if start <= local_day(log.first, settings.timezone) <= end
        ]
        prices = PriceStore(redis).get(portfolio.id)
        cases = [
            (area, here, HistoryStore(redis).get(id), prices, BaseLoadStore(redis).get(id, id))
            for id, area in FleetStore(redis, settings).load().areas.items()
            if (here := [log for log in logs if log.area == id])
        ]
    if not cases:
        raise InputError(f"the ledger has no finished session that arrived from {start} to {end}")
    if not settings.shadow:
        notice("Shadow mode is off, so some of these sessions may have been steered already.")
    areas = [shadow_area(settings, *case, needs) for case in cases]

    metered, steered = _summed([a.metered for a in areas]), _summed([a.steered for a in areas])
    result = {
        "from": str(start),
        "to": str(end),
        "needs": needs,
        "sessions": sum(len(area.metered.cost) for area in areas),
        "currency": portfolio.currency,
        "metered": metered,
        "wattherd": steered,
        "saving": sum(area.saving for area in areas),
        "notes": list(dict.fromkeys(note for area in areas for note in area.notes)),
    }
    header = ("", "As metered", "With Wattherd")
    rows = [
        [label, *(_shown(each[n]) for each in (metered, steered))] for n, label in _FIGURES.items()
    ]
    rows[0][0] += f" {portfolio.currency}"
    if as_json:
        print_json(result)
    else:
        print_table(header, rows)
        click.echo(f"\n{_verdict(result)}")
    for area in areas:
        for note in area.notes:
            notice(f"{area.area}: {note}")
    if report:
        from wattherd.reports.shadow import write_shadow_report

        period = f"Arrivals from {start} to {end}"
        write_shadow_report(
            report, areas, header, rows, period, _verdict(result), settings.timezone
        )
        notice(f"Wrote the report to {report}")


def _period(first: datetime | None, last: datetime | None, today: date) -> tuple[date, date]:
    end = min(last.date(), today) if last else today
    if end.year <= 1970:
        raise InputError("--to takes days from 1971 on")
    start = first.date() if first else end - timedelta(days=_USUAL_DAYS - 1)
    if not 0 <= (end - start).days < _MOST_DAYS:
        raise InputError(f"choose 1 to {_MOST_DAYS} days up to today, not {start} to {end}")
    return start, end


def _summed(accounts: Sequence["Account"]) -> dict[str, float]:
    sums = ("cost", "delivered_kwh", "shortfall_kwh")
    return {
        **{name: sum(float(getattr(a, name).sum()) for a in accounts) for name in sums},
        "peak_charge": sum(a.costs["peak"] for a in accounts),
        "short_sessions": sum(int((a.shortfall_kwh > 0.1).sum()) for a in accounts),
        "peak_kw": max(a.peak_kw for a in accounts),
        "limit_exceeded_kwh": sum(a.limit_exceeded_kwh for a in accounts),
    }


def _shown(figure: float) -> str:
    return f"{figure:,}" if isinstance(figure, int) else f"{figure:,.2f}"


def _verdict(result: dict[str, Any]) -> str:
    saving, short_kwh = result["saving"], result["wattherd"]["shortfall_kwh"]
    outcome = "saved" if saving >= 0 else "cost an extra"
    text = (
        f"On {result['sessions']:,} sessions, steering would have {outcome} {abs(saving):,.2f} "
        f"{result['currency']}, with {result['needs']} needs."
    )
    if short_kwh > 0.05:
        text += f" The {short_kwh:,.1f} kWh that it left undelivered count as no saving."
    return text
