"""What a strategy drew."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.series import Series


@dataclass(frozen=True, eq=False)
class StrategyLoad:
    """Energy by played session and slot of the case, as entries that may repeat a pair.

    Discharge is negative.
    """

    car: Ints
    slot: Ints
    kwh: Floats
    position_kw: Series | None = None
    """None for a strategy that does not bid."""
    notes: tuple[str, ...] = ()

    @classmethod
    def join(cls, parts: Sequence["StrategyLoad"]) -> "StrategyLoad":
        return cls(
            np.concatenate([part.car for part in parts]),
            np.concatenate([part.slot for part in parts]),
            np.concatenate([part.kwh for part in parts]),
            parts[0].position_kw,
            tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        )
