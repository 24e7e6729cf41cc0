"""Who changed what."""

from typing import Any

from pydantic import BaseModel

from wattherd.domain.model import Instant


class AuditEntry(BaseModel):
    at: Instant
    by: str
    """The token's name, or the user who ran the command."""
    token_id: str | None = None
    role: str
    action: str
    path: str = ""
    body: Any = None
    """What was asked."""
