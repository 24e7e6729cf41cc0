"""Moves in the records that format 1 kept in Redis and, for closed months, in the archive."""

from pathlib import Path
from typing import TYPE_CHECKING

from redis import Redis

from wattherd.domain.audit import AuditEntry
from wattherd.domain.drivers import Account
from wattherd.domain.tags import Tag
from wattherd.domain.tokens import Grant
from wattherd.storage.redis import drivers, tags
from wattherd.storage.redis.keys import fleet_key
from wattherd.storage.redis.projection import KINDS, read_hash
from wattherd.storage.sql.bills import SqlBills, read_month
from wattherd.storage.sql.tokens import FIRST_MADE

if TYPE_CHECKING:
    from wattherd.storage.records import Records

_AUDIT = fleet_key("console", "changes")
_TOKENS = fleet_key("console", "tokens")
_FIRST_MADE = fleet_key("console", "first-token-made")
_ERASING = fleet_key("drivers", "erasing")
_FOLLOWED = fleet_key("drivers", "tags-in-force")
_CONSOLE_URL = fleet_key("console", "url")
MOVED_OUT = (_AUDIT, _TOKENS, _FIRST_MADE, _ERASING, _FOLLOWED, _CONSOLE_URL)
"""The other keys stay, as the projection."""


def holds_records(redis: Redis) -> bool:
    return bool(redis.exists(*MOVED_OUT, *(key for _, keys in KINDS.values() for key in keys)))


def copy_records(redis: Redis, records: "Records") -> None:
    """Inside the caller's transaction."""
    accounts = [Account.model_validate_json(text) for text in redis.hvals(drivers.ACCOUNTS)]
    ids = {account.id for account in accounts}
    records.accounts.put(accounts)
    assigned = read_hash(redis, drivers.ASSIGNED)
    records.accounts.assign({session: id for session, id in assigned.items() if id in ids})
    for id, blank in read_hash(redis, _ERASING).items():
        records.accounts.begin_erasure(blank, id)

    records.tags.put(map(Tag.model_validate_json, redis.hvals(tags.TAGS)))
    records.tags.put_followed({id: on == "1" for id, on in read_hash(redis, _FOLLOWED).items()})

    grants = {key: Grant.model_validate_json(t) for key, t in read_hash(redis, _TOKENS).items()}
    records.tokens.put({key: g for key, g in grants.items() if not g.driver or g.driver in ids})
    if redis.exists(_FIRST_MADE):
        records.database.put_fact(FIRST_MADE, "yes")
    if url := redis.get(_CONSOLE_URL):
        records.tokens.note_console_url(url.decode())
    newest_first = redis.lrange(_AUDIT, 0, -1)
    records.audit.put([AuditEntry.model_validate_json(text) for text in reversed(newest_first)])


def bill_files(archive: Path) -> list[Path]:
    return sorted(archive.glob("*/bills/[0-9][0-9][0-9][0-9]-[01][0-9].json"))


def copy_bill(file: Path, bills: SqlBills) -> None:
    """Unless the month is there already."""
    month = read_month(file.read_bytes(), file)
    if month.month not in bills.months(month.portfolio):
        bills.put(month)
