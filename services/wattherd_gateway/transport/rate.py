"""Limits how fast a socket is read. TCP then slows the sender down, and no frame is lost."""

import time

BURST_S = 10.0
"""This many seconds' worth of frames may come at once, as after an outage."""
BYTES_PER_FRAME = 4096


class RateLimit:
    def __init__(self, frames_per_s: float) -> None:
        self._rate, self._allowance = frames_per_s, BURST_S * frames_per_s
        self._counted_at = time.monotonic()

    def delay_s(self, size: int) -> float:
        """Count a frame of so many bytes. Returns how long to wait before handling it."""
        now = time.monotonic()
        earned, self._counted_at = (now - self._counted_at) * self._rate, now
        self._allowance = min(BURST_S * self._rate, self._allowance + earned)
        self._allowance -= 1 + size // BYTES_PER_FRAME
        return max(0.0, -self._allowance / self._rate)
