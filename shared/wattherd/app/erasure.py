"""Takes a person out of everything that is kept. Energy, money and statement numbers stay.

One transaction erases them from the records. A nameless account keeps their tags and bays until
Redis and the archive are done too, so that whoever comes next can finish the work.
"""

import json
import re
import secrets
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from urllib.parse import unquote

import numpy as np

from wattherd.app.audit import Actor
from wattherd.app.billing import billable_sessions
from wattherd.app.drivers import sync_tags
from wattherd.app.ports import Store
from wattherd.app.settle import SettlementReader
from wattherd.domain.audit import AuditEntry
from wattherd.domain.drivers import ERASED, Account, Roster, edge_at
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.forecasts import Made
from wattherd.domain.model import Figure, View
from wattherd.domain.time import DAY, local_instant
from wattherd.settlement.billing.bills import billed_owners, owner_of
from wattherd.settlement.billing.records import Bill, BilledMonth, BilledSession
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.statement import SessionLine

_ROUNDING_KWH = 0.002


@dataclass(frozen=True)
class _Person:
    account: Account
    """Under its former id."""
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
        mine = (None, self.account.id, self.blank)
        return user.upper() in self.names and self.roster.tag_owner(user, at) in mine

    def is_theirs(self, session: str, user: str, at: float) -> bool:
        return session in self.users or self.is_named(user, at)

    def is_in(self, json_text: str) -> bool:
        """Letters outside ASCII may be escaped or not."""
        account, text = self.account, json_text.upper()
        names = {account.id, account.name, account.email, *self.names} - {""}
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
        acted_on = unquote(re.sub(r"/(end|sessions)$", "", id))
        is_theirs = self.account.id in (rest, id, unquote(id), acted_on)
        return f"{head}/drivers/{self.blank}" if is_theirs else path


class Unbilled(View):
    sessions: int
    energy_kwh: Figure


def unbilled(store: Store, id: str, now: float) -> Unbilled:
    """What the account has drawn that no closed statement has."""
    store.records.accounts.roster().require(id)
    billed_kwh: defaultdict[str, Decimal] = defaultdict(Decimal)
    for bill in (bill for month in store.records.bills.every() for bill in month.bills):
        for line in bill.sessions if bill.account == id else ():
            billed_kwh[line.session] += line.energy_kwh
    theirs = (log for log, account in billable_sessions(store, now) if account == id)
    open_kwh = [log.energy_kwh - float(billed_kwh[log.session]) for log in theirs]
    open_kwh = [kwh for kwh in open_kwh if kwh > _ROUNDING_KWH]
    return Unbilled(sessions=len(open_kwh), energy_kwh=sum(open_kwh))


def erase_driver(actor: Actor, id: str) -> str:
    """Returns the id that is left in their place."""
    store, now, records = actor.store, actor.now, actor.store.records
    blank = ERASED + secrets.token_hex(4)
    person = _person(store, records.accounts.roster().require(id), blank)
    if any(not log.ended and log.last > now - DAY for log in _live_logs(store, person)):
        raise InputError(f"a car of {id!r} is plugged in; erase the account once it has left")
    with records.transaction():
        _from_records(store, id, blank, now)
        records.accounts.begin_erasure(blank, id)
        actor.path = person.blanked(actor.path)
        actor.record("erase driver", {"id": blank})
    try:
        finish_erasures(store, now)
    except (OSError, InputError) as error:
        raise SetupError(
            f"the account is erased, but not yet from the archive ({error}); "
            "the console keeps trying"
        ) from None
    return blank


def finish_erasures(store: Store, now: float) -> None:
    """Every step may be repeated."""
    records = store.records
    if not records.accounts.erasures():
        return
    with store.erasure_lock():
        for blank, id in records.accounts.erasures().items():
            with records.transaction():
                if blank not in records.accounts.roster().accounts:  # Format 1 began it.
                    _from_records(store, id, blank, now)
            nameless = records.accounts.roster().accounts[blank]
            _from_sessions(
                store, _person(store, nameless.model_copy(update={"id": id}), blank), now
            )
            with records.transaction():
                records.accounts.put([Account(id=blank)])
                sync_tags(store, now)
                records.accounts.end_erasure(blank)
    store.purge_old_values()


