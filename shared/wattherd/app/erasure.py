"""Takes a person out of everything that is kept. Energy, money and statement numbers stay.

The account goes last, so an erasure that was cut short can simply be run again.
"""

import json
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from urllib.parse import unquote

import numpy as np

from wattherd.app.audit import Actor
from wattherd.app.drivers import sync_tags
from wattherd.app.ports import Store
from wattherd.app.settle import SettlementReader
from wattherd.domain.audit import AuditEntry
from wattherd.domain.drivers import ERASED, Account, Roster, RosterChange
from wattherd.domain.errors import InputError
from wattherd.domain.forecasts import Made
from wattherd.domain.time import DAY, local_instant
from wattherd.settlement.billing.bills import billed_owners, owner_of
from wattherd.settlement.billing.records import Bill, BilledMonth, BilledSession
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.statement import SessionLine


@dataclass(frozen=True)
class _Person:
    account: Account
    blank: str
    roster: Roster
    billed_to: Mapping[str, str]
    users: dict[str, str] = field(default_factory=dict)
    """For each session that tells of them, what takes the place of its tag."""

    @cached_property
    def names(self) -> set[str]:
        """What a charger or a file may call them, in upper case."""
        return {self.account.id.upper(), *(tag.id for tag in self.account.tags)}

    def is_named(self, user: str, at: float) -> bool:
        """A tag that has passed to somebody else names them only while it was theirs."""
        mine = (None, self.account.id)
        return user.upper() in self.names and self.roster.tag_owner(user, at) in mine

    def is_theirs(self, session: str, user: str, at: float) -> bool:
        return session in self.users or self.is_named(user, at)

    def is_in(self, json_text: str) -> bool:
        """Letters outside ASCII may be escaped or not."""
        names, text = {self.account.id, *self.names}, json_text.upper()
        spellings = (json.dumps(name, ensure_ascii=a) for name in names for a in (True, False))
        return any(spelling.upper() in text for spelling in spellings)

    def user_in(self, log: MeterLog) -> str:
        """The blank id keeps a session on the account, once its tags and bays are gone."""
        if owner_of(log, self.roster, self.billed_to) in (self.account.id, self.blank):
            return self.blank
        return "" if self.is_named(log.user, log.first) else log.user

    def blanked(self, path: str) -> str:
        """The path of a request, with the blank id in place of theirs."""
        head, _, rest = path.partition("/drivers/")
        id = rest.partition("?")[0]
        is_theirs = self.account.id in (rest, id, unquote(id))
        return f"{head}/drivers/{self.blank}" if is_theirs else path


def erase_driver(actor: Actor, id: str) -> str:
    """Returns the id that is left in their place."""
    store, now = actor.store, actor.now
    with store.bill_numbers.locked():
        roster, months = store.drivers.roster(), list(store.closed_months.every())
        blank = store.drivers.erasing_as(id) or ERASED + secrets.token_hex(4)
        person = _Person(roster.require(id), blank, roster, billed_owners(months))
        readers = (SettlementReader(store, portfolio) for portfolio in store.settings.portfolios)
        logs = {
            log: user
            for reader in readers
            for _, log in reader.refresh()
            if (user := person.user_in(log)) != log.user or user == blank
        }
        if any(not log.ended and log.last > now - DAY for log in logs):
            raise InputError(f"a car of {id!r} is plugged in; erase the account once it has left")
        store.drivers.begin_erasure(id, blank)

        for log, user in logs.items():
            store.sessions.rename_user(log.area, log.session, user)
            person.users[log.session] = user
        for portfolio in store.archive.portfolios():
            person.users.update(store.archive.rename_users(portfolio, person.user_in))
        _from_statements(store, person)
        for month in months:
            if (without := _month_without(person, month)) != month:
                store.closed_months.put(without, replace=True)
        for area in store.fleet.load().areas:
            store.sessions.erase_from_connectors(area, person.is_theirs)
            _from_forecasts(store, area, person)
        _from_gateway(store, person, now)
        _from_console(store, person)
        _from_accounts(store, person, now)
    actor.path = person.blanked(actor.path)
    actor.record("erase driver", {"id": blank})
    store.purge_old_values()
    return blank


