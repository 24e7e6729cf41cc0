"""Accounts from a table with a row for each account, or for each period of its tags and bays."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from wattherd.domain.drivers import Account, Bay, Edge, HeldTag, Validity, ends_at, starts_at
from wattherd.domain.errors import InputError
from wattherd.domain.ids import several
from wattherd.domain.model import explained
from wattherd.domain.time import DAY, to_datetime, zone
from wattherd.files.listing import read_listing
from wattherd.files.names import key
from wattherd.files.numbers import tidy
from wattherd.files.spelling import Stamp, match_stamp, to_stamp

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


def read_accounts(path: Path, timezone: str = "UTC") -> tuple[list[Account], list[str]]:
    """The accounts, and the columns that were not used. One bad row refuses the whole file.

    A row's dates are those of its tags and bays. The account runs for as long as any of its rows.
    A time with no zone is in `timezone`.
    """
    listing = read_listing(path, lambda heading: _FIELDS.get(key(heading)), MAX_ROWS)
    dates = {row[edge] for row in listing.rows.values() for edge in row.keys() & {"since", "until"}}
    orders = _possible_orders(dates)
    accounts: dict[str, Account] = {}
    for line, row in listing.rows.items():
        with explained(path, line):
            edges = (edge for edge in ("since", "until") if edge in row)
            period = Validity(**{edge: _edge(row[edge], orders, timezone) for edge in edges})
            accounts[row["id"]] = _with_row(accounts.get(row["id"]), row, period, timezone)
    return list(accounts.values()), listing.unused


def read_edge(text: str, timezone: str) -> Edge:
    """A day or a time, as in a file's `since` and `until`."""
    return _edge(text, set(_ORDERS), timezone)


def bay_fields(text: str) -> dict[str, Any]:
    """`bay-07` is a charger, and `bay-07#2` its second connector."""
    found = re.fullmatch(r"(.+)#([0-9]{1,2})", text)
    return {"id": found[1], "connector": int(found[2])} if found else {"id": text}


def _with_row(
    before: Account | None, row: dict[str, str], period: Validity, timezone: str
) -> Account:
    tags = [HeldTag(id=id, **dict(period)) for id in several(row.get("tags", ""))]
    bays = [Bay(**bay_fields(id), **dict(period)) for id in several(row.get("bays", ""))]
    before = before or Account(id=row["id"], **dict(period))
    details = {name: row.get(name) or getattr(before, name) for name in _DETAILS}
    for name, text in details.items():
        if getattr(before, name) not in ("", text):
            raise InputError(f"account {before.id!r} has another {name} on an earlier row")
    return Account(
        id=before.id,
        since=before.since
        and period.since
        and min(before.since, period.since, key=lambda e: starts_at(e, timezone)),
        until=before.until
        and period.until
        and max(before.until, period.until, key=lambda e: ends_at(e, timezone)),
        tags=tuple(dict.fromkeys([*before.tags, *tags])),
        bays=tuple(dict.fromkeys([*before.bays, *bays])),
        **details,
    )


def _interpretations(text: str) -> dict[str, Stamp]:
    """The reading of `text` under each order of day and month in which it is valid."""
    match = match_stamp(tidy(text))
    # 26-03-31 may start with its year.
    if match is None or (len(match["Y"]) == 2 and re.match(r"\d+-\d", text)):
        return {}
    orders = ("dmy",) if re.match(r"\d\d?\.", text) else _ORDERS
    stamps = {order: to_stamp(match, order) for order in orders}
    return {order: s for order, s in stamps.items() if s and not math.isnan(s.wall)}


def _possible_orders(texts: Iterable[str]) -> set[str]:
    """One 31/03/2026 settles how a file's 01/02/2026 is meant."""
    readings = (_interpretations(text) for text in texts if "." not in text)
    return set(_ORDERS).intersection(*filter(None, readings)) or set(_ORDERS)


def _edge(text: str, orders: set[str], timezone: str) -> Edge:
    readings = _interpretations(text)
    stamps = [readings[order] for order in orders & readings.keys()] or list(readings.values())
    if len({stamp.wall for stamp in stamps}) != 1:
        doubt = " whose day and month can be told apart" if stamps else ""
        raise InputError(
            f"{text[:40]!r} is not a date{doubt}; write 2026-03-31, 31.03.2026 or 2026-03-31 15:00"
        )
    wall, offset = stamps[0].wall, stamps[0].offset
    # A spreadsheet writes a day as its midnight.
    if wall % DAY == 0:
        return to_datetime(wall).date()
    if not DAY <= wall < 84_000 * DAY:
        raise InputError(f"{text[:40]!r} is not in the years 1970 to 2199")
    if math.isnan(offset):
        return to_datetime(wall).replace(tzinfo=zone(timezone))
    return to_datetime(wall - offset, timezone)
