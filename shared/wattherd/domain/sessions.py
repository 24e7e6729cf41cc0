"""Finished charging sessions, held by column so that a million of them stay cheap."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from datetime import date, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wattherd.domain.arrays import Bools, Floats, Ints, Texts
from wattherd.domain.time import HOUR, local_instant

DEFAULT_MAX_KW = 7.2
ASSUMED_BATTERY_KWH = 50.0
ASSUMED_TARGET_SOC = 0.9
"""For a car that does not say: Yoon's battery, which leaves at that paper's mean target."""

_TEXT_COLUMNS = ("id", "user", "site", "station", "product")


@dataclass(frozen=True, eq=False)
class Sessions:
    """One row a session. An unknown number is NaN and an unknown text is empty."""

    id: Texts
    arrival: Floats
    departure: Floats
    energy_kwh: Floats
    max_kw: Floats
    user: Texts
    site: Texts
    station: Texts
    product: Texts
    battery_kwh: Floats
    arrival_soc: Floats
    """State of charge at plug-in, from 0 to 1."""
    stated_departure: Floats
    """What the driver said at plug-in, as opposed to what happened."""
    stated_energy_kwh: Floats

    @classmethod
    def of(
        cls, arrival: ArrayLike, departure: ArrayLike, energy_kwh: ArrayLike, **optional: Any
    ) -> "Sessions":
        """Build from columns. A single value stands for a whole column; ids default to 1, 2, …"""
        count = np.size(arrival)
        given = {"arrival": arrival, "departure": departure, "energy_kwh": energy_kwh, **optional}
        if "id" not in given:
            given["id"] = np.arange(1, count + 1).astype(str)
        columns: dict[str, Any] = {}
        for name in {field.name for field in fields(cls)} | given.keys():
            unknown, dtype = ("", object) if name in _TEXT_COLUMNS else (np.nan, np.float64)
            columns[name] = np.broadcast_to(np.asarray(given.get(name, unknown), dtype), count)
        return cls(**columns)

    @classmethod
    def join(cls, parts: Sequence["Sessions"]) -> "Sessions":
        if not parts:
            return cls.of([], [], [])
        return cls(
            **{f.name: np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)}
        )

    def __len__(self) -> int:
        return len(self.arrival)

    def take(self, rows: Bools | Ints | slice) -> "Sessions":
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @property
    def stay_hours(self) -> Floats:
        return (self.departure - self.arrival) / HOUR

    def arriving(self, first: date | None, last: date | None, timezone: str) -> "Sessions":
        """The sessions whose local day of arrival is `first` to `last`, both included."""
        start = -np.inf if first is None else local_instant(first, timezone)
        end = np.inf if last is None else local_instant(last + timedelta(days=1), timezone)
        return self.take((self.arrival >= start) & (self.arrival < end))

    def with_power(self, default_kw: float = DEFAULT_MAX_KW) -> "Sessions":
        """Fill unknown `max_kw` with `default_kw`, or the session's mean power if that is more."""
        shown_kw = np.maximum(default_kw, self.energy_kwh / self.stay_hours)
        return replace(self, max_kw=np.where(np.isnan(self.max_kw), shown_kw, self.max_kw))
