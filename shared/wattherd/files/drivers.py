"""Accounts from a table with a row for each account, or for each period of its tags and bays."""

import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from wattherd.domain.drivers import Account, Bay, HeldTag, Period
from wattherd.domain.errors import InputError
from wattherd.domain.model import explain
from wattherd.files.names import key, listed
from wattherd.files.source import open_sources
from wattherd.files.tables import read_rows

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
_DETAILS = ("name", "email", "address")


def read_accounts(path: Path) -> tuple[list[Account], list[str]]:
    """The accounts, and the columns that were not used. One bad row refuses the whole file.

    A row's dates are those of its tags and bays. The account runs for as long as any of its rows.
    """
    rows = _rows(path)
    line, header = next(rows, (1, []))
    ours = [next((o for o, names in _COLUMNS.items() if key(n) in names), None) for n in header]
    if "id" not in ours:
        cause = f"the first row must name the columns, with `id` among them, not {listed(header)}"
        raise InputError(cause, file=path, line=line)
    if twice := [name for name in _COLUMNS if ours.count(name) > 1]:
        raise InputError(f"two columns stand for `{twice[0]}`", file=path, line=line)
    accounts: dict[str, Account] = {}
    for count, (line, cells) in enumerate(rows, 1):
        try:
            if count > MAX_ROWS:
                raise InputError(f"there are more than {MAX_ROWS:,} rows")
            if any(cells[len(header) :]):
                raise InputError("the row has more cells than the header; quote a cell with commas")
            row = {name: cell for name, cell in zip(ours, cells, strict=False) if name and cell}
            accounts[row.get("id", "")] = _with_row(accounts.get(row.get("id", "")), row)
        except (ValidationError, InputError) as error:
            cause = explain(error) if isinstance(error, ValidationError) else error.cause
            raise InputError(cause, file=path, line=line) from None
    if not accounts:
        raise InputError("there are no rows of data", file=path)
    unused = [name for name, used in zip(header, ours, strict=True) if name and not used]
    return list(accounts.values()), unused


def bay_fields(text: str) -> dict[str, Any]:
    """`bay-07` is a charger, and `bay-07#2` its second connector."""
    found = re.fullmatch(r"(.+)#([0-9]{1,2})", text)
    return {"id": found[1], "connector": int(found[2])} if found else {"id": text}


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    source, *more = open_sources(path)
    if more or source.syntax not in ("text", "workbook"):
        raise InputError("name one CSV file or workbook", file=path)
    # The rows are all text, so only the header shows what separates them.
    first = source.data[:4096].lstrip().partition(b"\n")[0].decode(errors="ignore")
    for line, cells in read_rows(source, max(",;\t", key=first.count)):
        tidy = [cell.strip() for cell in cells]
        if any(tidy) and not re.fullmatch("sep=", tidy[0], re.I):
            yield line, tidy


def _with_row(before: Account | None, row: dict[str, str]) -> Account:
    if "id" not in row:
        raise InputError("the id is empty")
    period = Period(since=_day(row.get("since")), until=_day(row.get("until")))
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


def _day(text: str | None) -> date | None:
    if text is None:
        return None
    iso = re.fullmatch(r"([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})(?:[ T]00:00(?::00)?)?", text)
    dotted = re.fullmatch(r"([0-9]{1,2})\.([0-9]{1,2})\.([0-9]{4})", text)
    try:
        year, month, day = map(
            int, iso.groups() if iso else dotted.groups()[::-1] if dotted else ()
        )
        return date(year, month, day)
    except ValueError:
        raise InputError(f"{text[:40]!r} is not a date; write 2026-03-31 or 31.03.2026") from None
