"""`wattherd drivers`: accounts, their tags and bays, and the sessions that match none."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from wattherd.cli.config_option import config_option
from wattherd.cli.ocpp_system import System, running_system
from wattherd.cli.output import json_option, notice, print_json, print_table, printable
from wattherd.domain.drivers import Account, Bay, HeldTag, Validity
from wattherd.domain.errors import InputError
from wattherd.domain.model import explained
from wattherd.domain.time import to_datetime, to_iso
from wattherd.settlement.metering import MeterLog

_DAY = click.DateTime(["%Y-%m-%d"])
_tags_option = click.option("--tag", "tags", multiple=True, help="Repeatable.")
_bays_option = click.option(
    "--bay", "bays", multiple=True, help="A charger, or CHARGER#2 for a connector. Repeatable."
)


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
@click.option("--since", type=_DAY, metavar="DATE", help="The first day. Default: always.")
@click.option("--until", type=_DAY, metavar="DATE", help="The last day. Default: none.")
@config_option
@json_option
def add(
    id: str,
    tags: tuple[str, ...],
    bays: tuple[str, ...],
    since: datetime | None,
    until: datetime | None,
    config: Path,
    as_json: bool,
    **details: str | None,
) -> None:
    """Open an account, or add to one. The dates are for the tags and bays, if any are named."""
    from wattherd.files.drivers import bay_fields

    dates = {name: day.date() for name, day in (("since", since), ("until", until)) if day}
    with running_system(config) as system, explained():
        before = system.drivers.get(id)
        fields: dict[str, Any] = dict(before or Account(id=id, **dates))
        fields |= {name: text for name, text in details.items() if text is not None}
        if not tags and not bays:
            fields |= dates
        new_tags = (HeldTag(id=tag.strip(), **dates) for tag in tags)
        new_bays = (Bay(**bay_fields(bay.strip()), **dates) for bay in bays)
        fields["tags"] = tuple(dict.fromkeys([*fields["tags"], *new_tags]))
        fields["bays"] = tuple(dict.fromkeys([*fields["bays"], *new_bays]))
        account = Account(**fields)
        _put(system, [account])
    _print_one(account, as_json)


@command.command()
@click.argument("id")
@click.option("--on", "last", type=_DAY, required=True, metavar="DATE", help="The last day.")
@_tags_option
@_bays_option
@config_option
@json_option
def end(
    id: str,
    last: datetime,
    tags: tuple[str, ...],
    bays: tuple[str, ...],
    config: Path,
    as_json: bool,
) -> None:
    """End an account, or only some of its tags and bays. Earlier sessions stay its own."""
    day, upper = last.date(), {tag.upper() for tag in tags}

    def ended(held: Sequence[HeldTag | Bay], names: set[str]) -> list[HeldTag | Bay]:
        if missing := sorted(names - {each.label for each in held}):
            raise InputError(f"account {id!r} does not have {missing[0]!r}")
        return [
            each.model_copy(update={"until": min(day, each.until or day)})
            if each.label in names
            else each
            for each in held
            if each.label not in names or (each.since or day) <= day
        ]

    with running_system(config) as system, explained():
        before = system.drivers.require(id)
        changes = {"tags": ended(before.tags, upper), "bays": ended(before.bays, set(bays))}
        account = Account.model_validate(
            dict(before) | (changes if tags or bays else {"until": day})
        )
        _put(system, [account])
    _print_one(account, as_json)


@command.command("import")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--dry-run", is_flag=True, help="Check the file and change nothing.")
@config_option
@json_option
def import_accounts(file: Path, dry_run: bool, config: Path, as_json: bool) -> None:
    """Add the accounts of a CSV file, in place of those with the same ids."""
    from wattherd.files.drivers import read_accounts

    accounts, unused = read_accounts(file)
    if unused:
        notice(f"{file}: these columns are not used: {', '.join(unused)}")
    with running_system(config) as system, explained(file):
        held = system.drivers.roster().accounts
        _put(system, accounts, dry_run=dry_run)
    added = sum(account.id not in held for account in accounts)
    same = sum(held.get(account.id) == account for account in accounts)
    counts = {"added": added, "changed": len(accounts) - added - same, "unchanged": same}
    if as_json:
        print_json({**counts, "dry_run": dry_run})
    else:
        summary = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        click.echo(f"Accounts: {summary}." + " Nothing was written." * dry_run)


@command.command("list")
@config_option
@json_option
def list_accounts(config: Path, as_json: bool) -> None:
    """List the accounts."""
    with running_system(config) as system:
        accounts = [each for each in system.drivers.roster().accounts.values() if not each.erased]
    if as_json:
        print_json({"accounts": [account.model_dump(mode="json") for account in accounts]})
    else:
        _print_accounts(accounts)


@command.command()
@config_option
@json_option
def unmatched(config: Path, as_json: bool) -> None:
    """List the sessions that belong to no account and can still be billed."""
    with running_system(config) as system:
        logs = [log for log, account in _sessions(system) if account is None and log.energy_kwh]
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
    if as_json:
        print_json({"sessions": items})
        return
    zone = system.settings.timezone
    rows = (
        [log.session, log.user, f"{to_datetime(log.first, zone):%F %R}", f"{log.energy_kwh:,.2f}"]
        for log in logs
    )
    print_table(("Session", "Tag", "Plugged in", "kWh"), rows, left=3)


@command.command()
@click.argument("id")
@click.argument("sessions", nargs=-1, required=True)
@config_option
@json_option
def assign(id: str, sessions: tuple[str, ...], config: Path, as_json: bool) -> None:
    """Bill sessions to an account. In a closed month, the next statement corrects it."""
    with running_system(config) as system:
        system.drivers.require(id)
        if unknown := sorted(set(sessions) - {log.session for log, _ in _sessions(system)}):
            raise InputError(
                f"there is no session {unknown[0]!r} that can still be billed; "
                "see `wattherd drivers unmatched`"
            )
        for session in sessions:
            system.drivers.assign(session, id)
    if as_json:
        print_json({"account": id, "sessions": list(sessions)})
    else:
        click.echo(printable(f"Assigned to {id}: {', '.join(sessions)}"))


@command.command()
@click.argument("id")
@click.option("--yes", is_flag=True, help="Confirm it.")
@config_option
@json_option
def erase(id: str, yes: bool, config: Path, as_json: bool) -> None:
    """Remove a person from the store, the archive and the bills. The sums stay."""
    with running_system(config) as system:
        system.drivers.require(id)
        if not yes:
            raise InputError(
                "an erasure cannot be undone, and what is not yet billed will bear no name; "
                "confirm with --yes"
            )
        blank = system.drivers.erase(id, system.now)
    if as_json:
        print_json({"erased": True, "account": blank})
    else:
        click.echo(f"Erased. The books now call this account {blank}.")


def _put(system: System, accounts: Sequence[Account], *, dry_run: bool = False) -> None:
    system.drivers.check(accounts)
    known = system.fleet.load().area_of
    if unknown := sorted({bay.id for each in accounts for bay in each.bays} - known.keys()):
        notice(f"These bays are no charger of the fleet today: {', '.join(unknown[:20])}")
    if not dry_run:
        system.drivers.put(accounts, system.now)


def _sessions(system: System) -> list[tuple[MeterLog, str | None]]:
    """Those that can still be billed, each with its account."""
    from wattherd.app.billing import Billing

    each = (Billing(system.store, p) for p in system.settings.portfolios)
    return [session for billing in each for session in billing.sessions(system.now)]


def _print_one(account: Account, as_json: bool) -> None:
    if as_json:
        print_json(account.model_dump(mode="json"))
    else:
        _print_accounts([account])


def _print_accounts(accounts: Sequence[Account]) -> None:
    def dates(period: Validity) -> str:
        ends = (("from", period.since), ("to", period.until))
        return " ".join(f"{word} {day}" for word, day in ends if day)

    def held(account: Account, things: Sequence[HeldTag | Bay]) -> str:
        own = ((each.label, dates(each)) for each in things)
        return ", ".join(n if when in ("", dates(account)) else f"{n} ({when})" for n, when in own)

    rows = ([a.id, a.name, dates(a), held(a, a.tags), held(a, a.bays)] for a in accounts)
    print_table(("Account", "Name", "Period", "Tags", "Bays"), rows, left=5)
