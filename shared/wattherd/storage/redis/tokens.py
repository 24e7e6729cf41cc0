"""Who may use the API. The store holds only each token's SHA-256."""

import secrets
from contextlib import suppress
from pathlib import Path

from redis import Redis

from wattherd.domain.errors import SetupError
from wattherd.domain.tokens import Grant, Scope, digest
from wattherd.files.durable import write_durably
from wattherd.storage.redis.keys import fleet_key

_GRANTS = fleet_key("console", "tokens")
_FIRST_MADE = fleet_key("console", "first-token-made")
_CONSOLE_URL = fleet_key("console", "url")
FIRST_TOKEN_FILE = "console-token"


class RedisTokenStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def create(self, scope: Scope, now: float) -> tuple[str, Grant]:
        token, grant = _new_token(), Grant(**scope.model_dump(), created_at=now)
        self._redis.hset(_GRANTS, digest(token), grant.model_dump_json())
        return token, grant

    def find(self, token_digest: str) -> Grant | None:
        text = self._redis.hget(_GRANTS, token_digest)
        return Grant.model_validate_json(text) if text else None

    def all(self) -> list[Grant]:
        """The newest first."""
        return sorted(self._by_digest().values(), key=lambda g: (-g.created_at, g.id))

    def revoke(self, *ids: str) -> int:
        found = [key for key, grant in self._by_digest().items() if grant.id in ids]
        return int(self._redis.hdel(_GRANTS, *found)) if found else 0

    def first(self, folder: Path, now: float) -> str | None:
        """The first operator token, kept in `folder`. None once it has been revoked.

        A store that has lost everything is given it again, so a revoked one's file is deleted.
        """
        path, made = folder / FIRST_TOKEN_FILE, self._redis.exists(_FIRST_MADE)
        if (token := _kept_token(path, make=not made)) is None:
            return None
        if not made:
            grant = Grant(name="first operator", role="operator", created_at=now)
            with self._redis.pipeline() as transaction:
                transaction.hsetnx(_GRANTS, digest(token), grant.model_dump_json())
                transaction.set(_FIRST_MADE, 1).execute()
        if self.find(digest(token)):
            return token
        with suppress(OSError):
            path.unlink()
        return None

    def note_console_url(self, url: str) -> None:
        self._redis.set(_CONSOLE_URL, url)

    def console_url(self) -> str | None:
        """Where a console was last started, for links made elsewhere."""
        url = self._redis.get(_CONSOLE_URL)
        return url.decode() if url else None

    def _by_digest(self) -> dict[bytes, Grant]:
        stored = self._redis.hgetall(_GRANTS)
        return {key: Grant.model_validate_json(text) for key, text in stored.items()}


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
