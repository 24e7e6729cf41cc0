"""What we have told a connector, what it has confirmed, and so what it may still draw."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

from wattherd.domain.grid import Charger

KEEP_REPLACED_S = 120.0
"""A replaced command is kept this long, to judge meter readings that arrive late."""

Schedule = tuple[tuple[float, float], ...]
"""(start, kW). The first period applies from receipt."""


@dataclass(frozen=True)
class Sent:
    """A command, and what became of it."""

    epoch: int
    seq: int
    sent_at: float
    session: str | None
    schedule: Schedule
    expires_at: float
    fallback_kw: float
    start_wait_s: float
    phases: int | None = None
    """Set when the schedule uses fewer phases than the charger has."""
    acknowledged: bool = False
    keeps_fallback: bool = True
    waits: bool = True
    replaced_at: float | None = None
    """When we learned that a later command is in force."""

    @property
    def is_unknown(self) -> bool:
        return not self.seq

    @property
    def releases(self) -> bool:
        """Only the command that hands a charger back has no wait."""
        return not (self.is_unknown or self.start_wait_s)

    def periods(self) -> tuple[tuple[float, float, float], ...]:
        """(start, end, kW)"""
        return self._periods

    def kw_at(self, instant: float) -> float:
        for _, end, kw in self._periods:
            if instant < end:
                return kw
        return self.fallback_kw

    def only_raises(self, earlier: "Sent") -> bool:
        """Whether it allows all that `earlier` does. Its acknowledgement then frees nothing."""
        if earlier.is_unknown or (self.session, self.phases) != (earlier.session, earlier.phases):
            return False
        changes = [end for each in (self, earlier) for _, end, _ in each.periods()]
        return self.fallback_kw >= earlier.fallback_kw and all(
            self.kw_at(at) >= earlier.kw_at(at) >= 0
            for at in (self.sent_at, *changes)
            if at >= self.sent_at
        )

    @cached_property
    def _periods(self) -> tuple[tuple[float, float, float], ...]:
        ends = [start for start, _ in self.schedule[1:]] + [self.expires_at]
        return tuple((at, end, kw) for (at, kw), end in zip(self.schedule, ends, strict=False))


UNKNOWN = Sent(0, 0, 0.0, None, (), 0.0, 0.0, 0.0, None, True, keeps_fallback=False, waits=False)
"""Stands for whatever a connector followed before our first command: up to its rating."""


class Block(NamedTuple):
    """The connector may draw `kw` (discharge if negative) from `start` to `end`."""

    start: float
    end: float
    kw: float
    phases: int | None = None


@dataclass(frozen=True)
class ConnectorState:
    """One connector, as the controller knows it."""

    charger: Charger
    sent: tuple[Sent, ...] = (UNKNOWN,)
    session: str | None = None
    session_start: float = -inf
    proof_at: float = -inf
    """The last instant at which we know that `session`, or nobody, was plugged in."""
    overdraw_kw: float = 0.0
    """What it was last seen drawing, if that was more than it may."""
    ignoring_since: float = inf
    stuck_kw: float = 0.0
    """What it has gone on drawing, as if on all its phases, whatever lower limit it was sent."""
    phases_shown: tuple[int, float] = 0, -inf
    """By the last sample, and since when."""
    car_phases: int | None = None
    """Set once the car is seen to use fewer phases than the charger has."""
    car_kw: float | None = None
    """Set once the car is seen to take less than it is offered."""
    sampled_at: float = -inf
    power_kw: float | None = None
    car_min_a: float = 0.0

    @property
    def least_kw(self) -> float:
        """The least above 0 that the present car can use, or that the charger keeps to."""
        charger, phases = self.charger, self.car_phases
        stuck_kw = charger.most_kw(phases) * min(1.0, self.stuck_kw / charger.max_kw)
        return max(charger.least_kw(phases, self.car_min_a), round(stuck_kw, 6))

    @property
    def newest(self) -> Sent:
        return self.sent[-1]

    @cached_property
    def in_force(self) -> list[Sent]:
        """The last acknowledged command and all sent since: it may be following any of them."""
        return [command for command in self.sent if command.replaced_at is None]

    @cached_property
    def at_rating(self) -> bool:
        return self.is_handed_back or not all(c.keeps_fallback for c in self.in_force)

    @property
    def is_handed_back(self) -> bool:
        return self.charger.removal == "handed-back"

    @property
    def place(self) -> tuple[object, ...]:
        """All about the charger that decides what its power loads."""
        return self.charger.node, self.charger.phases, self.charger.wiring, self.charger.voltage_v

    def level_kw(self, now: float, min_age_s: float = 0.0) -> float:
        """What the newest command tells the present session to draw now.

        Targets look only at commands of some age, or a command could set off its own reversal.
        """
        for newest in reversed(self.sent):
            if not min_age_s or newest.sent_at <= now - min_age_s:
                break
        return newest.kw_at(now) if newest.session == self.session else 0.0

    def has_started_since(self, instant: float, now: float) -> bool:
        """Whether the present session is told to charge now, and was not then."""
        then = next((c for c in reversed(self.sent) if c.sent_at <= instant), UNKNOWN)
        was_charging = then.session == self.session and then.kw_at(instant) > 0
        return self.level_kw(now) > 0 and not was_charging

    def out_of_reach(self, now: float, ack_timeout_s: float) -> bool:
        return now - self._waiting_since >= ack_timeout_s

    @cached_property
    def _waiting_since(self) -> float:
        return min((c.sent_at for c in self.in_force if not c.acknowledged), default=inf)

    def resting_block(self, command: Sent) -> Block:
        """From when the fallback may apply under `command`, though we hear nothing more.

        Even a car that we have paused can be swapped, unheard, for one that waits and then takes
        the fallback. So every connector counts at it from its last proof plus the wait.
        """
        kw = command.fallback_kw if command.keeps_fallback else self.charger.max_kw
        if not command.waits:
            return Block(-inf, inf, kw)
        uncommanded = self.session is not None and self.session != command.session
        start = (self.session_start if uncommanded else self.proof_at) + command.start_wait_s
        return Block(start if command.session is None else min(start, command.expires_at), inf, kw)

    def blocks(self, guard_s: float, commands: tuple[Sent, ...] | None = None) -> list[Block]:
        """All that it may draw, widened by the guard time. Its ceiling is the highest of them."""
        blocks = [Block(-inf, inf, self.charger.max_kw)] if self.is_handed_back else []
        for command in self.sent if commands is None else commands:
            until = inf if command.replaced_at is None else command.replaced_at
            for start, end, kw in command.periods():
                if kw and start - guard_s < until:
                    blocks.append(
                        Block(start - guard_s, min(end, until) + guard_s, kw, command.phases)
                    )
            start, _, kw, _ = self.resting_block(command)
            if kw and start - guard_s < until:
                blocks.append(Block(start - guard_s, until + guard_s, kw))
        if self.overdraw_kw and commands is None:
            blocks.append(Block(-inf, inf, self.overdraw_kw))
        return blocks

    def acknowledge(
        self, epoch: int, seq: int, now: float, *, keeps_fallback: bool = True, waits: bool = True
    ) -> "ConnectorState":
        if self.newest.acknowledged:
            return self
        numbers = [(command.epoch, command.seq) for command in self.sent]
        if (epoch, seq) not in numbers[1:]:
            return self
        place = numbers.index((epoch, seq), 1)
        if self.sent[place].acknowledged:
            return self
        earlier = [
            c if c.replaced_at is not None else replace(c, replaced_at=now)
            for c in self.sent[:place]
        ]
        # Later commands are expected to fare the same.
        rest = [
            replace(
                c, keeps_fallback=keeps_fallback, waits=waits, acknowledged=c.acknowledged or n == 0
            )
            for n, c in enumerate(self.sent[place:])
        ]
        return replace(self, sent=(*earlier, *rest))

    def with_command(self, command: Sent, guard_s: float) -> "ConnectorState":
        """Record a command, and drop those that no longer add to the ceiling."""
        now = command.sent_at
        kept: list[Sent] = []
        for old in self.sent:
            if old.replaced_at is not None:
                if now < old.replaced_at + guard_s + KEEP_REPLACED_S:
                    kept.append(old)
            elif old.acknowledged or not any(_covers(other, old, now - guard_s) for other in kept):
                kept.append(old)
        return replace(self, sent=(*kept, command))


def _covers(kept: Sent, old: Sent, before: float) -> bool:
    """Whether `kept` allows all that the expired `old` does, for as long as `old` counts."""
    if kept.replaced_at is not None or max(kept.expires_at, old.expires_at) >= before:
        return False
    if not (kept.keeps_fallback or kept.waits):
        return True
    return (
        (kept.session is not None or old.session is None)
        and kept.fallback_kw >= old.fallback_kw
        and kept.start_wait_s <= old.start_wait_s
    )
