import logging
from collections import Counter
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from wattherd.cli.output import json_option, print_json, print_table, progress
from wattherd.cli.scratch import keep_option, scratch_folder
from wattherd.cli.stopping import stop_on_signals

if TYPE_CHECKING:
    from wattherd.simulation.drill.run import Night
    from wattherd.simulation.drill.stage import Season


@click.command()
@click.option("--faults", type=click.IntRange(1, 2000), default=200, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option(
    "--clock-change",
    type=click.Choice(["both", "spring", "autumn"]),
    default="both",
    show_default=True,
    help="The nights to run; they share the faults.",
)
@keep_option
@json_option
def command(faults: int, seed: int, clock_change: str, keep: Path | None, as_json: bool) -> None:
    """Break a running synthetic fleet in every way, and check its fuses and its ledger.

    It starts its own servers and services, and touches no others. Exits 1 if a promise is broken.
    """
    from wattherd.simulation.drill.run import run_night

    seasons: list[Season] = [s for s in ("spring", "autumn") if clock_change in ("both", s)]
    stop_on_signals()
    # Its own connections are broken on purpose.
    for name in ("wattherd", "mqtt"):
        logger = logging.getLogger(name)
        click.get_current_context().call_on_close(partial(logger.setLevel, logger.level))
        logger.setLevel(logging.CRITICAL)
    nights: list[Night] = []
    with scratch_folder(keep) as folder, progress("Drilling") as show:
        for index, season in enumerate(seasons[:faults]):
            done = sum(len(night.recoveries_s) for night in nights)
            share = (faults - done) // (len(seasons[:faults]) - index)

            def tell(more: int, what: str, done: int = done) -> None:
                show((done + more) / faults, what)

            nights.append(run_night(folder / season, season, share, 2 * seed + index, tell))
    result = _summary(nights)
    if as_json:
        print_json(result)
    else:
        shown = {
            name: value
            for name, value in result.items()
            if name not in ("by_fault", "first_breaches")
        }
        print_table(("Drill", ""), [(n.replace("_", " "), str(v)) for n, v in shown.items()])
        for text in result["first_breaches"]:
            click.echo(f"Over the limit: {text}")
    if not result["passed"]:
        raise SystemExit(1)


def _summary(nights: "list[Night]") -> dict[str, Any]:
    from wattherd.simulation.drill.ledger_check import RECOVERY_LIMIT_S, LedgerCheck

    ledger = sum((night.ledger for night in nights), LedgerCheck())
    recoveries_s = [recovery for night in nights for recovery in night.recoveries_s]
    slowest, slowest_s = max(recoveries_s, key=lambda recovery: recovery[1])
    without_database_s = max(night.without_database_s for night in nights)
    breaches = sum(night.meters.breaches for night in nights)
    misnumbered = sum(night.bids_misnumbered for night in nights)
    return {
        "faults": len(recoveries_s),
        "hard_limit_breaches": breaches,
        "first_breaches": [text for night in nights for text in night.meters.first_breaches],
        "sessions": ledger.sessions,
        "sessions_lost": ledger.sessions_lost,
        "sessions_doubled": ledger.sessions_doubled,
        "energy_kwh": round(ledger.metered_kwh, 1),
        "energy_error": round(ledger.energy_error, 6),
        "bids_resent": sum(night.bids_resent for night in nights),
        "bids_misnumbered": misnumbered,
        "clock_changes": sum(night.crossed_the_change for night in nights),
        "slowest_recovery_s": round(slowest_s, 1),
        "slowest_recovery_after": slowest,
        "recovery_without_database_s": round(without_database_s, 1),
        "by_fault": dict(sorted(Counter(name for name, _ in recoveries_s).items())),
        "passed": ledger.agree
        and not breaches
        and not misnumbered
        and max(slowest_s, without_database_s) <= RECOVERY_LIMIT_S,
    }
