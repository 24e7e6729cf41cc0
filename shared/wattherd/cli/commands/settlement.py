"""`wattherd settlement`: the ledger's days, as a table, JSON or CSV files."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from wattherd.app.export import COLUMNS, archived_days, period, settled_days, table_rows
from wattherd.cli.options import DATE, FOLDER, config_option, portfolio_option
from wattherd.cli.output import Output, Part, notice, prints, table
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.time import local_day
from wattherd.files.write import write_csv
from wattherd.local.running import running_store
from wattherd.runtime.clock import make_clock
from wattherd.runtime.config import load_settings
from wattherd.settlement.statement import AT_SPOT, DayTotals, whole_sessions
from wattherd.storage.archive import ParquetArchive


@click.command()
@config_option
@portfolio_option
@click.option("--day", type=DATE, metavar="DATE", help="One market day.")
@click.option("--from", "first", type=DATE, metavar="DATE", help="Default: a week before --to.")
@click.option("--to", "last", type=DATE, metavar="DATE", help="Default: today.")
@click.option(
    "--out",
    type=FOLDER,
    help="A folder for days.csv, intervals.csv and sessions.csv.",
)
@prints
def command(
    config: Path,
    portfolio_id: str | None,
    day: datetime | None,
    first: datetime | None,
    last: datetime | None,
    out: Path | None,
) -> Output:
    """Show what each day cost, from the running ledger and from its archive."""
    if day and (first or last):
        raise InputError("give either --day, or --from and --to")
    settings = load_settings(config)
    portfolio, now = settings.portfolio(portfolio_id), make_clock(settings.clock).now()
    first, last = day or first, day or last
    today = local_day(now, portfolio.timezone)
    start, end = period(first.date() if first else None, last.date() if last else None, today)
    try:
        with running_store(config) as store:
            statements = settled_days(store, portfolio, start, end, now)
    except (SetupError, InputError) as error:
        archive = ParquetArchive(settings.archive_folder)
        if not (statements := archived_days(archive, portfolio, start, end)):
            raise
        notice(f"showing archived days only: {error}")
    if not statements:
        raise InputError(f"the ledger has no day from {start} to {end}")
    days = [statement.totals for statement in statements]
    if out:
        for name, header in COLUMNS.items():
            write_csv(out / f"{name}.csv", header, table_rows(name, statements))
        notice(f"Wrote days.csv, intervals.csv and sessions.csv in {out}")
    data = {
        "portfolio": portfolio.id,
        "currency": portfolio.currency,
        "cost": str(sum(totals.cost for totals in days)),
        "days": [totals.model_dump(mode="json") for totals in days],
        "sessions": [line.model_dump(mode="json") for line in whole_sessions(statements).values()],
    }
    return Output(data, _table(days, portfolio.currency))


def _table(days: Sequence[DayTotals], currency: str) -> Part:
    def figures(totals: DayTotals) -> list[Any]:
        energy = sum(getattr(totals, name) for name in AT_SPOT)
        other = totals.cost - energy - totals.penalty
        kwh = (totals.position_kwh, totals.metered_kwh, totals.short_kwh, totals.long_kwh)
        return [*kwh, energy, totals.penalty, other, totals.cost]

    def state(totals: DayTotals) -> str:
        if totals.waiting_for:
            return "running" if "day" in totals.waiting_for else f"needs {totals.waiting_for[0]}"
        return "settled" if totals.revision == 1 else f"restated ({totals.revision})"

    rows = [(str(totals.day), state(totals), figures(totals)) for totals in days]
    if len(days) > 1:
        rows.append(("Total", "", [sum(c) for c in zip(*(row[2] for row in rows), strict=True)]))
    header = ("Bought kWh", "Used kWh", "Short", "Long", "Energy", "Penalty", "Other")
    cells = (
        [day, text, *(f"{n:,.1f}" for n in numbers[:4]), *(f"{n:,.2f}" for n in numbers[4:])]
        for day, text, numbers in rows
    )
    return table(("Day", "State", *header, f"Cost {currency}"), cells, 2)
