"""Base load from a building meter: what it shows, less our own chargers.

Chargers report less often than the meter, so after a command their draw is known only within
bounds. The estimate moves no further than those bounds force it to. Otherwise each raise would
look like a step in the building's load, and be taken back.

A fall may be a car that has stopped unheard. So it counts only once every charger that is thought
to be drawing has reported since.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np

from wattherd.control.connector_state import ConnectorState
from wattherd.control.limits import EXPORT, MeteredBase, loading
from wattherd.domain.arrays import Floats
from wattherd.domain.settings.meters import Meter

RAMP_S = 30.0
TRUST_SAMPLES_S = 120.0
"""An older sample is no proof that the car still draws."""
HOLD_PEAKS_S = 30.0
"""A fall in the load counts only after this, so that a cycling load causes no commands."""


def drawn_between(state: ConnectorState, at: float, guard_s: float) -> tuple[Floats, Floats]:
    """The least and the most that a connector is drawing, in kW and on L1, L2 and L3."""
    charger = state.charger
    per_kw = loading(charger, state.car_phases)[:EXPORT]
    allowed = [b.kw for b in state.blocks(guard_s) if b.start <= at <= b.end]
    most_kw, least_kw = max([0.0, *allowed]), min([0.0, *allowed])
    if state.session is None or state.power_kw is None:
        high_kw = 0.0 if state.session is None else most_kw
        return least_kw * per_kw, high_kw * per_kw
    level_kw = max(state.level_kw(at), state.overdraw_kw)
    changed_at = max((start for start, _, _ in state.newest.periods() if start <= at), default=at)
    settled = state.newest.acknowledged and state.sampled_at >= changed_at + RAMP_S
    told_kw = min([level_kw, *_told_since_sample(state, at)])
    if at - state.sampled_at > TRUST_SAMPLES_S:
        told_kw = min(told_kw, 0.0)
    # Until fewer phases are proven, its limit is for all, and its power on those that it shows.
    phases = state.phases_shown[0] or state.car_phases or charger.phases
    measured = state.power_kw * loading(charger, phases)[:EXPORT]
    low = np.minimum(told_kw * per_kw, measured)
    if charger.wiring is None and phases < 3 and low[0] > 0:
        low[1:] = 0.0  # It may be on any phase, so no phase surely carries it.
    return low, measured if settled else max(most_kw, min(state.power_kw, 0.0)) * per_kw


def _told_since_sample(state: ConnectorState, at: float) -> list[float]:
    """Every level that it may have followed between its last sample and `at`."""
    since = min(state.sampled_at, at)
    return [
        state.overdraw_kw or kw
        for command in state.sent
        if command.replaced_at is None or command.replaced_at > since
        for start, end, kw in command.periods()
        if start <= at and end > since
    ]


class BaseLoad:
    """One meter's running estimate, in kW and on L1, L2 and L3."""

    def __init__(self, meter: Meter, voltage_v: float) -> None:
        self.meter = meter
        self.read_at = -np.inf
        self.estimate: Floats | None = None
        self._recent: deque[tuple[float, Floats]] = deque()
        self._margin = meter.margin_a * np.array([3 * voltage_v / 1000, 1, 1, 1])

    def hear(
        self, at: float, shown: Floats, states: Iterable[ConnectorState], guard_s: float
    ) -> None:
        """`states` are those below the meter's node."""
        highest, lowest, unproven_from = shown.copy(), shown.copy(), at - HOLD_PEAKS_S
        for state in states if self.meter.includes_chargers else ():
            if state.session is not None:
                least, most = drawn_between(state, at, guard_s)
                highest -= least
                lowest -= most
                if least[0] > 0:
                    unproven_from = min(unproven_from, state.sampled_at)
        if self.estimate is None or self.is_stale(at):
            self.estimate = highest
        else:
            self.estimate = np.minimum(np.maximum(self._peak(), lowest), highest)
        self.read_at = at
        self._recent.append((at, self.estimate))
        while self._recent[0][0] < unproven_from:
            self._recent.popleft()

    def _peak(self) -> Floats:
        peak: Floats = np.max([base for _, base in self._recent], axis=0)
        return peak

    def is_stale(self, now: float) -> bool:
        return now - self.read_at > self.meter.stale_after_s

    def to_count(self, now: float, lend_s: float) -> MeteredBase | None:
        """What the limits should count now; None if the meter is silent."""
        if self.is_stale(now):
            return None
        kw, *amps = (self._peak() + self._margin).tolist()
        return MeteredBase(kw, (amps[0], amps[1], amps[2]), self.read_at + lend_s)
