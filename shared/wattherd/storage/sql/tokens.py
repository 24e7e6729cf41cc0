"""Who may use the API. The database holds only each token's SHA-256."""

import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from wattherd.domain.errors import SetupError
from wattherd.domain.tokens import FIRST_TOKEN_FILE, Grant, Scope, digest
from wattherd.files.durable import write_durably
from wattherd.storage.sql.database import Database
from wattherd.storage.sql.tables import tokens

FIRST_MADE = "first-token-made"
_CONSOLE_URL = "console-url"


class SqlTokens:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, scope: Scope, now: float) -> tuple[str, Grant]:
        token, grant = _new_token(), Grant(**scope.model_dump(), created_at=now)
        self.put({digest(token): grant})
        return token, grant

    def put(self, by_digest: Mapping[str, Grant]) -> None:
        self._database.put(tokens, [dict(g) | {"digest": key} for key, g in by_digest.items()])

    def find(self, token_digest: str) -> Grant | None:
        rows = self._database.rows(tokens, tokens.c.digest == token_digest)
        return Grant(**rows[0]) if rows else None

    def all(self) -> list[Grant]:
        """The newest first."""
        grants = (Grant(**row) for row in self._database.rows(tokens))
        return sorted(grants, key=lambda grant: (-grant.created_at, grant.id))

    def revoke(self, *ids: str) -> int:
        return self._database.remove(tokens, ids, by="id")

    def rename(self, name_by_id: Mapping[str, str]) -> None:
        with self._database.writing() as connection:
            for id, name in name_by_id.items():
                connection.execute(tokens.update().where(tokens.c.id == id).values(name=name))

    def revoke_links_to(self, charger: str) -> None:
        self._database.remove(tokens, [charger], by="charger")

    def first(self, folder: Path, now: float) -> str | None:
        """The first operator token, kept in `folder`. None once it has been revoked.

        A new database is given it again, so a revoked one's file is deleted.
        """
        path, database = folder / FIRST_TOKEN_FILE, self._database
        if not database.fact(FIRST_MADE):
            with database.writing():
                if not database.fact(FIRST_MADE) and (new := _kept_token(path, make=True)):
                    grant = Grant(name="first operator", role="operator", created_at=now)
                    self.put({digest(new): grant})
                    database.put_fact(FIRST_MADE, "yes")
        if (token := _kept_token(path, make=False)) is None or self.find(digest(token)):
            return token
        with suppress(OSError):
            path.unlink()
        return None

    def note_console_url(self, url: str) -> None:
        self._database.put_fact(_CONSOLE_URL, url)

    def console_url(self) -> str | None:
        """Where a console was last started, for links made elsewhere."""
        return self._database.fact(_CONSOLE_URL)


def _new_token() -> str:
    # The prefix lets secret scanners, and people, tell what it is.
    return f"wh_{secrets.token_urlsafe(24)}"


def _kept_token(path: Path, *, make: bool) -> str | None:
    try:
        kept = path.read_text().strip() if path.exists() else ""
        if make and not kept:
            kept = _new_token()
            write_durably(path, f"{kept}\n".encode(), replace=True, private=True)
    except OSError as error:
        raise SetupError(f"cannot keep the first token in {path}: {error.strerror}") from None
    return kept or None
