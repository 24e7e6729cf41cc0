"""`wattherd shadow`: what steering would have saved on the days that were only metered."""

from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Literal

import click

from wattherd.cli.inputs import refuse_overwriting
from wattherd.cli.options import DATE, FILE, config_option, portfolio_option
from wattherd.cli.output import json_option, notice, print_json, print_table
from wattherd.domain.errors import InputError
from wattherd.domain.time import local_day
from wattherd.runtime.clock import make_clock
from wattherd.runtime.config import load_settings

_USUAL_DAYS = 28
_MOST_DAYS = 366


@click.command()
@click.option("--from", "first", type=DATE, metavar="DATE", help="Default: four weeks before --to.")
@click.option("--to", "last", type=DATE, metavar="DATE", help="Default: today.")
@click.option(
    "--needs",
    type=click.Choice(["learned", "declared"]),
    default="learned",
    show_default=True,
    help="`declared` supposes that every driver states the true departure and energy.",
)
@click.option("--report", type=FILE, help="An HTML page.")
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
    from wattherd.app.billing import Billing
    from wattherd.local.running import running_store
    from wattherd.reports.shadow_tables import ShadowFindings
    from wattherd.simulation.shadow import shadow_area

    refuse_overwriting(report, config)
    settings = load_settings(config)
    portfolio, now = settings.portfolio(portfolio_id), make_clock(settings.clock).now()
    start, end = _period(first, last, local_day(now, settings.timezone))
    with running_store(config) as store:
        # The market's days may begin before the fleet's, or end after them.
        days = [start + timedelta(days=n) for n in range(-1, (end - start).days + 2)]
        logs = [
            log
            for log in Billing(store, portfolio).settled(days)[1].values()
            if log.ended and log.last > log.first and log.imported.total_kwh > 0
            if start <= local_day(log.first, settings.timezone) <= end
        ]
        prices = store.prices.get(portfolio.id)
        cases = [
            (area, here, store.history.get(id), prices, store.base_load.get(id, id))
            for id, area in store.fleet.load().areas.items()
            if (here := [log for log in logs if log.area == id])
        ]
    if not cases:
        raise InputError(f"the ledger has no finished session that arrived from {start} to {end}")
    if not settings.shadow:
        notice("Shadow mode is off, so some of these sessions may have been steered already.")
    areas = [shadow_area(settings, *case, needs) for case in cases]
    findings = ShadowFindings(areas, start, end, needs, portfolio.currency)
    if as_json:
        print_json(findings.summary())
    else:
        table = findings.table()
        print_table(table.header, table.rows)
        click.echo(f"\n{findings.conclusion()}")
    for note in findings.notes:
        notice(note)
    if report:
        from wattherd.reports.shadow import write_shadow_report

        write_shadow_report(report, findings, settings.timezone)
        notice(f"Wrote the report to {report}")


def _period(first: datetime | None, last: datetime | None, today: date) -> tuple[date, date]:
    end = min(last.date(), today) if last else today
    if end.year <= 1970:
        raise InputError("--to takes days from 1971 on")
    start = first.date() if first else end - timedelta(days=_USUAL_DAYS - 1)
    if not 0 <= (end - start).days < _MOST_DAYS:
        raise InputError(f"choose 1 to {_MOST_DAYS} days up to today, not {start} to {end}")
    return start, end
