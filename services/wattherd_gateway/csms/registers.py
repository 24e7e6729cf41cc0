"""Decides which register readings to believe."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from wattherd.domain.time import HOUR
from wattherd.domain.transactions import Register

Finding = Literal["register_held", "register_reset"]

HEADROOM = 1.25
SLACK_S = 120.0
CLOCK_SLACK_S = HOUR
"""A rise that later readings confirm is real if a clock this wrong would explain it."""
JITTER_KWH = 0.002
COARSEST_KWH = 0.1


def believe(
    register: Register, raw_kwh: float, at: float, rating_kw: float, *, final: bool = False
) -> tuple[float | None, Finding | None]:
    """The reading to pass on, if any. Passed readings never fall, and never leap."""

    def follows(kwh: float, then: float, before_kwh: float, slack_s: float = SLACK_S) -> bool:
        most_kwh = HEADROOM * rating_kw * (max(0.0, at - then) + slack_s) / HOUR + COARSEST_KWH
        return -JITTER_KWH <= kwh - before_kwh <= most_kwh

    if register.raw_kwh is None:
        register.first_kwh = register.raw_kwh = raw_kwh
    raw_kwh = _on_one_counter(register, raw_kwh, at, follows, final=final)
    finding: Finding | None = None
    if not follows(raw_kwh, register.at, register.raw_kwh):
        held = register.held
        # A register that stays at 0 is a meter that is not answering, and may yet come back.
        rising = held is not None and raw_kwh > held[1] and follows(raw_kwh, *held)
        mistimed = follows(raw_kwh, register.at, register.raw_kwh, CLOCK_SLACK_S)
        if not ((rising or final) and mistimed):
            if held is None or not rising:
                register.held = at, raw_kwh
                return None, None if held and held[1] == raw_kwh else "register_held"
            register.offset_kwh += register.raw_kwh - held[1]
            register.raw_kwh, finding = held[1], "register_reset"
    register.raw_kwh = max(raw_kwh, register.raw_kwh)
    register.at, register.held = max(at, register.at), None
    return register.believed_kwh, finding


def _on_one_counter(
    register: Register, raw_kwh: float, at: float, follows: Callable[..., bool], *, final: bool
) -> float:
    """A session's start and stop may be read off one counter, and its samples off another."""
    before_kwh, first_kwh = register.raw_kwh or 0.0, register.first_kwh or 0.0
    as_it_is = follows(raw_kwh, register.at, before_kwh, CLOCK_SLACK_S if final else SLACK_S)
    if register.offset_kwh:
        believed = before_kwh + register.offset_kwh
        # Where the stop could be on either counter, it is on the one that has risen less.
        returns = final and follows(raw_kwh, register.at, believed, CLOCK_SLACK_S)
        is_nearer = register.offset_kwh > 0 or not as_it_is
        return raw_kwh - register.offset_kwh if returns and is_nearer else raw_kwh
    if as_it_is and (final or not register.counts_from_0):
        if at > register.at:
            register.counts_from_0 = bool(register.counts_from_0)
        return raw_kwh
    # After a lifetime count, a 0 is a glitch, and what follows it a reset.
    may_be = register.counts_from_0 is not False or (raw_kwh > 0 and register.held is None)
    if may_be and follows(raw_kwh + first_kwh, register.at, before_kwh):
        register.counts_from_0 = True if raw_kwh else register.counts_from_0
        return raw_kwh + first_kwh
    return raw_kwh


@dataclass(slots=True)
class CrossCheck:
    """Compares a session's register with its power, and stands in for power that is not sent."""

    _last: tuple[float, float, float | None] | None = None
    _gained_kwh: float = 0.0
    _integrated_kwh: float = 0.0
    mean_kw: float | None = None
    """Between the last two readings."""

    def add(self, at: float, net_kwh: float, power_kw: float | None) -> bool:
        """True if register and power differ by more than any meter errs."""
        last = self._last
        if last is not None and at - last[0] < 1:
            return False
        self._last = at, net_kwh, power_kw
        if last is None:
            return False
        hours = (at - last[0]) / HOUR
        self.mean_kw = (net_kwh - last[1]) / hours
        # Only steady stretches count: between two different samples the power is unknown.
        if power_kw and last[2] and 0.8 < power_kw / last[2] < 1.25:
            self._gained_kwh += abs(net_kwh - last[1])
            self._integrated_kwh += abs(power_kw) * hours
        low, high = sorted((self._gained_kwh, self._integrated_kwh))
        if high < 1.0:
            return False
        self._gained_kwh = self._integrated_kwh = 0.0
        return low < high / 20
