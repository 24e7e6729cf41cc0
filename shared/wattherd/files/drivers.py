"""Accounts from a table with a row for each account, or for each period of its tags and bays."""

import re
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import Any

from wattherd.domain.drivers import Account, Bay, HeldTag, Validity
from wattherd.domain.errors import InputError
from wattherd.domain.model import explained
from wattherd.domain.time import DAY, to_datetime
from wattherd.files.listing import read_listing
from wattherd.files.names import key
from wattherd.files.numbers import tidy
from wattherd.files.spelling import match_stamp, to_stamp

MAX_ROWS = 100_000
_COLUMNS = {
    "id": ("id", "account", "accountid"),
    "name": ("name",),
    "email": ("email", "mail"),
    "address": ("address",),
    "tags": ("tag", "tags", "rfid"),
    "bays": ("bay", "bays", "charger", "chargers"),
    "since": ("since", "from", "start", "startdate"),
    "until": ("until", "to", "end", "enddate"),
}
_FIELDS = {name: field for field, names in _COLUMNS.items() for name in names}
_ORDERS = ("dmy", "mdy")
_DETAILS = ("name", "email", "address")


def read_accounts(path: Path) -> tuple[list[Account], list[str]]:
    """The accounts, and the columns that were not used. One bad row refuses the whole file.

    A row's dates are those of its tags and bays. The account runs for as long as any of its rows.
    """
    listing = read_listing(path, lambda heading: _FIELDS.get(key(heading)), MAX_ROWS)
    dates = {row[edge] for row in listing.rows.values() for edge in row.keys() & {"since", "until"}}
    orders = _possible_orders(dates)
    accounts: dict[str, Account] = {}
    for line, row in listing.rows.items():
        with explained(path, line):
            since, until = (_day(row.get(edge), orders) for edge in ("since", "until"))
            period = Validity(since=since, until=until)
            accounts[row["id"]] = _with_row(accounts.get(row["id"]), row, period)
    return list(accounts.values()), listing.unused


def bay_fields(text: str) -> dict[str, Any]:
    """`bay-07` is a charger, and `bay-07#2` its second connector."""
    found = re.fullmatch(r"(.+)#([0-9]{1,2})", text)
    return {"id": found[1], "connector": int(found[2])} if found else {"id": text}


def _with_row(before: Account | None, row: dict[str, str], period: Validity) -> Account:
    tags = [HeldTag(id=id, **dict(period)) for id in _several(row.get("tags", ""))]
    bays = [Bay(**bay_fields(id), **dict(period)) for id in _several(row.get("bays", ""))]
    before = before or Account(id=row["id"], **dict(period))
    details = {name: row.get(name) or getattr(before, name) for name in _DETAILS}
    for name, text in details.items():
        if getattr(before, name) not in ("", text):
            raise InputError(f"account {before.id!r} has another {name} on an earlier row")
    return Account(
        id=before.id,
        since=before.since and period.since and min(before.since, period.since),
        until=before.until and period.until and max(before.until, period.until),
        tags=tuple(dict.fromkeys([*before.tags, *tags])),
        bays=tuple(dict.fromkeys([*before.bays, *bays])),
        **details,
    )


def _several(cell: str) -> list[str]:
    return [part.strip() for part in re.split(r"[;,|\n]", cell) if part.strip()]


def _interpretations(text: str) -> dict[str, date]:
    """The day that `text` is under each order of day and month that can explain it."""
    match = match_stamp(tidy(text))
    # 26-03-31 may start with its year.
    if match is None or (len(match["Y"]) == 2 and re.match(r"\d+-\d", text)):
        return {}
    orders = ("dmy",) if re.match(r"\d\d?\.", text) else _ORDERS
    stamps = {order: to_stamp(match, order) for order in orders}
    return {
        order: to_datetime(stamp.wall).date()
        for order, stamp in stamps.items()
        if stamp and stamp.wall % DAY == 0
    }


def _possible_orders(texts: Iterable[str]) -> set[str]:
    """One 31/03/2026 settles how a file's 01/02/2026 is meant."""
    readings = (_interpretations(text) for text in texts if "." not in text)
    return set(_ORDERS).intersection(*filter(None, readings)) or set(_ORDERS)


def _day(text: str | None, orders: set[str]) -> date | None:
    if text is None:
        return None
    readings = _interpretations(text)
    days = {readings[order] for order in orders & readings.keys()} or set(readings.values())
    if len(days) != 1:
        doubt = " whose day and month can be told apart" if days else ""
        raise InputError(f"{text[:40]!r} is not a date{doubt}; write 2026-03-31 or 31.03.2026")
    return days.pop()
