"""The business records: kept in the database, and projected into Redis after each change."""

import logging
import socket
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from redis import Redis
from sqlalchemy import select

from wattherd.domain.errors import SetupError
from wattherd.domain.settings import Settings
from wattherd.storage import format_1
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.redis import credentials, fleet
from wattherd.storage.redis.projection import KINDS, Projection, read_hash
from wattherd.storage.sql import tables
from wattherd.storage.sql.accounts import SqlAccounts
from wattherd.storage.sql.audit import SqlAudit
from wattherd.storage.sql.bills import SqlBills
from wattherd.storage.sql.database import Database
from wattherd.storage.sql.fleet import SqlCredentials, SqlFleet
from wattherd.storage.sql.tags import SqlTags
from wattherd.storage.sql.tokens import SqlTokens

log = logging.getLogger(__name__)

_PERSONAL = {"name", "email", "address"}
_VERBATIM = {
    credentials.ACCESS: tables.credentials,
    fleet.NODES: tables.nodes,
    fleet.CHARGERS: tables.chargers,
    fleet.REMOVED: tables.removals,
    fleet.FORMER: tables.former_areas,
}
"""Hashes that hold just what a table does."""


class Records:
    def __init__(self, redis: Redis, settings: Settings) -> None:
        self._redis, self._projection = redis, Projection(redis)
        self._archive = settings.archive_folder
        self.database = database = Database(settings.servers)
        self.accounts = SqlAccounts(database, settings.timezone, partial(self._changed, "accounts"))
        self.tags = SqlTags(database, partial(self._changed, "tags"))
        self.credentials = SqlCredentials(database, partial(self._changed, "credentials"))
        self.fleet = SqlFleet(database, partial(self._changed, "fleet"))
        self.audit, self.bills = SqlAudit(database), SqlBills(database)
        self.tokens = SqlTokens(database)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of it or none, with no other writer. The projection is as it was at the start."""
        if self.database.is_in_transaction:
            yield
            return
        self.project()
        with self.database.writing():
            self._write_projection()
            yield

    def revision(self) -> object:
        """Changes with anything that a statement is drawn up from."""
        return self.database.fact("accounts"), self.database.fact("bills")

    def is_empty(self, *, but_for_bills: bool = False) -> bool:
        ignored = {tables.facts, tables.closed_months if but_for_bills else None}
        with self.database.reading() as connection:
            every = (table for table in tables.metadata.sorted_tables if table not in ignored)
            return not any(connection.execute(select(table).limit(1)).first() for table in every)

    def open(self) -> None:
        """Bring the database and Redis into step, whatever either of them has been through."""
        self.project()
        if self._redis.exists(*format_1.MOVED_OUT):
            self._redis.delete(*format_1.MOVED_OUT)
        for file in format_1.bill_files(self._archive):
            # Each is deleted only after the commit. Another process may be doing the same.
            with suppress(FileNotFoundError):
                with self.database.writing():
                    format_1.copy_bill(file, self.bills)
                file.unlink()

    def project(self) -> None:
        """It costs two reads when there is nothing to do."""
        source, facts = self._projection.source(), self.database.pairs(tables.facts)
        if all(source.get(name) == facts.get(name, "") for name in ("database", *KINDS)):
            return
        if source.get("database") != facts["database"] or not source.keys() & KINDS.keys():
            with self.database.writing():
                self._pair(facts["database"])
        with self.database.writing():
            self._write_projection()

    def forget_source(self) -> None:
        """For a lost database: an empty one is then filled from the projection."""
        self._projection.disown()

    def _pair(self, id: str) -> None:
        """Redis is claimed first, so a copy that was cut short is told from another site's."""
        where, is_new = self.database.where, self.is_empty(but_for_bills=True)
        if not self._projection.source() and not is_new and format_1.holds_records(self._redis):
            raise SetupError(
                f"Redis holds records that are yet to be moved, and the database {where} has "
                "others; give servers.database_url an empty database"
            )
        self._projection.claim(id, f"{where} on {socket.gethostname()}")
        if (source := self._projection.source())["database"] != id:
            raise SetupError(
                f"this system's records are in {source['where']}, and {where} is another "
                "database; set servers.database_url, or see `wattherd restore --records-only`"
            )
        if is_new and not source.keys() & KINDS.keys() and format_1.holds_records(self._redis):
            format_1.copy_records(self._redis, self)
            for key, table in _VERBATIM.items():
                self.database.put_pairs(table, read_hash(self._redis, key))

    def _write_projection(self) -> None:
        """Under the writers' lock, so that an older copy never overtakes a newer."""
        source, facts = self._projection.source(), self.database.pairs(tables.facts)
        for kind in KINDS:
            if source.get(kind) != (revision := facts.get(kind, "")):
                self._projection.write(kind, revision, *self._hashes(kind))

    def _hashes(self, kind: str) -> list[dict[str, str]]:
        if kind == "accounts":
            roster = self.accounts.roster()
            owners = {id: a.model_dump_json(exclude=_PERSONAL) for id, a in roster.accounts.items()}
            return [owners, roster.assigned]
        if kind == "tags":
            return [{id: tag.model_dump_json() for id, tag in self.tags.all().items()}]
        return [self.database.pairs(_VERBATIM[key]) for key in KINDS[kind][1]]

    def _changed(self, kind: str, chargers: Collection[str] = ()) -> None:
        self.database.revise(kind)
        self.database.after_commit(self._project_change)
        if chargers:
            self.database.after_commit(partial(self._supersede, kind, chargers))

    def _project_change(self) -> None:
        try:
            self.project()
        except STORE_ERRORS as error:
            # The change stands, and the console projects it as soon as it can.
            log.warning("a change is saved, but not yet in force", extra={"cause": str(error)})

    def _supersede(self, kind: str, chargers: Collection[str]) -> None:
        with suppress(*STORE_ERRORS):
            self._projection.supersede(kind, chargers)


def closed_months_alone(settings: Settings) -> SqlBills:
    """For reading with nothing running. Format 1's files stay until Redis confirms the database."""
    database = Database(settings.servers)
    bills = SqlBills(database)
    for file in format_1.bill_files(settings.archive_folder):
        with database.writing():
            format_1.copy_bill(file, bills)
    return bills
