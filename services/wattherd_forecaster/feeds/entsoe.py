"""Fetches day-ahead prices from the ENTSO-E Transparency Platform's API."""

import logging
import os
import re
import time
from datetime import timedelta
from urllib.parse import quote

import httpx

from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices
from wattherd.domain.settings.feeds import EntsoeSettings
from wattherd.domain.time import DAY, HOUR, MINUTE, local_day, local_instant, to_datetime
from wattherd.files.a44 import NoPricesError, read_a44
from wattherd.files.prices import join_prices
from wattherd.files.reading import ReadOptions
from wattherd.files.source import unpack
from wattherd.files.zones import eic_code
from wattherd_forecaster.feeds.feed import Feed

TOKEN_VARIABLE = "WATTHERD_ENTSOE_TOKEN"

TIMEOUT_S = 15
MAX_REPLY_BYTES = 20_000_000
DAYS_A_REQUEST = 30
"""A reply holds at most 100 documents, and a zone may have two or three a day."""
SHORTEST_WAIT_S = 5
"""Far below the platform's 400 requests a minute, even if many portfolios share a token."""
BAN_S = 10 * MINUTE
"""How long the platform bans a token that has asked too often."""
LONGEST_RETRY_S = 15 * MINUTE


class _HideTokens(logging.Filter):
    """httpx logs each URL, and the platform wants the token in it."""

    def filter(self, record: logging.LogRecord) -> bool:
        if "securityToken=" in (text := record.getMessage()):
            record.msg, record.args = re.sub(r"(securityToken=)[^&\s]+", r"\1***", text), ()
        return True


logging.getLogger("httpx").addFilter(_HideTokens())


class _RequestError(Exception):
    def __init__(self, cause: str, wait_s: float = 0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class EntsoeFeed(Feed):
    """One request a poll: today and tomorrow when those are due, and else the history."""

    name = "entsoe"

    def __init__(self, settings: EntsoeSettings, zone: str, timezone: str, currency: str) -> None:
        super().__init__()
        eic = eic_code(zone)
        if eic is None:
            raise InputError(f"price_zone {zone!r} is not a zone that we know; give its EIC code")
        self._settings, self._eic, self._timezone = settings, eic, timezone
        self._options = ReadOptions(price_zone=eic, currency=currency)
        self._current_due_at = float("-inf")
        self._last_day_asked: float | None = None
        self._history: list[tuple[float, float]] = []
        self._failures_in_a_row = 0

    def _fetch(self, now: float) -> tuple[Prices | None, float]:
        try:
            if now >= self._current_due_at or not self._history:
                prices = self._fetch_current(now)
            else:
                # A stretch that fails goes to the back, so that it cannot hold up the others.
                self._history.append(self._history.pop(0))
                prices = self._ask(*self._history[-1])
                self._history.pop()
        except _RequestError as error:
            self._fail(str(error))
            backoff_s = min(30 * 2 ** min(self._failures_in_a_row, 10), LONGEST_RETRY_S)
            self._failures_in_a_row += 1
            # Trouble with the history must not delay the prices that are due.
            backoff_s = min(backoff_s, self._until_due(now) or backoff_s)
            return None, max(SHORTEST_WAIT_S, error.wait_s, backoff_s)
        self._failures_in_a_row = 0
        return prices, max(SHORTEST_WAIT_S, 0 if self._history else self._until_due(now))

    def _until_due(self, now: float) -> float:
        return max(0.0, self._current_due_at - now)

    def _midnight(self, now: float, days: int) -> float:
        return local_instant(local_day(now, self._timezone) + timedelta(days), self._timezone)

    def _fetch_current(self, now: float) -> Prices | None:
        start, tomorrow, end = (self._midnight(now, days) for days in (0, 1, 2))
        prices = self._ask(start, end)
        missed_from = self._last_day_asked or self._midnight(now, -self._settings.history_days)
        upto = start
        while upto > missed_from:
            self._history.append((max(missed_from, self._midnight(upto, -DAYS_A_REQUEST)), upto))
            upto = self._history[-1][0]
        gaps = (prices or Prices.empty()).gaps(start, end)
        self._last_day_asked = start if gaps and gaps[0][0] < tomorrow else tomorrow
        # The auction closes at noon, so tomorrow's prices cannot come before then.
        due_at = now + HOUR if not gaps else gaps[0][0] - DAY / 2
        soonest = now + self._settings.poll_minutes * MINUTE
        self._current_due_at = max(soonest, min(due_at, now + HOUR))
        return prices

    def _ask(self, start: float, end: float) -> Prices | None:
        """The prices of a period, or None if the platform has none."""
        token = self._token()
        reply, body = self._get(token, start, end)
        status = reply.status_code
        if status in (401, 403):
            raise _RequestError(f"ENTSO-E refused the token (HTTP {status})", LONGEST_RETRY_S)
        if status not in (200, 400, 404):
            asked = reply.headers.get("Retry-After", "")
            wait_s = min(int(asked), HOUR) if re.fullmatch(r"[0-9]{1,6}", asked) else 0
            cause = f"ENTSO-E answered HTTP {status}" + (": too many requests" * (status == 429))
            raise _RequestError(cause, wait_s or BAN_S * (status == 429))
        try:
            # A refusal may quote the request.
            body = body.replace(token.encode(), b"***").replace(quote(token).encode(), b"***")
            pieces = [read_a44(source, self._options) for source in unpack("ENTSO-E's reply", body)]
            return join_prices(pieces, self._options).data
        except NoPricesError:
            return None
        except InputError as error:
            raise _RequestError(f"HTTP {status}, {error}") from None

    def _get(self, token: str, start: float, end: float) -> tuple[httpx.Response, bytes]:
        query = {
            "documentType": "A44",
            "contract_MarketAgreement.type": "A01",
            "in_Domain": self._eic,
            "out_Domain": self._eic,
            "periodStart": f"{to_datetime(start):%Y%m%d%H%M}",
            "periodEnd": f"{to_datetime(end):%Y%m%d%H%M}",
            "securityToken": token,
        }
        url, body, deadline = self._settings.url, bytearray(), time.monotonic() + TIMEOUT_S
        # Plain HTTP is allowed only on this machine, where no proxy should see the token.
        remote = url.lower().startswith("https")
        try:
            with httpx.stream(
                "GET", url, params=query, timeout=TIMEOUT_S, trust_env=remote
            ) as reply:
                for chunk in reply.iter_bytes():
                    body += chunk
                    if len(body) > MAX_REPLY_BYTES or time.monotonic() > deadline:
                        raise _RequestError("ENTSO-E's reply is too long or too slow")
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            # Only the kind of error is told: its text may hold the URL.
            raise _RequestError(f"ENTSO-E could not be reached ({type(error).__name__})") from None
        return reply, bytes(body)

    def _token(self) -> str:
        given, path = self._settings.token, self._settings.token_file
        token = given.get_secret_value() if given else os.environ.get(TOKEN_VARIABLE, "")
        if path is not None:
            try:
                token = path.read_text(encoding="utf-8-sig", errors="replace")
            except OSError as error:
                raise _RequestError(f"{path}: {error.strerror}") from None
        if not token.strip():
            raise _RequestError(f"there is no token; set token, token_file or {TOKEN_VARIABLE}")
        return token.strip()
