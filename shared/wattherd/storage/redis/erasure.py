"""Takes a person out of everything that is kept. Energy, money and statement numbers stay.

The account goes last, so an erasure that was cut short can simply be run again.
"""

import json
import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import numpy as np
from redis import Redis
from redis.exceptions import ResponseError

from wattherd.app.billing import closed_months
from wattherd.app.settle import SettlementReader
from wattherd.domain.drivers import ERASED, Account, Roster
from wattherd.domain.errors import InputError
from wattherd.domain.forecasts import Made
from wattherd.domain.ids import session_id, unescape
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, local_instant
from wattherd.settlement.billing.bills import billed_owners, owner_of
from wattherd.settlement.billing.records import Bill, BilledMonth, BilledSession
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.statement import SessionLine
from wattherd.storage.redis import audit, dead_letters
from wattherd.storage.redis.bill_numbers import RedisBillNumberStore
from wattherd.storage.redis.choices import RedisChoiceStore
from wattherd.storage.redis.drivers import RedisDriverStore
from wattherd.storage.redis.fleet import RedisFleetStore
from wattherd.storage.redis.forecasts import RedisForecastStore
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.keys import area_key, fleet_key
from wattherd.storage.redis.ledger import RedisLedgerStore, open_archive
from wattherd.storage.redis.store import RedisStore
from wattherd.storage.redis.tags import RedisTagStore
from wattherd.storage.redis.tokens import RedisTokenStore

_UNDER_WAY = fleet_key("drivers", "erasing")

# Only if the field still holds what was read, since ingest goes on writing.
_SWAP = """
if redis.call('HGET', KEYS[1], ARGV[1]) == ARGV[2] then
  redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
end
"""
_MARK_CHANGED = "redis.call('ZADD', KEYS[2], 'XX', redis.call('INCR', KEYS[1]), ARGV[1])"
_SWAP_IN_LIST = """
local index = redis.call('LPOS', KEYS[1], ARGV[1])
if index then redis.call('LSET', KEYS[1], index, ARGV[2]) end
"""


@dataclass(frozen=True)
class _Person:
    account: Account
    blank: str
    roster: Roster
    billed_to: Mapping[str, str]

    @property
    def names(self) -> set[str]:
        """What a charger or a file may call them, in upper case."""
        return {self.account.id.upper(), *(tag.id for tag in self.account.tags)}

    def is_named(self, user: str, at: float) -> bool:
        """A tag that has passed to somebody else names them only while it was theirs."""
        mine = (None, self.account.id)
        return user.upper() in self.names and self.roster.tag_owner(user, at) in mine

    def user_in(self, log: MeterLog) -> str:
        """The blank id keeps a session on the account, once its tags and bays are gone."""
        if owner_of(log, self.roster, self.billed_to) in (self.account.id, self.blank):
            return self.blank
        return "" if self.is_named(log.user, log.first) else log.user


def erase_driver(
    redis: Redis, settings: Settings, drivers: RedisDriverStore, id: str, now: float
) -> str:
    with RedisBillNumberStore(redis).locked():
        account, closed = drivers.require(id), closed_months(settings)
        months, proposed = list(closed.every()), ERASED + secrets.token_hex(4)
        blank = (redis.hget(_UNDER_WAY, id) or proposed.encode()).decode()
        person = _Person(account, blank, drivers.roster(), billed_owners(months))
        logs = _stored_logs(redis, settings)
        users = {
            log.session: user
            for log in logs
            if (user := person.user_in(log)) != log.user or user == blank
        }
        if any(log.session in users and not log.ended and log.last > now - DAY for log in logs):
            raise InputError(f"a car of {id!r} is plugged in; erase the account once it has left")
        redis.hset(_UNDER_WAY, id, blank)

        _from_sessions(redis, [log for log in logs if log.session in users], users)
        archive = open_archive(settings)
        for portfolio in archive.portfolios():
            users |= archive.rename_users(portfolio, person.user_in)
        _from_statements(redis, settings, users, person)
        for month in months:
            if (without := _month_without(person, month)) != month:
                closed.put(without, replace=True)
        for area in RedisFleetStore(redis, settings).load().areas:
            _from_connectors(redis, area, users, person)
            _from_forecasts(redis, area, users, person)
        _from_gateway(redis, users, person, now)
        _from_console(redis, person)
        drivers.replace_with_blank(id, blank, now)
        redis.hdel(_UNDER_WAY, id)
    # Redis's log holds old values until it is rewritten. A managed server may refuse to.
    with suppress(ResponseError):
        if redis.info("persistence")["aof_enabled"]:
            redis.bgrewriteaof()
    return blank


def _stored_logs(redis: Redis, settings: Settings) -> list[MeterLog]:
    every = (
        SettlementReader(RedisStore(redis, settings), portfolio)
        for portfolio in settings.portfolios
    )
    return [log for reader in every for _, log in reader.refresh()]


