"""The work on the records that no request asks for. The rest of the console goes on without it."""

import logging
import time

from wattherd.app.drivers import sync_tags
from wattherd.app.erasure import finish_erasures
from wattherd.domain.errors import DatabaseAwayError, InputError, SetupError
from wattherd.domain.time import MINUTE
from wattherd_console.context import ConsoleContext

log = logging.getLogger(__name__)


class RecordKeeper:
    def __init__(self, context: ConsoleContext) -> None:
        self._store = context.store
        self._minute: float | None = None
        self._url: str | None = None
        self.trouble, self._rest_until = "", 0.0
        self._in_order = context.registry.gauge(
            "records_in_order", "1 while the database answers, and no erasure is stuck"
        )

    def keep(self, now: float, url: str | None) -> str | None:
        """Returns the first operator token, if there is one."""
        token, trouble = None, ""
        if (began := time.monotonic()) < self._rest_until:
            return None
        try:
            records = self._store.records
            records.open()  # A writer may have died before it projected, or Redis lost its copy.
            token = records.tokens.first(self._store.settings.servers.state_dir, now)
            if url and url != self._url:
                records.tokens.note_console_url(url)
                self._url = url
            if now // MINUTE != self._minute:
                sync_tags(self._store, now)
                finish_erasures(self._store, now)
                self._minute = now // MINUTE
        except (DatabaseAwayError, InputError, SetupError, OSError) as error:
            if self._url is None and isinstance(error, SetupError):
                raise  # At the start, a wrong database is for the operator to see at once.
            # A database that hangs must not hold up most of the console's steps.
            trouble, self._rest_until = str(error), began + 5 * (time.monotonic() - began)
        if trouble and trouble != self.trouble:
            log.error("the records are not in order", extra={"cause": trouble})
        self.trouble = trouble
        self._in_order.set(not trouble)
        return token
