"""What every price feed does."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable

from wattherd.domain.series import Prices

log = logging.getLogger(__name__)


class Feed(ABC):
    """Polled often. It paces itself by `now`, and logs trouble instead of raising."""

    name: str
    portfolio = ""

    def __init__(self) -> None:
        self.failures = 0
        """How many requests have failed or files been refused so far."""
        self._asked_at = self._due_at = float("-inf")
        self._undelivered: Prices | None = None

    def poll(self, now: float) -> Prices | None:
        """New or changed prices, in the portfolio's currency. They are returned once."""
        if self._asked_at <= now < self._due_at:
            return None
        prices, wait_s = self._fetch(now)
        self._asked_at, self._due_at = now, now + wait_s
        return prices

    def deliver(self, now: float, store: Callable[[Prices], object]) -> None:
        """Poll, and hand what came to `store`. If that raises, the next call offers it again."""
        if self._undelivered is None:
            self._undelivered = self.poll(now)
        if self._undelivered is not None:
            store(self._undelivered)
            self._undelivered = None

    @abstractmethod
    def _fetch(self, now: float) -> tuple[Prices | None, float]:
        """What is new, and how many seconds to wait before looking again."""

    def _fail(self, cause: str) -> None:
        self.failures += 1
        about = {"feed": self.name, "portfolio": self.portfolio, "cause": cause}
        log.warning("a price feed failed", extra=about)
