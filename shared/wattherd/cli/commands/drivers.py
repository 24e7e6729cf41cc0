"""`wattherd drivers`: accounts, their tags and bays, and the sessions that match none."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from wattherd.app.billing import Billing
from wattherd.app.drivers import assign_sessions, end_account, save_account, save_accounts
from wattherd.app.erasure import erase_driver, unbilled
from wattherd.cli.fleet_changes import counted, file_argument
from wattherd.cli.output import Output, Part, notice, table
from wattherd.cli.running import on_store
from wattherd.domain.drivers import Account, Bay, Edge, HeldTag, Validity, edge_at, starts_at
from wattherd.domain.errors import InputError
from wattherd.domain.ids import several, trimmed
from wattherd.domain.model import explained
from wattherd.domain.time import to_datetime, to_iso
from wattherd.local.running import shell_user
from wattherd.storage.store import LiveStore

_tags_option = click.option("--tag", "tags", multiple=True, help="Repeatable.")
_bays_option = click.option(
    "--bay", "bays", multiple=True, help="A charger, or CHARGER#2 for a connector. Repeatable."
)
_WHEN = "a day, a time such as 2026-03-31T15:00, or now"


@click.group()
def command() -> None:
    """Keep drivers' accounts, with the tags and bays that they are billed for."""


@command.command()
@click.argument("id")
@click.option("--name")
@click.option("--email")
@click.option("--address")
@_tags_option
@_bays_option
@click.option(
    "--since",
    metavar="WHEN",
    help=f"The start: {_WHEN}. Default: always, or now after another owner.",
)
@click.option(
    "--until", metavar="WHEN", help="The last day, or the time of the end. Default: none."
)
@on_store
def add(
    store: LiveStore, id: str, tags: Sequence[str], bays: Sequence[str], **stated: Any
) -> Output:
    """Open an account, or add to one. The dates are for the tags and bays, if any are named."""
    from wattherd.files.drivers import bay_fields

    dates = {
        n: _edge(store, text) for n in ("since", "until") if (text := stated.pop(n)) is not None
    }
    with explained(), store.records.transaction():
        accounts = store.records.accounts.roster().accounts
        id = trimmed(id, accounts)
        before = accounts.get(id) or Account(id=id, **dates)
        fields = dict(before) | {name: text for name, text in stated.items() if text is not None}
        if not tags and not bays:
            fields |= dates
        new_tags = (HeldTag(id=tag, **dates) for text in tags for tag in several(text) or [""])
        new_bays = (Bay(**bay_fields(bay.strip()), **dates) for bay in bays)
        fields["tags"] = tuple(dict.fromkeys([*before.tags, *new_tags]))
        fields["bays"] = tuple(dict.fromkeys([*before.bays, *new_bays]))
        return _shown(store, save_account(shell_user(store), Account(**fields)))


@command.command()
@click.argument("id")
@click.option(
    "--on",
    "last",
    default="now",
    show_default=True,
    metavar="WHEN",
    help=f"The end: {_WHEN}. A day is included.",
)
@_tags_option
@_bays_option
@on_store
def end(store: LiveStore, id: str, last: str, tags: Sequence[str], bays: Sequence[str]) -> Output:
    """End an account, or only some of its tags and bays. Earlier sessions stay its own."""
    with explained():
        edge = None if last == "now" else _edge(store, last)
        return _shown(store, end_account(shell_user(store), id, edge, tags, bays))


@command.command("import")
@file_argument
@click.option("--dry-run", is_flag=True, help="Check the file and change nothing.")
@on_store
def import_accounts(store: LiveStore, file: Path, dry_run: bool) -> Output:
    """Add the accounts of a CSV file, in place of those with the same ids."""
    from wattherd.files.drivers import read_accounts

    accounts, unused = read_accounts(file, store.settings.timezone)
    if unused:
        notice(f"{file}: these columns are not used: {', '.join(unused)}")
    with explained(file):
        counts = save_accounts(shell_user(store), accounts, dry_run=dry_run)
    _warn_of_unknown_bays(store, accounts)
    text = f"Accounts: {counted(counts)}." + " Nothing was written." * dry_run
    return Output({**counts, "dry_run": dry_run}, text)


