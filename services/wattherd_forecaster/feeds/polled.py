"""What every feed that asks a server for prices does: its schedule, its limits and its patience."""

import re
import time
from abc import abstractmethod
from datetime import timedelta

import httpx

from wattherd.domain.series import Prices
from wattherd.domain.settings.feeds import PollSettings
from wattherd.domain.time import DAY, HOUR, MINUTE, local_day, local_instant
from wattherd_forecaster.feeds.feed import Feed

TIMEOUT_S = 15
MAX_REPLY_BYTES = 20_000_000
DAYS_A_REQUEST = 30
"""A reply of ENTSO-E holds at most 100 documents, and a zone may have two or three a day."""
SHORTEST_WAIT_S = 5
"""Far below what the servers allow, even if many portfolios ask."""
BAN_S = 10 * MINUTE
"""How long ENTSO-E bans a token that has asked too often. The others ban for less."""
LONGEST_RETRY_S = 15 * MINUTE

Query = dict[str, str | int]


class RequestError(Exception):
    def __init__(self, cause: str, wait_s: float = 0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class PolledFeed(Feed):
    """One period a poll: today and tomorrow when those are due, and else the history."""

    def __init__(self, publisher: str, pace: PollSettings, timezone: str) -> None:
        super().__init__()
        self._publisher, self._pace, self._timezone = publisher, pace, timezone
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
        except RequestError as error:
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
        missed_from = self._last_day_asked or self._midnight(now, -self._pace.history_days)
        upto = start
        while upto > missed_from:
            self._history.append((max(missed_from, self._midnight(upto, -DAYS_A_REQUEST)), upto))
            upto = self._history[-1][0]
        gaps = (prices or Prices.empty()).gaps(start, end)
        self._last_day_asked = start if gaps and gaps[0][0] < tomorrow else tomorrow
        # The auction closes at noon, so tomorrow's prices cannot come before then.
        due_at = now + HOUR if not gaps else gaps[0][0] - DAY / 2
        soonest = now + self._pace.poll_minutes * MINUTE
        self._current_due_at = max(soonest, min(due_at, now + HOUR))
        return prices

    @abstractmethod
    def _ask(self, start: float, end: float) -> Prices | None:
        """The prices of a period, or None if the server has none. Raises `RequestError`."""

    def _get(self, url: str, query: Query, *expected: int) -> tuple[int, bytes]:
        """The status, which is 200 or one of `expected`, and the body."""
        body, deadline, who = bytearray(), time.monotonic() + TIMEOUT_S, self._publisher
        # Plain HTTP is allowed only on this machine, where no proxy should see a token.
        remote = url.lower().startswith("https")
        try:
            with httpx.stream(
                "GET", url, params=query, timeout=TIMEOUT_S, trust_env=remote
            ) as reply:
                for chunk in reply.iter_bytes():
                    body += chunk
                    if len(body) > MAX_REPLY_BYTES or time.monotonic() > deadline:
                        raise RequestError(f"{who}'s reply is too long or too slow")
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            # Only the kind of error is told: its text may hold the URL.
            raise RequestError(f"{who} could not be reached ({type(error).__name__})") from None
        if (status := reply.status_code) not in (200, *expected):
            asked = reply.headers.get("Retry-After", "")
            wait_s = min(int(asked), HOUR) if re.fullmatch(r"[0-9]{1,6}", asked) else 0
            cause = f"{who} answered HTTP {status}" + (": too many requests" * (status == 429))
            raise RequestError(cause, wait_s or BAN_S * (status == 429))
        return status, bytes(body)