def forget_former_drivers(store: Store) -> None:
    """A later account with the same id must inherit neither links nor preferences."""
    grants, with_preferences = store.tokens.all(), store.choices.drivers()
    accounts = store.drivers.roster().accounts
    store.tokens.revoke(*(g.id for g in grants if g.driver and g.driver not in accounts))
    store.choices.forget(*(id for id in with_preferences if id not in accounts))


def _from_statements(store: Store, person: _Person) -> None:
    def without(line: SessionLine, start: float) -> SessionLine:
        named = all(person.is_named(line.user, at) for at in (start, start + DAY - 1))
        user = person.users.get(line.session, "" if named else line.user)
        return line.model_copy(update={"user": user})

    for portfolio in store.settings.portfolios:
        for day in store.ledger.days(portfolio.id):
            if statement := store.ledger.statement(portfolio.id, day):
                start = local_instant(day, portfolio.timezone)
                lines = tuple(without(line, start) for line in statement.sessions)
                if lines != statement.sessions:
                    store.ledger.put(statement.model_copy(update={"sessions": lines}))


def _month_without(person: _Person, month: BilledMonth) -> BilledMonth:
    id, blank = person.account.id, person.blank

    def untagged(sessions: tuple[BilledSession, ...], own: bool) -> tuple[BilledSession, ...]:
        return tuple(
            s.model_copy(update={"tag": ""}) if own or person.is_named(s.tag, s.arrival) else s
            for s in sessions
        )

    def without(bill: Bill) -> Bill:
        sessions = untagged(bill.sessions, bill.account == id)
        if bill.account != id:
            return bill.model_copy(update={"sessions": sessions})
        return Bill(number=bill.number, account=blank, sessions=sessions, items=bill.items)

    changes = {
        "bills": tuple(map(without, month.bills)),
        "unmatched": untagged(month.unmatched, False),
        "owners": {s: blank if owner == id else owner for s, owner in month.owners.items()},
    }
    return month.model_copy(update=changes)


def _from_forecasts(store: Store, area: str, person: _Person) -> None:
    """The sessions stay in the history, as nobody's, so the fleet's forecast does not fall."""
    past, forecasts = store.history.get(area), store.forecasts
    theirs = past.take(np.fromiter(map(person.is_theirs, past.id, past.user, past.arrival), bool))
    store.history.put(area, replace(theirs, user=np.full(len(theirs), "", object)))

    fleet, habits, made = forecasts.fleet(area), forecasts.habits(area), forecasts.fleet_made(area)
    if fleet and habits and made:
        known_as = set(theirs.user) - {""}
        drivers = np.array(["" if name in known_as else name for name in habits.driver], object)
        forecasts.put_fleet(area, fleet, replace(habits, driver=drivers), Made(made.at, "erased"))


def _from_gateway(store: Store, person: _Person, now: float) -> None:
    store.transactions.erase_users(person.is_theirs)
    for tag in person.account.tags:
        if person.is_named(tag.id, now):
            store.tags.remove(tag.id)
            store.tags.forget_refusal(tag.id)
    store.dead_letters.erase(lambda payload: person.is_in(payload.decode(errors="replace")))


def _from_console(store: Store, person: _Person) -> None:
    """Their links and preferences go, and the audit trail keeps only what was done, and when."""
    id = person.account.id
    links = {grant.id for grant in store.tokens.all() if grant.driver == id}

    def redacted(entry: AuditEntry) -> AuditEntry:
        own = entry.role == "driver" and (entry.by == id or entry.token_id in links)
        path = person.blanked(entry.path)
        if own or path != entry.path or person.is_in(json.dumps(entry.body, ensure_ascii=False)):
            by = person.blank if own else entry.by
            return entry.model_copy(update={"by": by, "path": path, "body": None})
        return entry

    store.audit.redact(redacted)
    store.choices.forget(id)
    store.tokens.revoke(*links)


def _from_accounts(store: Store, person: _Person, now: float) -> None:
    def replaced(roster: Roster) -> RosterChange:
        id, blank = person.account.id, person.blank
        theirs = {session: blank for session, owner in roster.assigned.items() if owner == id}
        return RosterChange([Account(id=blank)], theirs, erased=id)

    store.drivers.change(replaced)
    sync_tags(store, now)
