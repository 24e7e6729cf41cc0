"""Closed months, as `<portfolio>/bills/<YYYY-MM>.json` in the archive; and the accounting CSV."""

import json
from collections.abc import Iterator
from datetime import date
from pathlib import Path

from pydantic import ValidationError

from wattherd.domain.errors import InputError
from wattherd.domain.ids import escape, unescape
from wattherd.domain.time import local_day
from wattherd.files.durable import write_durably
from wattherd.files.write import csv_line
from wattherd.settlement.billing.records import FORMAT, BilledMonth

_NAME = "[0-9][0-9][0-9][0-9]-[01][0-9].json"
ACCOUNTING_COLUMNS = (
    *("number", "date", "account", "name", "email", "item", "month"),
    *("energy_kwh", "net", "vat_rate", "vat", "gross", "currency"),
)


class ClosedMonths:
    def __init__(self, archive: Path) -> None:
        self._archive = archive

    def portfolios(self) -> list[str]:
        """Those with a closed month, whether or not they are still in the config."""
        return sorted(unescape(path.parent.name) for path in self._archive.glob("*/bills"))

    def months(self, portfolio: str) -> list[date]:
        paths = self._folder(portfolio).glob(_NAME)
        return sorted(date.fromisoformat(f"{path.stem}-01") for path in paths)

    def get(self, portfolio: str, month: date) -> BilledMonth | None:
        path = self._path(portfolio, month)
        return _read(path) if path.exists() else None

    def since(self, portfolio: str, first: date = date.min) -> list[BilledMonth]:
        months = (month for month in self.months(portfolio) if month >= first)
        return [_read(self._path(portfolio, month)) for month in months]

    def every(self) -> Iterator[BilledMonth]:
        for portfolio in self.portfolios():
            yield from self.since(portfolio)

    def put(self, month: BilledMonth, *, replace: bool = False) -> None:
        """Only an erasure may `replace`."""
        path = self._path(month.portfolio, month.month)
        write_durably(path, month.model_dump_json().encode(), replace=replace)

    def _folder(self, portfolio: str) -> Path:
        return self._archive / escape(portfolio) / "bills"

    def _path(self, portfolio: str, month: date) -> Path:
        return self._folder(portfolio) / f"{month:%Y-%m}.json"


def _read(path: Path) -> BilledMonth:
    content = path.read_bytes()
    try:
        return BilledMonth.model_validate_json(content)
    except ValidationError:
        cause = "this is damaged, or not a closed month; restore it from a backup"
    try:
        if (found := json.loads(content)["format"]) > FORMAT:
            cause = f"this is bill format {found}; this Wattherd reads up to {FORMAT}"
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(cause, file=path)


def accounting_csv(month: BilledMonth) -> str:
    """One row for each item of each statement. A draft has no numbers and no date."""
    issued = None if month.closed_at is None else local_day(month.closed_at, month.timezone)
    rows = (
        (
            *(bill.number, issued, bill.account, bill.name, bill.email),
            *(item.kind, f"{item.month:%Y-%m}", f"{item.energy_kwh:.3f}"),
            *(item.net, item.vat_rate, item.vat, item.amount, month.currency),
        )
        for bill in month.bills
        for item in bill.items
    )
    return "".join(map(csv_line, (ACCOUNTING_COLUMNS, *rows)))
