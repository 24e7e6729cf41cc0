"""Backs off from a charger that keeps refusing profiles."""

import math
from dataclasses import dataclass

FIRST_PAUSE_S = 120.0
LONGEST_PAUSE_S = 1800.0
_FOR_GOOD = ("NotImplemented", "NotSupported")


def is_for_good(reason: str) -> bool:
    """It has no smart charging, so another unit or level would not help."""
    return reason.startswith(_FOR_GOOD)


@dataclass(slots=True)
class Backoff:
    """One refusal may be chance. Each further one doubles the pause."""

    session: str = ""
    reason: str = ""
    count: int = 0
    until: float = -math.inf

    def refused(self, reason: str, now: float) -> None:
        self.reason, self.count = reason, min(self.count + 1, 20)
        if is_for_good(reason):
            self.until = now + LONGEST_PAUSE_S
        elif self.count > 1:
            self.until = now + min(FIRST_PAUSE_S * 2 ** (self.count - 2), LONGEST_PAUSE_S)
