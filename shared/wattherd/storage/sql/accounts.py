"""Drivers' accounts, what they hold, and the sessions that are assigned to them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import itemgetter

from wattherd.domain.drivers import Account, Roster
from wattherd.storage.sql import tables
from wattherd.storage.sql.database import Database

_HOLDINGS = {"tags": tables.account_tags, "bays": tables.account_bays}


class SqlAccounts:
    def __init__(self, database: Database, timezone: str, changed: Callable[[], None]) -> None:
        self._database, self._timezone, self._changed = database, timezone, changed
        self._loaded: tuple[str | None, Roster] | None = None

    def roster(self) -> Roster:
        """With names and contacts. Read again only after a change."""
        database = self._database
        with database.reading():
            loaded, revision = self._loaded, database.fact("accounts")
            if loaded and loaded[0] == revision:
                return loaded[1]
            rows = {row["id"]: row for row in database.rows(tables.accounts)}
            for kind, table in _HOLDINGS.items():
                for held in sorted(database.rows(table), key=itemgetter("position")):
                    del held["position"]
                    rows[held.pop("account")].setdefault(kind, []).append(held)
            assigned = database.pairs(tables.assignments)
        accounts = (Account.model_validate(rows[id]) for id in sorted(rows))
        self._loaded = loaded = revision, Roster(accounts, self._timezone, assigned)
        return loaded[1]

    def put(self, accounts: Sequence[Account]) -> None:
        """Add them, or put them in place of those with their ids."""
        rows = {account.id: account.model_dump(mode="json") for account in accounts}
        holdings = {
            table: [
                held | {"account": id, "position": position}
                for id, row in rows.items()
                for position, held in enumerate(row.pop(kind))
            ]
            for kind, table in _HOLDINGS.items()
        }
        with self._changing() as (known, _):
            known |= {account.id: account for account in accounts}
            self._database.put(tables.accounts, list(rows.values()))
            for table, held in holdings.items():
                self._database.remove(table, rows)
                self._database.put(table, held)

    def assign(self, account_by_session: Mapping[str, str]) -> None:
        with self._changing() as (_, assigned):
            assigned |= account_by_session
            self._database.put_pairs(tables.assignments, account_by_session)

    def remove(self, id: str) -> None:
        """Its links go with it. No session may be assigned to it."""
        with self._changing() as (known, _):
            del known[id]
            self._database.remove(tables.accounts, [id])

    @contextmanager
    def _changing(self) -> Iterator[tuple[dict[str, Account], dict[str, str]]]:
        """Yields the accounts and assignments to change too, which saves reading them again."""
        with self._database.writing():
            before = self.roster()
            known, assigned = dict(before.accounts), dict(before.assigned)
            yield known, assigned
            self._changed()
            after = Roster(map(known.__getitem__, sorted(known)), self._timezone, assigned)
            self._loaded = self._database.fact("accounts"), after

    def erasures(self) -> dict[str, str]:
        """Those that are not finished: the former id, by the blank one."""
        return self._database.pairs(tables.erasures)

    def begin_erasure(self, blank: str, former_id: str) -> None:
        self._database.put_pairs(tables.erasures, {blank: former_id})

    def end_erasure(self, blank: str) -> None:
        self._database.remove(tables.erasures, [blank])
