"""Who may use the API. The store holds only each token's SHA-256."""

import hashlib
import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator
from redis import Redis

from wattherd.domain.drivers import Roster
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.model import Identifier, Instant
from wattherd.runtime.messages import ConnectorNumber
from wattherd.runtime.store.connection import fleet_key
from wattherd.runtime.store.fleet import Fleet

_GRANTS = fleet_key("console", "tokens")
_FIRST_MADE = fleet_key("console", "first-token-made")
_CONSOLE_URL = fleet_key("console", "url")
FIRST_TOKEN_FILE = "console-token"

Role = Literal["operator", "read-only", "driver"]


class Scope(BaseModel):
    """What a token opens. A driver's opens one account or one connector."""

    name: Identifier
    """Who holds it, as the record of changes will say."""
    role: Role
    driver: Identifier | None = None
    charger: Identifier | None = None
    connector: ConnectorNumber | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        opens = (self.driver is not None) + (self.charger is not None)
        if opens != (self.role == "driver"):
            raise ValueError(
                "a driver's token names one driver or one charger; no other token does"
            )
        if self.charger is None and self.connector is not None:
            raise ValueError("a connector needs its charger")
        if self.charger is not None:
            self.connector = self.connector or 1
        return self


class Grant(Scope):
    id: str = Field(default_factory=lambda: secrets.token_hex(6))
    created_at: Instant
    salt: str = Field(default_factory=lambda: secrets.token_hex(16), repr=False)
    """A secret that the holder never sees, to sign what this token is handed."""


def check_scope(scope: Scope, fleet: Fleet, roster: Roster) -> None:
    """Raises `InputError` if what it opens does not exist."""
    if scope.driver is not None:
        account = roster.accounts.get(scope.driver)
        if account is None or account.erased:
            raise InputError(f"there is no driver {scope.driver!r}")
    if scope.charger is not None:
        if (area := fleet.area_of.get(scope.charger)) is None:
            raise InputError(f"there is no charger {scope.charger!r}")
        if (scope.connector or 1) > area.chargers[scope.charger].connectors:
            raise InputError(f"charger {scope.charger!r} has no connector {scope.connector}")


def digest(token: str) -> str:
    # 192 random bits need no salt and no stretching.
    return hashlib.sha256(token.encode()).hexdigest()


def page_link(base_url: str, role: Role, token: str) -> str:
    """The token is in the fragment, which browsers send to no server, proxy or log."""
    return f"{base_url.rstrip('/')}/{'driver' if role == 'driver' else ''}#{token}"


class TokenStore:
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
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(f"{kept}\n")
    except OSError as error:
        raise SetupError(f"cannot keep the first token in {path}: {error.strerror}") from None
    return kept or None
