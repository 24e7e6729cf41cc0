"""Tells whether a record is still as its editor saw it."""

import hashlib

from wattherd.domain.drivers import Account
from wattherd.domain.errors import StaleEditError
from wattherd.domain.grid import Charger

ABSENT = ""
"""The entity tag of a record that does not exist."""


def etag_of(record: Account | Charger | None) -> str:
    if record is None:
        return ABSENT
    removal = record.removal if isinstance(record, Charger) else None
    return hashlib.sha256(f"{record.model_dump_json()}{removal}".encode()).hexdigest()[:16]


def check_unchanged(what: str, record: Account | Charger | None, seen: str | None) -> None:
    """With no `seen`, the editor asks to write whatever is there."""
    if seen is None or seen == etag_of(record):
        return
    if seen == ABSENT:
        raise StaleEditError(f"{what} exists already")
    fate = "changed" if record else "removed"
    raise StaleEditError(f"{what} was {fate} meanwhile, so nothing was saved; look at it again")
