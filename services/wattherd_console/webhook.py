"""Posts signed alerts to the operator's webhook, off the service's own thread."""

import hmac
import json
import logging
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path

import httpx

from wattherd.app.area.live import LiveSnapshot
from wattherd.app.missed_needs import Alert
from wattherd.domain.errors import InputError
from wattherd.storage.errors import STORE_ERRORS
from wattherd_console.context import ConsoleContext

log = logging.getLogger(__name__)

_TIMEOUT_S = 5.0


class Webhook:
    def __init__(self, context: ConsoleContext) -> None:
        self._missed, self._url = context.missed_needs, context.settings.console.webhook_url
        self._secret = _read_secret(context.settings.console.webhook_secret_file)
        self._sending: threading.Thread | None = None
        self._calls = context.registry.counter(
            "console_webhook_calls", "Calls to the webhook about missed needs", "outcome"
        )
        for outcome in ("delivered", "failed"):
            self._calls.labels(outcome)

    def tell(self, areas: dict[str, LiveSnapshot], now: float) -> None:
        if self._url is None or (self._sending and self._sending.is_alive()):
            return
        cars = (car for state in areas.values() for car in state.cars.values())
        if alerts := self._missed.due(((c.session, c.need, c.risk) for c in cars if c.risk), now):
            self._sending = threading.Thread(
                target=self._send, args=(self._url, alerts), daemon=True
            )
            self._sending.start()

    def wait(self) -> None:
        if self._sending:
            self._sending.join(_TIMEOUT_S)

    def _send(self, url: str, alerts: list[Alert]) -> None:
        with suppress(*STORE_ERRORS), httpx.Client(timeout=_TIMEOUT_S) as client:
            self._missed.deliver(alerts, partial(self._post, client, url))

    def _post(self, client: httpx.Client, url: str, alert: Alert) -> bool:
        content, headers = json.dumps(alert).encode(), {"Content-Type": "application/json"}
        if self._secret:
            signature = hmac.digest(self._secret, content, "sha256").hex()
            headers["X-Wattherd-Signature"] = f"sha256={signature}"
        try:
            with client.stream("POST", url, content=content, headers=headers) as reply:
                cause = None if reply.is_success else f"status {reply.status_code}"
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            cause = type(error).__name__  # Its text may hold the address, which may be a secret.
        self._calls.labels("failed" if cause else "delivered").inc()
        if cause:
            log.warning("the webhook failed; it will be tried again", extra={"cause": cause})
        return cause is None


def _read_secret(path: Path | None) -> bytes:
    if path is None:
        return b""
    try:
        secret = path.read_bytes().strip()
    except OSError as error:
        raise InputError(error.strerror or "cannot be read", file=path) from None
    if not secret:
        raise InputError("it is empty, so the webhook's calls could not be signed", file=path)
    return secret