def _person(store: Store, account: Account, blank: str) -> _Person:
    owners = billed_owners(list(store.records.bills.every()))
    return _Person(account, blank, store.records.accounts.roster(), owners)


def _live_logs(store: Store, person: _Person) -> dict[MeterLog, str]:
    """The sessions in Redis that tell of them, each with what takes the place of its tag."""
    readers = (SettlementReader(store, portfolio) for portfolio in store.settings.portfolios)
    return {
        log: user
        for reader in readers
        for _, log in reader.refresh()
        if (user := person.user_in(log)) != log.user or user == person.blank
    }


def _from_records(store: Store, id: str, blank: str, now: float) -> None:
    records = store.records
    person = _person(store, records.accounts.roster().require(id), blank)
    account, assigned = person.account, person.roster.assigned
    for month in records.bills.every():
        if (without := _month_without(person, month)) != month:
            records.bills.put(without)
    _from_audit_trail(store, person)
    records.tags.remove(*(tag.id for tag in account.tags if person.is_named(tag.id, now)))
    end = edge_at(now + 1, zone := store.settings.timezone)
    tags = [part for tag in account.tags for part in tag.up_to(end, zone)]
    bays = [part for bay in account.bays for part in bay.up_to(end, zone)]
    period = {"since": account.since, "until": account.until}
    records.accounts.put([Account(id=blank, tags=tags, bays=bays, **period)])
    records.accounts.assign({session: blank for session, to in assigned.items() if to == id})
    records.accounts.remove(id)


def _from_sessions(store: Store, person: _Person, now: float) -> None:
    for log, user in _live_logs(store, person).items():
        store.sessions.rename_user(log.area, log.session, user)
        person.users[log.session] = user
    for portfolio in store.archive.portfolios():
        person.users.update(store.archive.rename_users(portfolio, person.user_in))
    _from_statements(store, person)
    layout = store.terms.layout()
    for area in {*store.fleet.load().areas, *(layout.areas if layout else ())}:
        store.sessions.erase_from_connectors(area, person.is_theirs)
        _from_forecasts(store, area, person)
    _from_gateway(store, person, now)
    store.choices.forget(person.account.id)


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
            store.tags.forget_refusal(tag.id)
    store.dead_letters.erase(lambda payload: person.is_in(payload.decode(errors="replace")))


def _from_audit_trail(store: Store, person: _Person) -> None:
    """It keeps only what was done, and when."""
    id, grants = person.account.id, store.records.tokens.all()
    links = {grant.id for grant in grants if grant.driver == id}
    names, bays = {id}, {bay.id for bay in person.account.bays}
    # A bay's QR code stays on the wall, but may have been named after them.
    codes = {g.id: g.charger for g in grants if g.charger and g.charger in bays}
    store.records.tokens.rename(codes)

    def note_link(entry: AuditEntry) -> AuditEntry:
        """A revoked link is known only from the entry that made it, which may lack its id."""
        made = entry.body if entry.action == "create token" and isinstance(entry.body, dict) else {}
        if made.get("driver") == id:
            (links if "id" in made else names).add(made.get("id") or made["name"])
        elif made.get("charger") in bays:
            codes[made.get("id", "")] = made["charger"]
            return entry.model_copy(update={"body": made | {"name": made["charger"]}})
        return entry

    def redacted(entry: AuditEntry) -> AuditEntry:
        own = entry.role == "driver" and (entry.by in names or entry.token_id in links)
        path = person.blanked(entry.path)
        if own or path != entry.path or person.is_in(json.dumps(entry.body, ensure_ascii=False)):
            by = person.blank if own else entry.by
            return entry.model_copy(update={"by": by, "path": path, "body": None})
        bay = codes.get(entry.token_id) if entry.token_id else None
        return entry.model_copy(update={"by": bay}) if bay else entry

    store.records.audit.redact(note_link)
    store.records.audit.redact(redacted)