@command.command("list")
@on_store
def list_accounts(store: LiveStore) -> Output:
    """List the accounts."""
    accounts = [
        each for each in store.records.accounts.roster().accounts.values() if not each.erased
    ]
    return Output(
        {"accounts": [a.model_dump(mode="json") for a in accounts]},
        _table(accounts, store.settings.timezone),
    )


@command.command()
@on_store
def unmatched(store: LiveStore) -> Output:
    """List the sessions that belong to no account and can still be billed."""
    portfolios = store.settings.portfolios
    logs = [log for each in portfolios for log in Billing(store, each).unmatched(store.now())]
    items = [
        {
            "session": log.session,
            "charger": log.charger,
            "connector": log.connector,
            "tag": log.user,
            "arrival": to_iso(log.first),
            "energy_kwh": round(log.energy_kwh, 3),
        }
        for log in logs
    ]
    zone = store.settings.timezone
    rows = (
        [log.session, log.user, f"{to_datetime(log.first, zone):%F %R}", f"{log.energy_kwh:,.2f}"]
        for log in logs
    )
    return Output({"sessions": items}, table(("Session", "Tag", "Plugged in", "kWh"), rows, 3))


@command.command()
@click.argument("id")
@click.argument("sessions", nargs=-1, required=True)
@on_store
def assign(store: LiveStore, id: str, sessions: tuple[str, ...]) -> Output:
    """Bill sessions to an account. In a closed month, the next statement corrects it."""
    assign_sessions(shell_user(store), id, sessions)
    return Output({"account": id, "sessions": sessions}, f"Assigned to {id}: {', '.join(sessions)}")


@command.command()
@click.argument("id")
@click.option("--yes", is_flag=True, help="Confirm it.")
@on_store
def erase(store: LiveStore, id: str, yes: bool) -> Output:
    """Remove a person from the store, the archive and the bills. The sums stay."""
    if (owed := unbilled(store, id, store.now())).sessions:
        notice(
            f"{owed.energy_kwh:,.2f} kWh is not billed yet, and its statement will bear no name."
        )
    if not yes:
        raise InputError("an erasure cannot be undone; confirm with --yes")
    blank = erase_driver(shell_user(store), id)
    result = {"erased": True, "account": blank, "unbilled_kwh": round(owed.energy_kwh, 3)}
    return Output(result, f"Erased. This account is now {blank}.")


def _edge(store: LiveStore, text: str) -> Edge:
    from wattherd.files.drivers import read_edge

    zone = store.settings.timezone
    return edge_at(store.now(), zone) if text == "now" else read_edge(text, zone)


def _shown(store: LiveStore, account: Account) -> Output:
    _warn_of_unknown_bays(store, [account])
    return Output(account.model_dump(mode="json"), _table([account], store.settings.timezone))


def _warn_of_unknown_bays(store: LiveStore, accounts: Sequence[Account]) -> None:
    bays = {bay.id for account in accounts for bay in account.bays}
    if unknown := sorted(bays - store.fleet.load().area_of.keys()):
        notice(f"These bays are no charger of the fleet today: {', '.join(unknown[:20])}")


def _table(accounts: Sequence[Account], zone: str) -> Part:
    def shown(edge: Edge) -> str:
        is_instant = isinstance(edge, datetime)
        return f"{to_datetime(starts_at(edge, zone), zone):%F %R}" if is_instant else str(edge)

    def dates(period: Validity) -> str:
        ends = (("from", period.since), ("to", period.until))
        return " ".join(f"{word} {shown(edge)}" for word, edge in ends if edge)

    def held(account: Account, things: Sequence[HeldTag | Bay]) -> str:
        own = ((each.label, dates(each)) for each in things)
        return ", ".join(n if when in ("", dates(account)) else f"{n} ({when})" for n, when in own)

    rows = ([a.id, a.name, dates(a), held(a, a.tags), held(a, a.bays)] for a in accounts)
    return table(("Account", "Name", "Period", "Tags", "Bays"), rows)
