"""Brings a database to this release's schema, and copies one as plain rows."""

from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, MetaData, inspect, select, text

from wattherd.domain.errors import InputError
from wattherd.storage.sql.tables import REVISION, metadata

Row = dict[str, Any]
_BATCH = 1000


def revision_of(connection: Connection) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    found: str | None = connection.scalar(text("SELECT version_num FROM alembic_version"))
    return found


def check_revision(found: str | None) -> None:
    if found is not None and not (found.isdigit() and int(found) <= int(REVISION)):
        raise InputError(f"the database has schema {found}; this Wattherd reads up to {REVISION}")


def upgrade(connection: Connection, to: str = REVISION) -> None:
    from alembic import command, config  # Slow to import, and seldom needed.

    check_revision(revision_of(connection))
    settings = config.Config(attributes={"connection": connection})
    folder = str(Path(__file__).with_name("migrations"))
    settings.set_main_option("script_location", folder.replace("%", "%%"))
    command.upgrade(settings, to)


def read_rows(connection: Connection) -> Iterator[Row]:
    """In an order that foreign keys allow."""
    for table in metadata.sorted_tables:
        for row in connection.execute(select(table).execution_options(yield_per=_BATCH)).mappings():
            yield {"table": table.name, "row": dict(row)}


def replace_rows(connection: Connection, revision: str, rows: Iterable[Row]) -> int:
    """Load rows into the schema that they were read from, and then upgrade it."""
    metadata.drop_all(connection)
    connection.execute(text("DROP TABLE alembic_version"))
    upgrade(connection, revision)
    then, count = MetaData(), 0
    then.reflect(connection)
    connection.execute(then.tables["facts"].delete())
    for name, its_rows in groupby(rows, lambda row: row["table"]):
        while batch := [each["row"] for each in islice(its_rows, _BATCH)]:
            connection.execute(then.tables[name].insert(), batch)
            count += len(batch)
    upgrade(connection)
    return count
