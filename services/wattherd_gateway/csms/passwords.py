"""Checks chargers' passwords, so that wrong ones cannot fill a core or keep right ones waiting."""

import asyncio
import hmac
import secrets
import time
from collections.abc import Awaitable, Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from wattherd.domain.credentials import Access
from wattherd.runtime import throttle
from wattherd.runtime.throttle import Recent

REST_FACTOR = 6
"""So all repeated guesses together get a seventh of a core."""
MAX_REST_S = 5.0
MAX_WAITING = 100


class BusyError(Exception):
    """The password was not checked."""


class Passwords:
    """A chosen password is slow to hash. So verdicts are remembered, and repeats take turns."""

    def __init__(self) -> None:
        # Slow hashes have their own thread, so that they cannot delay the store.
        self._thread = ThreadPoolExecutor(1, "passwords")
        self._secret = secrets.token_bytes(32)
        # Apart, so that guesses push out no right one.
        self._right, self._wrong = Recent[None](), Recent[None]()
        self._unproven = Recent[None]()
        self._turn, self._waiting, self._rest_until = asyncio.Lock(), 0, 0.0

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    async def accepts(self, access: Access, password: bytes, address: str) -> bool:
        if not access.slow_to_check:
            return access.accepts(password)
        # The hash is salted, so it stands for one password of one charger.
        caller = address, access.password_hash
        is_repeat, self._unproven[caller] = caller in self._unproven, None
        if is_repeat:
            # Even a right one, or a guesser could take any slow answer for a refusal.
            await asyncio.sleep(throttle.HOLD_S)
        attempt = caller, hmac.digest(self._secret, password, "sha256")
        check = partial(self._check, attempt, access, password)
        if not self._knows(attempt):
            await (self._in_turn(check) if is_repeat else check())
        if right := attempt in self._right:
            self._unproven.pop(caller, None)
        return right

    def _knows(self, attempt: Hashable) -> bool:
        return attempt in self._right or attempt in self._wrong

    async def _check(self, attempt: Hashable, access: Access, password: bytes) -> None:
        if self._knows(attempt):
            return
        began = time.monotonic()
        if await asyncio.wrap_future(self._thread.submit(access.accepts, password)):
            self._right[attempt] = None
        else:
            self._wrong[attempt], now = None, time.monotonic()
            self._rest_until = now + min(REST_FACTOR * (now - began), MAX_REST_S)

    async def _in_turn(self, check: Callable[[], Awaitable[None]]) -> None:
        if self._waiting >= MAX_WAITING:
            raise BusyError
        self._waiting += 1
        try:
            async with self._turn:
                await asyncio.sleep(self._rest_until - time.monotonic())
                # A charger that runs out of time meanwhile has its verdict at the next try.
                await asyncio.shield(check())
        finally:
            self._waiting -= 1
