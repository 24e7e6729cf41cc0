"""A user's own data, in the shapes that the studies ask for."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, to_wall
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.days import DayTable, hourly
from wattherd.studies.result import Provenance


@dataclass(frozen=True, eq=False)
class UserData:
    """Whatever is None comes from the paper, or is synthetic."""

    sessions: Sessions | None = None
    prices: Prices | None = None
    """Cut to the period of interest."""
    base_load_kw: Series | None = None
    timezone: str = "UTC"

    @property
    def is_empty(self) -> bool:
        return self.sessions is None and self.prices is None and self.base_load_kw is None

    def currency(self, otherwise: str) -> str:
        return otherwise if self.prices is None else self.prices.currency

    def sessions_source(self, use: str) -> Provenance:
        assert self.sessions is not None
        days = day_count(self.sessions, self.timezone)
        read = f"{len(self.sessions):,} sessions of {days:,} days, with hours in {self.timezone}."
        return Provenance("Cars", "yours", f"{read} {use}")


def wall_days(instants: Floats, timezone: str) -> Ints:
    return (to_wall(instants, timezone) // DAY).astype(np.int64)


def day_count(sessions: Sessions, timezone: str) -> int:
    return int(np.ptp(wall_days(sessions.arrival, timezone))) + 1


def by_day_and_hour(series: Series, timezone: str, what: str) -> tuple[list[date], Floats]:
    """The days that have values, and each one's 24 hours on the wall clock."""
    if len(series):
        first, last = wall_days(np.array([series.start[0], series.end[-1] - 1]), timezone).tolist()
        table = DayTable.of(series, Calendar(timezone), last, last - first + 1)
        if table.known.any():
            days = table.days[table.known].astype("datetime64[D]").tolist()
            return days, hourly(table.values[table.known])
    raise InputError(f"the {what} cover no whole day of the chosen period")
