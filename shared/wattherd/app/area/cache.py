"""A cache whose lifetime follows from what the value costs."""

import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")
_CHEAP_S = 0.03
_REST_FACTOR = 9


class CostAwareCache(Generic[T]):
    """A value that is worked out anew for each reader, unless that is costly.

    A costly one is kept for nine times as long as it took, up to a bound, so that more open pages
    cost little more. A small fleet is therefore always current.
    """

    def __init__(self, compute: Callable[[], T], longest_s: float = 10.0) -> None:
        self._compute, self._longest_s = compute, longest_s
        self.lock = threading.RLock()
        self._good_until = 0.0

    def get(self, *, fresh: bool = False) -> T:
        with self.lock:
            if fresh or time.monotonic() >= self._good_until:
                started = time.thread_time()
                self._value = self._compute()
                took_s = time.thread_time() - started
                rest_s = min(took_s * _REST_FACTOR, self._longest_s) if took_s > _CHEAP_S else 0.0
                self._good_until = time.monotonic() + rest_s
            return self._value

    def expire(self) -> None:
        self._good_until = 0.0
