from pathlib import Path
from typing import TYPE_CHECKING

import click

from wattherd.cli.options import config_option
from wattherd.cli.output import json_option, print_json, printable
from wattherd.domain.errors import DatabaseAwayError, InputError, RefusedEditError, SetupError
from wattherd.domain.model import explained

if TYPE_CHECKING:
    from wattherd.control.review import Review
    from wattherd.domain.grid import Area
    from wattherd.domain.settings import Settings
    from wattherd.domain.settings.market import Portfolio

MOST_NAMES = 12


@click.command()
@config_option
@json_option
def command(config: Path, as_json: bool) -> None:
    """Validate a set-up, and show who still charges when the server, a link or a meter dies.

    It exits with 1 if the file would lose, double or relabel what is stored, and says what to do
    instead. A stopped system's store is started for a moment.
    """
    from wattherd.app.edits import refusals
    from wattherd.app.terms import kept_apart
    from wattherd.cli.reviews import print_reviews, reviews_as_json
    from wattherd.control.review import review
    from wattherd.domain.grid import build_areas
    from wattherd.local.running import NothingStoredError, any_store
    from wattherd.runtime.config import load_settings

    settings = load_settings(config)
    for portfolio in settings.portfolios:
        with explained(config):
            _check_feeds(portfolio)
    areas = build_areas(settings.nodes, settings.chargers, settings.timezone)
    read, refused, notes = False, [], []
    try:
        with any_store(config) as (store, _):
            if not (refused := refusals(store, store.now())):
                areas, notes = store.fleet.load().areas, kept_apart(store, store.now())
            read = True
            if settings.servers.database_url:
                store.ping_database()
    except NothingStoredError:
        pass
    except DatabaseAwayError as error:
        notes.append(str(error))
    except (SetupError, PermissionError) as error:
        notes = [f"the file was not compared with what is stored: {error}"]
    reviews = [review(area) for area in areas.values()]
    outages = {
        "server": _without_server(reviews, settings),
        "link": _without_link(settings),
        "meter": _without_meter(reviews, list(areas.values()), settings),
    }
    if as_json:
        found = {"areas": reviews_as_json(reviews), "outages": outages}
        print_json({"store_read": read, **found, "refused": refused, "notes": notes})
    if refused:
        raise RefusedEditError(refused)
    if as_json:
        return
    chargers = sum(len(area.chargers) for area in areas.values())
    source = "with the store" if read else "nothing is running, so only the file counts"
    click.echo(printable(f"{config} is valid: {chargers} chargers ({source}).\n"))
    for note in notes:
        click.echo(printable(f"Note: {note}.\n"))
    print_reviews(reviews)
    for part, text in outages.items():
        click.secho(f"\nIf {'the' if part == 'server' else 'a'} {part} dies", bold=True)
        click.echo(printable(text))


def _check_feeds(portfolio: "Portfolio") -> None:
    """Refuse a feed whose every poll would fail."""
    from wattherd.files.units import currency_in
    from wattherd.files.zones import eic_code, zone_code

    feeds = portfolio.feeds
    offers = {getattr(feed, "preset", name): feed.currencies for name, feed in feeds.polled.items()}
    # Some zones outside our list publish in a currency of their own.
    if feeds.entsoe and not zone_code(eic_code(feeds.price_zone or "")):
        del offers["entsoe"]
    if feeds.folder and (named := currency_in(feeds.price_unit or "")):
        offers["folder"] = (named,)
    for feed, currencies in offers.items():
        if {portfolio.currency, *feeds.exchange_rates}.isdisjoint(currencies):
            raise InputError(
                f"portfolio {portfolio.id!r} is in {portfolio.currency}, and its {feed} feed in "
                f"{currencies[0]}; change its currency, or state what 1 {currencies[0]} is worth "
                f"in [portfolios.feeds], as exchange_rates = {{ {currencies[0]} = … }}"
            )


def _without_server(reviews: "list[Review]", settings: "Settings") -> str:
    fallback_kw = {id: kw for review in reviews for id, kw in review.fallback_kw.items()}
    charging = [f"{id} at {kw:g} kW" for id, kw in fallback_kw.items() if kw]
    names = ", ".join(charging[:MOST_NAMES]) + (", …" if len(charging) > MOST_NAMES else "")
    text = (
        f"Within {settings.control.command_lifetime_s / 60:g} minutes every connector is on its "
        f"fallback. {len(charging)} of {len(fallback_kw)} still charge"
        f"{': ' if names else ''}{names}."
    )
    if len(charging) < len(fallback_kw):
        text += "\nThe rest get nothing. Live, the fallbacks go to the neediest connected cars."
    return text


def _without_link(settings: "Settings") -> str:
    return (
        "That charger follows its last command, and then its fallback; a new car there waits "
        f"{settings.control.start_wait_s / 60:g} minutes first.\nThe others share what is left. "
        "One that has never answered counts at its rating."
    )


def _without_meter(reviews: "list[Review]", areas: "list[Area]", settings: "Settings") -> str:
    room_kw = {node.node: node.room_kw for review in reviews for node in review.nodes}
    lends = {node.id for area in areas for node in area.nodes.values() if node.lends}
    lines = [
        f"{meter.id}: after {meter.stale_after_s:g} s, the cars under {meter.node} share "
        f"{room_kw[meter.node]:.1f} kW."
        for meter in settings.meters
        if meter.node in lends and meter.node in room_kw
    ]
    return "\n".join(lines) or "Nothing changes: no node lends the headroom that a meter shows."
