"""Every change, and who made it. Nothing is ever dropped."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sqlalchemy import func, select

from wattherd.domain.audit import AuditEntry
from wattherd.storage.sql.database import Database
from wattherd.storage.sql.tables import audit


class SqlAudit:
    def __init__(self, database: Database) -> None:
        self._database = database

    def put(self, entries: Sequence[AuditEntry]) -> None:
        """The oldest first."""
        with self._database.writing():
            numbered = enumerate(entries, self._count() + 1)
            self._database.put(audit, [_row(number, entry) for number, entry in numbered])

    def newest(self, offset: int, count: int) -> tuple[list[AuditEntry], int]:
        """Some of them, and how many there are."""
        with self._database.reading():
            last = (total := self._count()) - offset
            rows = self._database.rows(audit, audit.c.number.between(last - count + 1, last))
        return [_entry(row) for row in sorted(rows, key=lambda row: -row["number"])], total

    def nth_newest_at(self, token_id: str, n: int, since: float) -> float | None:
        """When the token made its nth newest change, if it has made so many after `since`."""
        theirs = select(audit.c.at).where(audit.c.token_id == token_id, audit.c.at > since)
        with self._database.reading() as connection:
            at = connection.scalar(theirs.order_by(audit.c.at.desc()).offset(n - 1).limit(1))
        return None if at is None else float(at)

    def redact(self, redacted: Callable[[AuditEntry], AuditEntry]) -> None:
        with self._database.writing() as connection:
            changed = []
            for row in connection.execute(
                select(audit).execution_options(yield_per=1000)
            ).mappings():
                if (without := redacted(entry := _entry(dict(row)))) != entry:
                    changed.append(_row(row["number"], without))
            self._database.put(audit, changed)

    def _count(self) -> int:
        with self._database.reading() as connection:
            return connection.scalar(select(func.max(audit.c.number))) or 0


def _row(number: int, entry: AuditEntry) -> dict[str, Any]:
    body = entry.model_dump(mode="json")["body"]
    return dict(entry) | {"number": number, "body": json.dumps(body, ensure_ascii=False)}


def _entry(row: Mapping[str, Any]) -> AuditEntry:
    return AuditEntry.model_validate({**row, "body": json.loads(row["body"])})
