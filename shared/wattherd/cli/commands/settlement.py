"""`wattherd settlement`: the ledger's days, as a table, JSON or CSV files."""

from collections.abc import Iterable, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

import click

from wattherd.cli.config_option import config_option
from wattherd.cli.market_options import chosen_portfolio, portfolio_option
from wattherd.cli.output import json_option, notice, print_json, print_table
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import local_day
from wattherd.runtime.config import load_settings
from wattherd.settlement.statement import (
    COST_LINES,
    DayTotals,
    SessionLine,
    Statement,
    whole_sessions,
)

_DAY = click.DateTime(["%Y-%m-%d"])
_ENERGY = ("position_kwh", "import_kwh", "export_kwh", "imbalance_kwh")


@click.command()
@config_option
@portfolio_option
@click.option("--day", type=_DAY, metavar="DATE", help="One market day.")
@click.option("--from", "first", type=_DAY, metavar="DATE", help="Default: a week before --to.")
@click.option("--to", "last", type=_DAY, metavar="DATE", help="Default: today.")
@click.option(
    "--out",
    type=click.Path(path_type=Path, file_okay=False),
    help="A folder for days.csv, intervals.csv and sessions.csv.",
)
@json_option
def command(
    config: Path,
    portfolio_id: str | None,
    day: datetime | None,
    first: datetime | None,
    last: datetime | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Show what each day cost, from the running ledger and from its archive."""
    from wattherd.runtime.clock import make_clock

    if day and (first or last):
        raise InputError("give either --day, or --from and --to")
    settings = load_settings(config)
    portfolio, now = chosen_portfolio(settings, portfolio_id), make_clock(settings.clock).now()
    first, last = day or first, day or last
    end = last.date() if last else local_day(now, portfolio.timezone)
    start = first.date() if first else date.fromordinal(max(1, end.toordinal() - 6))
    if end < start:
        raise InputError(f"--to {end} is before --from {start}")

    statements = _statements(config, settings, portfolio, start, end, now)
    if not statements:
        raise InputError(f"the ledger has no day from {start} to {end}")
    days = [statement.totals for statement in statements]
    sessions = list(whole_sessions(statements).values())
    if out:
        _export(out, statements, sessions)
    if as_json:
        print_json(
            {
                "portfolio": portfolio.id,
                "currency": portfolio.currency,
                "cost": str(sum(totals.cost for totals in days)),
                "days": [totals.model_dump(mode="json") for totals in days],
                "sessions": [line.model_dump(mode="json") for line in sessions],
            }
        )
    else:
        _show(days, portfolio.currency)
    if out:
        notice(f"Wrote days.csv, intervals.csv and sessions.csv in {out}")


def _statements(
    config: Path, settings: Settings, portfolio: Portfolio, start: date, end: date, now: float
) -> list[Statement]:
    from wattherd.app.settle import SettlementReader
    from wattherd.storage.redis.ledger import open_archive

    found: dict[date, Statement] = {}
    archive, today = open_archive(settings), local_day(now, portfolio.timezone)
    archived = [day for day in archive.days(portfolio.id) if start <= day <= end]
    try:
        from wattherd.local.running import running_store

        with running_store(config) as store:
            ledger = store.ledger
            for day in ledger.days(portfolio.id):
                if start <= day <= end and (stored := ledger.statement(portfolio.id, day)):
                    found[day] = stored
            if start <= today <= end:
                reader = SettlementReader(store, portfolio)
                reader.refresh()
                found[today] = reader.statement(today, now)
    except (SetupError, InputError) as error:
        if not archived:
            raise
        notice(f"showing archived days only: {error}")
    for day in archived:
        if day not in found and (read := archive.read(portfolio.id, day)):
            found[day] = read[0]
    return [found[day] for day in sorted(found)]


def _export(folder: Path, statements: Sequence[Statement], sessions: Sequence[SessionLine]) -> None:
    from wattherd.files.write import write_csv

    def write(name: str, header: Sequence[str], lines: Iterable[dict[str, Any]]) -> None:
        currency = statements[0].totals.currency
        rows = ([*(line[column] for column in header), currency] for line in lines)
        write_csv(folder / name, [*header, "currency"], rows)

    costs = (*COST_LINES, "cost")
    write(
        "days.csv",
        (
            "day",
            "revision",
            "waiting_for",
            *_ENERGY,
            "short_kwh",
            "long_kwh",
            *costs,
            "unallocated_cost",
        ),
        (dict(s.totals) | {"waiting_for": " ".join(s.totals.waiting_for)} for s in statements),
    )
    write(
        "intervals.csv",
        ("start", "end", *_ENERGY, "price", "imbalance_price", *costs),
        (line.model_dump(mode="json") for s in statements for line in s.intervals),
    )
    write("sessions.csv", tuple(SessionLine.model_fields), map(dict, sessions))


def _show(days: Sequence[DayTotals], currency: str) -> None:
    def figures(totals: DayTotals) -> list[Any]:
        energy = totals.day_ahead_cost + totals.imbalance_cost
        other = totals.cost - energy - totals.penalty
        kwh = (totals.position_kwh, totals.metered_kwh, totals.short_kwh, totals.long_kwh)
        return [*kwh, energy, totals.penalty, other, totals.cost]

    def state(totals: DayTotals) -> str:
        if totals.waiting_for:
            return "running" if "day" in totals.waiting_for else f"needs {totals.waiting_for[0]}"
        return "settled" if totals.revision == 1 else f"restated ({totals.revision})"

    table = [(str(totals.day), state(totals), figures(totals)) for totals in days]
    if len(days) > 1:
        table.append(("Total", "", [sum(c) for c in zip(*(row[2] for row in table), strict=True)]))
    header = ("Bought kWh", "Used kWh", "Short", "Long", "Energy", "Penalty", "Other")
    print_table(
        ("Day", "State", *header, f"Cost {currency}"),
        (
            [day, text, *(f"{n:,.1f}" for n in numbers[:4]), *(f"{n:,.2f}" for n in numbers[4:])]
            for day, text, numbers in table
        ),
        left=2,
    )
