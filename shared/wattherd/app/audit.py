"""Whoever makes a change. Each use case that changes something takes one, and records it."""

import logging
from dataclasses import dataclass

from wattherd.app.ports import Store
from wattherd.domain.audit import AuditEntry

log = logging.getLogger(__name__)


@dataclass
class Actor:
    """For one command or one request."""

    store: Store
    now: float
    name: str
    role: str
    token_id: str | None = None
    path: str = ""
    """Of the request."""
    has_recorded: bool = False

    def record(self, action: str, body: object = None) -> None:
        """`body` holds no secret. It names a driver only by id or tag, which erasure finds."""
        who = {"by": self.name, "role": self.role, "token_id": self.token_id}
        entry = AuditEntry(at=self.now, action=action, path=self.path, body=body, **who)
        # The log has it even if the store fails now.
        log.info("a change was made", extra=entry.model_dump(exclude={"at", "body"}))
        self.store.records.audit.put([entry])
        self.has_recorded = True
