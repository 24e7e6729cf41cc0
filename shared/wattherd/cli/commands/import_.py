"""`wattherd import`: the past, for the live forecaster to learn from."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from wattherd.app.imports import import_sessions
from wattherd.cli.input_options import input_options
from wattherd.cli.inputs import Inputs
from wattherd.cli.options import config_option, portfolio_option
from wattherd.cli.output import Output, Part, prints, table
from wattherd.domain.errors import InputError
from wattherd.domain.series import Series
from wattherd.domain.time import DAY, to_iso
from wattherd.local.running import running_store, shell_user
from wattherd.runtime.clock import make_clock
from wattherd.runtime.config import load_settings
from wattherd.storage.redis import meters, prices


@click.command()
@input_options(sessions="optional", prices="optional", base_load=True)
@click.option(
    "--node",
    metavar="ID",
    help="Where the base load is, and the sessions that name no known charger or node. "
    "Default: the only area.",
)
@config_option
@portfolio_option
@prints
def command(inputs: Inputs, node: str | None, config: Path, portfolio_id: str | None) -> Output:
    """Give the forecaster past sessions, prices and base load. Nothing imported is billed.

    Importing the same again changes nothing.
    """
    if not (inputs.session_paths or inputs.price_paths or inputs.base_load_path):
        raise InputError("name something to import, with --sessions, --prices or --base-load")
    settings = load_settings(config)
    if inputs.price_paths and portfolio_id is None and len(settings.portfolios) > 1:
        raise InputError("the config has several portfolios; say whose prices with --portfolio")
    portfolio, now = settings.portfolio(portfolio_id), make_clock(settings.clock).now()
    stated_zone = settings.timezone if "timezone" in settings.model_fields_set else None
    inputs.options = replace(
        inputs.options,
        timezone=inputs.options.timezone or stated_zone,
        currency=portfolio.currency,
        exchange_rates=portfolio.feeds.exchange_rates,
    )
    # Everything is read before anything is written.
    sessions = inputs.sessions() if inputs.session_paths else None
    spot = inputs.prices() if inputs.price_paths else None
    today = now // DAY * DAY
    load_kw = inputs.base_load(today - meters.KEEP_DAYS * DAY, today, gaps_allowed=True)

    result: dict[str, Any] = {}
    with running_store(config) as store:
        fleet = store.fleet.load()
        if not node and len(fleet.areas) == 1:
            [node] = fleet.areas
        node = None if node is None else fleet.node(node).id
        if load_kw is not None and node is None:
            raise InputError("the fleet has several areas; say whose base load with --node")
        if sessions is not None:
            result["sessions"] = vars(import_sessions(store, fleet, sessions, node, now))
        if spot is not None:
            kept = spot.between(now - prices.KEEP_DAYS * DAY, float("inf"))
            changed = store.prices.put(portfolio.id, kept)
            result["prices"] = _stored(spot, kept, changed, prices.KEEP_DAYS)
        if load_kw is not None and node is not None:
            recent = load_kw.between(now - meters.KEEP_DAYS * DAY, now)
            changed = store.base_load.put(fleet.area_of_node[node].id, node, recent)
            result["base_load"] = _stored(load_kw, recent, changed, meters.KEEP_DAYS)
        shell_user(store).record("import history", result)
    return Output(result, _table(result))


def _stored(read: Series, kept: Series, changed: bool, days: int) -> dict[str, Any]:
    return {
        "stored": len(kept),
        "changed": changed,
        "first": to_iso(kept.start[0]) if len(kept) else None,
        "last": to_iso(kept.end[-1]) if len(kept) else None,
        "skipped": {f"not_in_the_last_{days}_days": left}
        if (left := len(read) - len(kept))
        else {},
    }


def _table(result: dict[str, Any]) -> Part:
    rows = []
    for kind, done in result.items():
        if kind == "sessions":
            text = ", ".join(f"{done[name]:,} {name}" for name in ("added", "changed", "unchanged"))
        else:
            text = f"{done['stored']:,} intervals" + ", none new" * (not done["changed"])
        skipped = (f"{count:,} {why.replace('_', ' ')}" for why, count in done["skipped"].items())
        rows.append([kind.replace("_", " ").capitalize(), text, ", ".join(skipped)])
    return table(("Imported", "Result", "Left out"), rows)
