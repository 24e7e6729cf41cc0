"""Closed months, as `<portfolio>/bills/<YYYY-MM>.json` in the archive."""

import json
from collections.abc import Iterator
from datetime import date
from pathlib import Path

from pydantic import ValidationError

from wattherd.domain.errors import InputError
from wattherd.domain.ids import escape
from wattherd.files.durable import write_durably
from wattherd.settlement.billing.records import FORMAT, BilledMonth

_NAME = "[0-9][0-9][0-9][0-9]-[01][0-9].json"


class ClosedMonths:
    def __init__(self, archive: Path) -> None:
        self._archive = archive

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
        """Also those of portfolios that are no longer in the config."""
        return map(_read, sorted(self._archive.glob(f"*/bills/{_NAME}")))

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