def _with_user(message: Mapping[str, Any], user: str) -> str:
    return json.dumps({**message, "user": user}, separators=(",", ":"))


def _from_sessions(redis: Redis, logs: list[MeterLog], users: Mapping[str, str]) -> None:
    for log in logs:
        key = area_key(log.area, "session", log.session)
        for field, text in redis.hgetall(key).items():
            if field not in (b"connector", b"seen"):
                renamed = _with_user(json.loads(text), users[log.session])
                redis.eval(_SWAP, 1, key, field, text, renamed)
        keys = area_key(log.area, "version"), area_key(log.area, "changed", "sessions")
        redis.eval(_MARK_CHANGED, 2, *keys, log.session)


def _from_connectors(redis: Redis, area: str, users: Mapping[str, str], person: _Person) -> None:
    """Each connector keeps its newest event."""
    for id in map(bytes.decode, redis.zrange(area_key(area, "changed", "connectors"), 0, -1)):
        key, charger = area_key(area, "connector", id), unescape(id.partition(":")[0])
        if text := redis.hget(key, "event"):
            event = json.loads(text)
            named = event.get("user", "").upper() in person.names
            if named or session_id(charger, event["session"]) in users:
                redis.eval(_SWAP, 1, key, "event", text, _with_user(event, ""))


def _from_statements(
    redis: Redis, settings: Settings, users: Mapping[str, str], person: _Person
) -> None:
    def without(line: SessionLine, at: float) -> SessionLine:
        user = users.get(line.session, "" if person.is_named(line.user, at) else line.user)
        return line.model_copy(update={"user": user})

    ledger = RedisLedgerStore(redis)
    for portfolio in settings.portfolios:
        for day in ledger.days(portfolio.id):
            if statement := ledger.statement(portfolio.id, day):
                noon = local_instant(day, portfolio.timezone) + DAY / 2
                lines = tuple(without(line, noon) for line in statement.sessions)
                if lines != statement.sessions:
                    ledger.put(statement.model_copy(update={"sessions": lines}))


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


def _from_forecasts(redis: Redis, area: str, users: Mapping[str, str], person: _Person) -> None:
    """The sessions stay in the history, as nobody's, so the fleet's forecast does not sag."""
    history, forecasts = RedisHistoryStore(redis), RedisForecastStore(redis)
    past = history.get(area)
    rows = zip(past.id, past.user, past.arrival, strict=True)
    theirs = np.array([id in users or person.is_named(user, at) for id, user, at in rows], bool)
    chosen = past.take(theirs)
    history.put(area, replace(chosen, user=np.full(len(chosen), "", object)))

    fleet, habits, made = forecasts.fleet(area), forecasts.habits(area), forecasts.fleet_made(area)
    if fleet and habits and made:
        known_as = set(chosen.user) - {""}
        drivers = np.array(["" if name in known_as else name for name in habits.driver], object)
        forecasts.put_fleet(area, fleet, replace(habits, driver=drivers), Made(made.at, "erased"))


def _from_gateway(redis: Redis, users: Mapping[str, str], person: _Person, now: float) -> None:
    for key in redis.scan_iter(fleet_key("ocpp", "closed", "*"), count=1000):
        if text := redis.get(key):
            transaction, charger = json.loads(text), unescape(key.decode().split(":")[-2])
            named = person.is_named(transaction["user"], transaction["started_at"])
            if named or session_id(charger, transaction["session"]) in users:
                redis.set(key, _with_user(transaction, ""), xx=True, keepttl=True)
    tags = RedisTagStore(redis)
    for tag in person.account.tags:
        if person.is_named(tag.id, now):
            tags.remove(tag.id)
            tags.forget_refusal(tag.id)
    quoted = [json.dumps(name).encode() for name in person.names]
    for id, letter in redis.xrange(dead_letters.KEY):
        if any(name in letter[b"payload"].upper() for name in quoted):
            redis.xdel(dead_letters.KEY, id)


def _from_console(redis: Redis, person: _Person) -> None:
    """Their links and preferences go, and the record of changes keeps only what was done, when."""
    id, tokens = person.account.id, RedisTokenStore(redis)
    grants = [grant for grant in tokens.all() if grant.driver == id]
    for text in redis.lrange(audit.KEY, 0, -1):
        change = json.loads(text)
        own = change["role"] == "driver" and (
            change["by"] == id or change["token_id"] in {grant.id for grant in grants}
        )
        path = change["path"].split("/")
        for place in range(1, len(path)):
            if (path[place - 1], unquote(path[place])) == ("drivers", id):
                path[place] = person.blank
        about = person.blank in path or json.dumps(id) in json.dumps(change["body"])
        if own or about:
            by = person.blank if own else change["by"]
            without = json.dumps(change | {"by": by, "path": "/".join(path), "body": None})
            redis.eval(_SWAP_IN_LIST, 1, audit.KEY, text, without)
    RedisChoiceStore(redis).forget(id)
    tokens.revoke(*(grant.id for grant in grants))
