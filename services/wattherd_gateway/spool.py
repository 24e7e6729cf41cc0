"""A queue on the gateway's own disk, for bookings made while the store is away."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from wattherd.domain.errors import StoreAwayError


class Spool:
    """The gateways of one machine share it, so whichever runs next delivers what one left."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / "gateway-spool.sqlite"

    def add(self, entry: str) -> None:
        with self._open() as database:
            database.execute("INSERT INTO spool (entry) VALUES (?)", [entry])

    def drain(self, deliver: Callable[[str], None]) -> None:
        """In order. An entry stays until it is delivered, so it may be delivered twice."""
        if not self._path.exists():
            return
        with self._open() as database:
            for id, entry in database.execute("SELECT id, entry FROM spool ORDER BY id").fetchall():
                deliver(entry)
                database.execute("DELETE FROM spool WHERE id = ?", [id])

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._path.touch(mode=0o600)
            with closing(sqlite3.connect(self._path, isolation_level=None)) as database:
                database.execute("PRAGMA secure_delete = ON")  # Entries hold drivers' tags.
                database.execute(
                    "CREATE TABLE IF NOT EXISTS spool (id INTEGER PRIMARY KEY AUTOINCREMENT, entry)"
                )
                yield database
        except (OSError, sqlite3.Error) as error:
            raise StoreAwayError(f"cannot use {self._path}: {error}") from error
