"""Slows down whoever keeps failing to log in, and keeps the log of it short.

A whole site may share one address, so an address is never shut out: every login is checked, and
only refusals are held back.
"""

import asyncio
import logging
import time
from collections import Counter, OrderedDict
from collections.abc import Hashable
from typing import Any, Generic, TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")
FREE_FAILURES = 10
FORGIVE_S = 10
"""One failure is forgiven in this time."""
HOLD_S = 2.0
SUMMARY_S = 60.0
LINES_BEFORE_SUMMARY = 10
MAX_REMEMBERED = 10_000


class Recent(OrderedDict[Hashable, T], Generic[T]):
    """Forgets what was set longest ago, since strangers choose the keys."""

    def __setitem__(self, key: Hashable, value: T) -> None:
        super().__setitem__(key, value)
        self.move_to_end(key)
        if len(self) > MAX_REMEMBERED:
            self.popitem(last=False)


class Throttle:
    """For one event loop. `what` is refused, as the log will say."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._forgiven_at = Recent[float]()
        self._count = 0
        self._unlogged = Recent[int]()

    async def refuse(self, address: str, **facts: str) -> bool:
        """Returns when the refusal may go out. True if it was held back."""
        now, address = time.monotonic(), address[:64]
        self._log({"address": address} | {name: text[:64] for name, text in facts.items()})
        owed_s = max(0.0, self._forgiven_at.get(address, now) - now)
        too_many = owed_s > (FREE_FAILURES - 1) * FORGIVE_S
        self._forgiven_at[address] = now + owed_s + (0 if too_many else FORGIVE_S)
        if too_many:
            await asyncio.sleep(HOLD_S)
        return too_many

    def _log(self, facts: dict[str, str]) -> None:
        self._count += 1
        if self._count == 1:
            asyncio.get_running_loop().call_later(SUMMARY_S, self._summarise)
        if self._count <= LINES_BEFORE_SUMMARY:
            log.info(f"refused a {self._what}", extra=facts)
        else:
            key = tuple(facts.items())
            self._unlogged[key] = self._unlogged.get(key, 0) + 1

    def _summarise(self) -> None:
        if self._unlogged:
            commonest: list[tuple[Any, int]] = Counter(self._unlogged).most_common(5)
            summary = {
                "count": self._count - LINES_BEFORE_SUMMARY,
                "within_s": SUMMARY_S,
                "commonest": [dict(facts, count=count) for facts, count in commonest],
            }
            log.warning(f"refused more {self._what}s", extra=summary)
        self._count = 0
        self._unlogged.clear()
