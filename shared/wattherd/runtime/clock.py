"""The clocks that a service may be given. Only this module tells one kind from another."""

import time
from math import inf

from wattherd.domain.pacing import Pacing
from wattherd.domain.settings.servers import ClockSettings
from wattherd.domain.time import Clock

LOCKSTEP = Pacing(
    round_budget_s=inf,
    round_delay_s=0.0,
    fleet_poll_s=0.0,
    announcement_gap_s=0.0,
    planning_budget_s=inf,
    longest_rest_s=0.0,
    silent_after_s=None,
    proofs_per_wait=3,
    in_turns=True,
    simulated_tick_s=None,
    price_repeat_s=inf,
)
"""Nothing is put off and nothing is lost, so results do not depend on the machine's speed."""


class WallClock:
    speed = 1.0
    pacing = Pacing()

    def now(self) -> float:
        return time.time()


class FastClock:
    """Runs ahead at a fixed rate, the same in every process, and waits for nobody."""

    pacing = Pacing(simulated_tick_s=None)

    def __init__(self, start: float, wall_start: float, speed: float) -> None:
        self._start = start
        self._wall_start = wall_start
        self.speed = speed

    def now(self) -> float:
        return self._start + (time.time() - self._wall_start) * self.speed


class SteppedClock:
    """Stands still until it is set."""

    speed = 1.0

    def __init__(self, start: float, pacing: Pacing = LOCKSTEP) -> None:
        self.instant, self.pacing = start, pacing

    def now(self) -> float:
        return self.instant


def make_clock(settings: ClockSettings) -> Clock:
    if settings.kind == "stepped":
        return SteppedClock(settings.start)
    if settings.kind == "fast":
        return FastClock(settings.start, settings.wall_start, settings.speed)
    return WallClock()


def set_clock(clock: Clock, instant: float) -> None:
    """For a clock whose services step in turns."""
    assert isinstance(clock, SteppedClock)
    clock.instant = instant
