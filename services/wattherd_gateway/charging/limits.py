"""What a command allows over time, in steps that a charger can take. Never more than commanded."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from wattherd.domain.settings.ocpp import RateUnit
from wattherd.messaging.payloads import Command

LOOKAHEAD_S = 600.0
"""A shortfall that begins later than this is not yet worth a write."""
RENEW_S = 120.0
EPSILON_KW = 1e-9

Step = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Scale:
    """Converts between kW and the number in a profile."""

    unit: RateUnit
    phases: int
    voltage_v: float
    min_a: float
    whole_amps: bool = False

    @property
    def _watts_per_amp(self) -> float:
        return self.phases * self.voltage_v

    def limit(self, kw: float) -> float:
        """Rounded towards 0, and 0 below the minimum, which a charger would round up to."""
        amps = abs(kw) * 1000 / self._watts_per_amp
        # The added epsilon undoes floating-point error only: 11.04 kW must be 16 A, not 15.9.
        if self.unit == "W":
            size: float = math.floor(abs(kw) * 1000 + 1e-6)
        else:
            size = math.floor(amps + 1e-7) if self.whole_amps else math.floor(amps * 10 + 1e-6) / 10
            amps = size
        if amps < self.min_a - 1e-6 or not size:
            return 0
        return (int(size) if size == int(size) else size) * (1 if kw > 0 else -1)

    def floor_kw(self, kw: float) -> float:
        return self.limit(kw) * (1 if self.unit == "W" else self._watts_per_amp) / 1000


class Default(NamedTuple):
    """What holds for a session with no schedule."""

    kw: float
    wait_s: int


@dataclass(frozen=True, slots=True)
class LimitSchedule:
    steps: tuple[Step, ...]
    """Instants and kW. The first step also holds before its instant."""
    end: float | None
    phases: int

    def holds_at(self, instant: float) -> bool:
        return self.end is None or instant < self.end

    def at(self, instant: float, afterwards_kw: float) -> float:
        if not self.holds_at(instant):
            return afterwards_kw
        return next(
            (kw for start, kw in reversed(self.steps) if start <= instant), self.steps[0][1]
        )

    @property
    def discharges(self) -> bool:
        return any(kw < 0 for _, kw in self.steps)

    def without_discharge(self) -> "LimitSchedule":
        return LimitSchedule(
            _merged((t, max(0.0, kw)) for t, kw in self.steps), self.end, self.phases
        )


def _merged(steps: Iterable[Step]) -> tuple[Step, ...]:
    kept: list[Step] = []
    for start, kw in steps:
        if kept and start <= kept[-1][0]:
            start = kept.pop()[0]
        if not kept or kw != kept[-1][1]:
            kept.append((start, kw))
    return tuple(kept)


def _on_whole_seconds(steps: list[Step], scale: Scale) -> tuple[Step, ...]:
    """A fall comes up to a second early, and a rise up to a second late."""
    exact = _merged((start, scale.floor_kw(kw)) for start, kw in steps)
    edges = {math.floor(start) for start, _ in exact} | {math.ceil(start) for start, _ in exact[1:]}
    whole = LimitSchedule(exact, None, scale.phases)

    def within(second: int) -> list[float]:
        return [whole.at(second, 0.0), *(kw for start, kw in exact if second < start < second + 1)]

    return _merged((second, _least(within(second))) for second in sorted(edges))


def _least(levels: list[float]) -> float:
    return 0.0 if min(levels) < 0 < max(levels) else min(levels, key=abs)


def commanded(
    command: Command, scale: Scale, now: float, fallback_kw: float, *, expires: bool
) -> LimitSchedule:
    """The schedule from now on. If it cannot expire onto a default, it ends in the fallback."""
    later = sorted(command.schedule[1:], key=lambda period: period.start)
    exact = [(now, command.schedule[0].limit_kw)]
    exact += [(max(now, p.start), p.limit_kw) for p in later if p.start < command.expires_at]
    steps = _on_whole_seconds([*exact, (command.expires_at, fallback_kw)], scale)
    if not expires:
        return LimitSchedule(steps, None, command.phases)
    last_start = steps[-1][0]
    falls_early = len(steps) > 1 and last_start == math.floor(command.expires_at)
    end = last_start if falls_early else math.ceil(command.expires_at)
    return LimitSchedule(tuple(step for step in steps if step[0] < end), end, command.phases)


def waiting(scale: Scale, now: float, until: float, then_kw: float) -> LimitSchedule:
    """What a default profile would do, for a charger on which none works."""
    steps = [(now, 0.0), (max(now, until), then_kw)]
    return LimitSchedule(_on_whole_seconds(steps, scale), None, scale.phases)


def shortened(
    timeline: LimitSchedule, max_periods: int | None, afterwards_kw: float
) -> LimitSchedule:
    """The start of a timeline in at most so many steps, and nowhere above it."""
    if max_periods is None or len(timeline.steps) <= max_periods:
        return timeline
    kept, cut = timeline.steps[:max_periods], timeline.steps[max_periods:]
    if timeline.end is not None and all(afterwards_kw <= kw for _, kw in cut):
        return LimitSchedule(kept, cut[0][0], timeline.phases)
    least = _least([kw for _, kw in (kept[-1], *cut)])
    return LimitSchedule(_merged((*kept[:-1], (kept[-1][0], least))), timeline.end, timeline.phases)


def urgency(
    held: LimitSchedule, wanted: LimitSchedule, now: float, afterwards_kw: float, deadband_kw: float
) -> Literal["now", "raise", "later", "never"]:
    """How soon `wanted` must replace what the charger holds."""
    if held.phases != wanted.phases:
        return "now"
    edges = [start for start, _ in (*held.steps, *wanted.steps)] + [held.end, wanted.end]
    short_from = math.inf
    for instant in sorted({max(now, edge) for edge in edges if edge is not None}):
        has_kw, wants_kw = held.at(instant, afterwards_kw), wanted.at(instant, afterwards_kw)
        if has_kw > wants_kw + EPSILON_KW or has_kw < min(0.0, wants_kw) - EPSILON_KW:
            return "now"
        if wants_kw - has_kw > deadband_kw or has_kw == 0 < wants_kw:
            short_from = min(short_from, instant)
    ends_first = held.end is not None and (wanted.end is None or held.end < wanted.end)
    if ends_first and held.end is not None and held.end - now <= RENEW_S:
        return "now"
    if short_from <= now + LOOKAHEAD_S:
        return "raise"
    return "later" if ends_first or short_from < math.inf else "never"
