"""Who may use the API, and for what."""

import hashlib
import secrets
from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

from wattherd.domain.model import ConnectorNumber, Identifier, Instant

Role = Literal["operator", "read-only", "driver"]
FIRST_TOKEN_FILE = "console-token"


class Scope(BaseModel):
    """What a token opens. A driver's opens one account or one connector."""

    name: Identifier
    """Who holds it, as the audit trail will say."""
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


def digest(token: str) -> str:
    # 192 random bits need no salt and no stretching.
    return hashlib.sha256(token.encode()).hexdigest()


def page_link(base_url: str, role: Role, token: str) -> str:
    """The token is in the fragment, which browsers send to no server, proxy or log."""
    return f"{base_url.rstrip('/')}/{'driver' if role == 'driver' else ''}#{token}"
