"""Tells the operator's webhook of each driver whose need will be missed, at least once."""

import hashlib
import hmac
import json
import logging
import threading
from typing import Any

import httpx
from prometheus_client import Counter

from wattherd.app.needs.risk import CAUSES, is_stated
from wattherd.domain.errors import InputError
from wattherd.domain.time import MINUTE, to_iso
from wattherd.storage.redis.connection import STORE_ERRORS
from wattherd_console.context import ConsoleContext
from wattherd_console.live import AreaNow, CarNow

log = logging.getLogger(__name__)

LASTS_S = 2 * MINUTE
"""A risk must last this long, so that a charger's reconnection alarms nobody."""
RETRY_S = 30
_TIMEOUT_S = 5.0
_BATCH = 200


class Webhook:
    def __init__(self, context: ConsoleContext) -> None:
        self._desk, self._url = context, context.settings.console.webhook_url
        self._secret = _read_secret(context)
        self._since: dict[str, float] = {}
        self._told: set[str] = set()
        self._sending: threading.Thread | None = None
        self.failing = False
        self._calls = Counter(
            "wattherd_console_webhook_calls",
            "Calls to the webhook about missed needs",
            ["outcome"],
            registry=context.context.registry,
        )
        for outcome in ("delivered", "failed"):
            self._calls.labels(outcome)

    def tell(self, areas: dict[str, AreaNow], now: float) -> None:
        if self._url is None or (self._sending and self._sending.is_alive()):
            return
        missing = {
            # A driver who asks for something else is told again if that is missed too.
            f"{id}:{car.session.request.checksum}": car
            for state in areas.values()
            for id, car in state.cars.items()
            if car.risk and is_stated(car.need)
        }
        self._since = {key: self._since.get(key, now) for key in missing}
        self._told &= missing.keys()
        due = [k for k in missing if k not in self._told and now - self._since[k] >= LASTS_S]
        self.failing &= bool(due)
        if due:
            bodies = [self._body(key, missing[key], now) for key in due[:_BATCH]]
            self._sending = threading.Thread(
                target=self._send, args=(self._url, bodies), daemon=True
            )
            self._sending.start()

    def wait(self) -> None:
        if self._sending:
            self._sending.join(_TIMEOUT_S)

    def _body(self, key: str, car: CarNow, now: float) -> dict[str, Any]:
        assert car.risk is not None
        session, entry = car.session, self._desk.entry(car.session.id)
        account = self._desk.roster().accounts.get((entry and self._desk.owner_of(entry)) or "")
        return {
            "format": 1,
            "type": "need-missed",
            "id": key,
            "at": to_iso(now),
            "session": session.id,
            "charger": session.charger,
            "connector": session.connector,
            "driver": account and account.model_dump(include={"id", "name", "email"}),
            "energy_kwh": round(car.need.energy_kwh, 2),
            "deadline": to_iso(car.need.deadline),
            "shortfall_kwh": round(car.risk.kwh, 2),
            "cause": car.risk.cause,
            "why": CAUSES.get(car.risk.cause, car.risk.cause),
        }

    def _send(self, url: str, bodies: list[dict[str, Any]]) -> None:
        choices = self._desk.choices
        try:
            with httpx.Client(timeout=_TIMEOUT_S) as client:
                for body in bodies:
                    task = f"told:{body['id']}"
                    if choices.claim(task, RETRY_S):
                        self.failing = not self._post(client, url, json.dumps(body).encode())
                        if self.failing:
                            return
                        choices.finish(task)
                    if choices.is_finished(task):
                        self._told.add(body["id"])
        except STORE_ERRORS:
            return

    def _post(self, client: httpx.Client, url: str, content: bytes) -> bool:
        headers = {"Content-Type": "application/json"}
        if self._secret:
            signature = hmac.new(self._secret, content, hashlib.sha256).hexdigest()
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


def _read_secret(context: ConsoleContext) -> bytes:
    if (path := context.settings.console.webhook_secret_file) is None:
        return b""
    try:
        secret = path.read_bytes().strip()
    except OSError as error:
        raise InputError(error.strerror or "cannot be read", file=path) from None
    if not secret:
        raise InputError("it is empty, so the webhook's calls could not be signed", file=path)
    return secret
