"""The clocks that a service may be given."""

import time

from wattherd.domain.settings.servers import ClockSettings
from wattherd.domain.time import Clock


class WallClock:
    speed = 1.0

    def now(self) -> float:
        return time.time()


class FastClock:
    """Runs ahead at a fixed rate, the same in every process, and waits for nobody."""

    def __init__(self, start: float, wall_start: float, speed: float) -> None:
        self._start = start
        self._wall_start = wall_start
        self.speed = speed

    def now(self) -> float:
        return self._start + (time.time() - self._wall_start) * self.speed


class SteppedClock:
    """Stands still until it is set."""

    speed = 1.0

    def __init__(self, start: float) -> None:
        self.instant = start

    def now(self) -> float:
        return self.instant


def make_clock(settings: ClockSettings) -> Clock:
    if settings.kind == "stepped":
        return SteppedClock(settings.start)
    if settings.kind == "fast":
        return FastClock(settings.start, settings.wall_start, settings.speed)
    return WallClock()
