"""Connections and transactions. There is one writer at a time, so no change overtakes another."""

import secrets
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import (
    URL,
    Connection,
    Engine,
    Table,
    bindparam,
    create_engine,
    event,
    exc,
    make_url,
    select,
)
from sqlalchemy.dialects import postgresql, sqlite

from wattherd.domain.errors import DatabaseAwayError, InputError
from wattherd.domain.settings.servers import ServerSettings
from wattherd.storage.sql import schema
from wattherd.storage.sql.tables import REVISION, facts

LOCK_WAIT_S = 30
_BEGIN = {
    ("sqlite", "read"): "BEGIN",
    ("sqlite", "write"): "BEGIN IMMEDIATE",
    ("postgresql", "read"): "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY",
    ("postgresql", "write"): f"SET LOCAL lock_timeout = '{LOCK_WAIT_S}s'; "
    "SELECT pg_advisory_xact_lock(hashtext('wattherd'))",
}


class _Current(threading.local):
    connection: Connection | None = None
    after_commit: list[Callable[[], None]]


class Database:
    """It connects, and upgrades the schema, at first use."""

    def __init__(self, settings: ServerSettings) -> None:
        self.file = file = settings.database_file
        self._engine = _sqlite(file) if file else _postgresql(make_url(str(settings.database_url)))
        self.where = str(file or self._engine.url.set(query={}))
        """With no password."""
        self._current, self._upgraded = _Current(), False

    def close(self) -> None:
        self._engine.dispose()

    def ping(self) -> None:
        """It changes nothing, not even the schema."""
        with self._transaction("read"):
            pass

    @property
    def is_in_transaction(self) -> bool:
        return self._current.connection is not None

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """All reads inside see one instant."""
        self._upgrade()
        with self._transaction("read") as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """All of it or none. Inside another, it joins that one."""
        self._upgrade()
        with self._transaction("write") as connection:
            yield connection

    def after_commit(self, action: Callable[[], None]) -> None:
        if action not in self._current.after_commit:
            self._current.after_commit.append(action)

    def rows(self, table: Table, *where: Any) -> list[dict[str, Any]]:
        with self.reading() as connection:
            return [dict(row) for row in connection.execute(select(table).where(*where)).mappings()]

    def pairs(self, table: Table) -> dict[str, Any]:
        """A table of two columns, by its key."""
        with self.reading() as connection:
            return {row[0]: row[1] for row in connection.execute(select(table))}

    def put(self, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
        """Add them, or update those with their keys."""
        insert = (sqlite if self.file else postgresql).insert(table)
        values = {c.name: insert.excluded[c.name] for c in table.c if not c.primary_key}
        with self.writing() as connection:
            if rows:
                upsert = insert.on_conflict_do_update(index_elements=table.primary_key, set_=values)
                connection.execute(upsert, rows)

    def put_pairs(self, table: Table, pairs: Mapping[str, Any]) -> None:
        self.put(table, [dict(zip(table.c.keys(), pair, strict=True)) for pair in pairs.items()])

    def remove(self, table: Table, keys: Iterable[str], by: str = "") -> int:
        """The rows whose first column, or the column `by`, is among `keys`."""
        column, wanted = table.c[by or 0], [{"wanted": key} for key in keys]
        with self.writing() as connection:
            delete = table.delete().where(column == bindparam("wanted"))
            return connection.execute(delete, wanted).rowcount if wanted else 0

    def fact(self, name: str) -> str | None:
        with self.reading() as connection:
            found: str | None = connection.scalar(select(facts.c.value).where(facts.c.name == name))
            return found

    def put_fact(self, name: str, value: str) -> None:
        self.put_pairs(facts, {name: value})

    def revise(self, kind: str) -> None:
        """Revisions are random, so a restored database never repeats one for other content."""
        self.put_fact(kind, secrets.token_hex(8))

    def _upgrade(self) -> None:
        if self._upgraded:
            return
        with self._transaction("read") as connection:
            found = schema.revision_of(connection)
        if found != REVISION:
            with self._transaction("write") as connection:
                schema.upgrade(connection)
        self._upgraded = True

    @contextmanager
    def _transaction(self, purpose: str) -> Iterator[Connection]:
        current = self._current
        if current.connection is not None:
            yield current.connection
            return
        current.after_commit = []
        try:
            with self._engine.begin() as connection:
                connection.exec_driver_sql(_BEGIN[connection.dialect.name, purpose])
                current.connection = connection
                yield connection
        except exc.DataError:
            raise InputError("the text has a character that cannot be stored") from None
        except exc.IntegrityError:
            raise
        except (exc.DBAPIError, exc.TimeoutError) as error:
            cause = str(getattr(error, "orig", error)).partition("\n")[0]
            raise DatabaseAwayError(f"the database {self.where} cannot be used: {cause}") from None
        finally:
            current.connection = None
        for action in current.after_commit:
            action()


def _postgresql(url: URL) -> Engine:
    # A server that has gone silent is given up in seconds, and not after TCP's quarter of an hour.
    limits = {"connect_timeout": "5", "tcp_user_timeout": "10000", "keepalives_idle": "10"}
    url = url.set(drivername="postgresql+psycopg", query=limits | dict(url.query))
    return create_engine(url, pool_pre_ping=True, pool_timeout=10, hide_parameters=True)


def _sqlite(file: Path) -> Engine:
    engine = create_engine(
        URL.create("sqlite", database=str(file)),
        connect_args={"timeout": LOCK_WAIT_S},
        max_overflow=-1,
        hide_parameters=True,
    )

    @event.listens_for(engine, "do_connect")
    def make_private(*_: object) -> None:
        if not file.exists():
            try:
                file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                file.touch(mode=0o600)
            except OSError as error:
                raise DatabaseAwayError(f"cannot make {file}: {error.strerror}") from None

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        # Without secure_delete, an erased name would stay in the file's free pages.
        connection.executescript("PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON")

    return engine
