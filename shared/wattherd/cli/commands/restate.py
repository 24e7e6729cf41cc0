from datetime import datetime
from pathlib import Path

import click

from wattherd.cli.options import config_option
from wattherd.cli.output import Output, prints, table
from wattherd.domain.errors import InputError


@click.command()
@click.option("--since", required=True, type=click.DateTime(["%Y-%m-%d"]), help="The first day.")
@click.option("--portfolio", help="Default: the first.")
@click.option("--yes", is_flag=True, help="Confirm it for days whose month is closed.")
@config_option
@prints
def command(since: datetime, portfolio: str | None, yes: bool, config: Path) -> Output:
    """Settle past days again under the config as it is now, to correct a mistake in it.

    Drivers' terms change from the first month that starts on or after that day. What changes in a
    closed month becomes a correction in the next statements.
    """
    from wattherd.app.restate import restate_days
    from wattherd.local.running import any_store, shell_user

    with any_store(config) as (store, _):
        chosen = store.settings.portfolio(portfolio)
        closed = [
            m for m in store.records.bills.months(chosen.id) if m >= since.date().replace(day=1)
        ]
        if closed and not yes:
            raise InputError(
                f"{closed[0]:%B %Y} is closed, so drivers' next statements would get corrections; "
                "confirm with --yes"
            )
        changed = restate_days(shell_user(store), chosen, since.date())
    days = [
        {"day": str(day), "cost_before": str(before), "cost": str(after)}
        for day, before, after in changed
    ]
    data = {"portfolio": chosen.id, "since": str(since.date()), "currency": chosen.currency}
    output = Output(
        data | {"days": days}, f"The config now holds from {since.date()} on. Restart Wattherd."
    )
    if days:
        header = "Day", "Cost before", f"Cost now ({chosen.currency})"
        output.parts.append(table(header, [list(day.values()) for day in days], 1))
    return output
