"""Closed months, each frozen as one document."""

import json
from collections.abc import Iterator
from datetime import date
from pathlib import Path

from pydantic import ValidationError
from sqlalchemy import func, select

from wattherd.domain.errors import InputError
from wattherd.settlement.billing.records import FORMAT, BilledMonth
from wattherd.storage.sql.database import Database
from wattherd.storage.sql.tables import closed_months

_column = closed_months.c


class SqlBills:
    def __init__(self, database: Database) -> None:
        self._database = database

    def months(self, portfolio: str) -> list[date]:
        return [month for id, month in self._keys() if id == portfolio]

    def get(self, portfolio: str, month: date) -> BilledMonth | None:
        where = _column.portfolio == portfolio, _column.month == month.isoformat()
        rows = self._database.rows(closed_months, *where)
        return read_month(rows[0]["json"], f"the bills of {month:%Y-%m}") if rows else None

    def since(self, portfolio: str, first: date = date.min) -> list[BilledMonth]:
        found = (self.get(portfolio, month) for month in self.months(portfolio) if month >= first)
        return [month for month in found if month]

    def every(self) -> Iterator[BilledMonth]:
        """Also those of portfolios that are no longer in the config."""
        return filter(None, (self.get(*key) for key in self._keys()))

    def issued(self) -> tuple[int, int]:
        """How many statements there are, and the highest number among them."""
        both = select(func.sum(_column.statements), func.max(_column.last_number))
        with self._database.reading() as connection:
            count, last = connection.execute(both).one()
        return count or 0, last or 0

    def put(self, month: BilledMonth) -> None:
        """Only an erasure or a rename may put a month again."""
        row = {
            "portfolio": month.portfolio,
            "month": month.month.isoformat(),
            "statements": len(month.bills),
            "last_number": month.last_number,
            "json": month.model_dump_json(),
        }
        with self._database.writing():
            self._database.put(closed_months, [row])
            self._database.revise("bills")

    def rename_portfolio(self, old: str, new: str) -> None:
        with self._database.writing():
            for month in self.since(old):
                self.put(month.model_copy(update={"portfolio": new}))
            self._database.remove(closed_months, [old])

    def _keys(self) -> list[tuple[str, date]]:
        with self._database.reading() as connection:
            keys = connection.execute(select(_column.portfolio, _column.month))
            return sorted((id, date.fromisoformat(month)) for id, month in keys)


def read_month(content: str | bytes, source: Path | str) -> BilledMonth:
    try:
        return BilledMonth.model_validate_json(content)
    except ValidationError:
        cause = "this is damaged, or not a closed month; restore it from a backup"
    try:
        if (found := json.loads(content)["format"]) > FORMAT:
            cause = f"this is bill format {found}; this Wattherd reads up to {FORMAT}"
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(cause, file=source)
