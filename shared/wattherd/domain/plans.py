"""An area's plan, in plain arrays, so that following one needs no solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.series import Series
from wattherd.domain.time import Slots

REASONS = {
    "stay": "the stay is too short at the car's power",
    "battery": "the battery has no room for it",
    "contract": "the driver's contract holds it back in peak hours",
    "limit": "a grid limit leaves too little",
    "asleep": "the car has not woken since a pause; wake it, or plug it in again",
}
"""Why a car is short, in words."""
_CLEAR_SHARE = 0.2
"""Of the mean position."""


@dataclass(frozen=True, eq=False)
class AreaPlan:
    area: str
    made_at: float
    slots: Slots
    """The first holds `made_at`."""
    sessions: tuple[str, ...]
    kw: Floats
    """Session × slot, negative for discharge: the power to hold through the slot, from `made_at`
    or the need's earliest start until its deadline."""
    shortfall_kwh: Floats
    reasons: tuple[str, ...]
    """By session: a key of `REASONS`, or empty."""
    total_kw: Floats
    """By slot, the mean over the slot of all the connected cars."""
    expected_kw: Floats
    """The same for the cars that have yet to arrive."""
    engine: str
    solve_seconds: float
    method: str = ""
    notes: tuple[str, ...] = ()
    """What the plan could not honour, or had to assume."""
    tight: bool = False
    """The cars need nearly all the headroom on some phase, so it charges as early as it can."""

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {session: row for row, session in enumerate(self.sessions)}

    def shortage(self, position_kw: Series) -> Series:
        """By slot, from 1 where the load is clearly above the position to −1 where it is below."""
        held_kw = position_kw.mean_on(self.slots)
        clearly_kw = _CLEAR_SHARE * np.nansum(np.abs(held_kw)) / max(np.isfinite(held_kw).sum(), 1)
        beyond_kw = self.total_kw + self.expected_kw - held_kw
        return Series.on(self.slots, np.tanh(beyond_kw / max(clearly_kw, 1e-3)))

    def kw_of(self, session: str) -> Floats | None:
        """By slot; None for a session that the plan does not know."""
        row = self._rows.get(session)
        return None if row is None else self.kw[row]

    def shortfall_of(self, session: str) -> tuple[float, str]:
        """The kWh that a planned session is left short, and why."""
        row = self._rows[session]
        return float(self.shortfall_kwh[row]), self.reasons[row]

    def kw_at(self, session: str, instant: float) -> float | None:
        """None for a session or an instant that the plan does not know."""
        kw, slot = self.kw_of(session), self.slots.index(instant)
        return float(kw[slot]) if kw is not None and 0 <= slot < self.slots.count else None

    def kw_on(self, sessions: Sequence[str], slots: Slots) -> Floats:
        """Session × slot for other sessions and slots, with 0 for what the plan does not know."""
        rows = np.array([self._rows.get(session, -1) for session in sessions], np.int64)
        columns = ((slots.starts - self.slots.start) // self.slots.step_s).astype(np.int64)
        columns[(columns < 0) | (columns >= self.slots.count)] = -1
        padded = np.zeros((len(self.sessions) + 1, self.slots.count + 1))
        padded[:-1, :-1] = self.kw
        return padded[rows][:, columns]
