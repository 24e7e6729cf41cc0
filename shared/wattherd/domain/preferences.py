"""What a driver wants, for one session or for all."""

from datetime import time, timedelta
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from wattherd.domain.model import Fraction, Strict
from wattherd.domain.offers import Kind
from wattherd.domain.time import local_day, local_instant

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
MAX_KWH = 2000
AskedKwh = Annotated[float, Field(gt=0, le=MAX_KWH)]


class Terms(Strict):
    """What a driver says of the car and the contract, for a session or for all."""

    battery_kwh: AskedKwh | None = None
    strike_price_per_mwh: Annotated[float, Field(ge=-1e6, le=1e6)] | None = None
    contract: Literal["cpl", "msl", "psc"] | None = None
    last_trip_kwh: Annotated[float, Field(ge=0, le=MAX_KWH)] | None = None
    v2g: bool = False
    reserve_soc: Fraction | None = None


_EVENING = time(17)


class Preferences(Terms):
    """Applied at each plug-in, to whatever the car has not said itself."""

    choice: Kind | None = None
    energy_kwh: AskedKwh | None = None
    leaves_at: time | None = None
    """On the fleet's wall clock, for the choice `departure`."""

    ready_by: dict[Weekday, time] = Field(default_factory=dict)
    """When the car must be ready on each day. It comes before `choice` and `leaves_at`."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.choice == "departure" and self.leaves_at is None and not self.ready_by:
            raise ValueError("the choice `departure` needs leaves_at or ready_by")
        if self.leaves_at is not None and self.leaves_at.tzinfo is not None:
            raise ValueError("leaves_at is a wall-clock time, with no zone")
        if any(clock.tzinfo is not None for clock in self.ready_by.values()):
            raise ValueError("ready_by has wall-clock times, with no zone")
        return self

    def next_departure(self, now: float, timezone: str) -> float | None:
        """The next saved time today or tomorrow.

        On a day with no time the car may leave again, so tomorrow's counts only from the evening.
        """
        today = local_day(now, timezone)
        usual = self.leaves_at if self.choice == "departure" else None
        for day in (today, today + timedelta(days=1)):
            clock = self.ready_by.get(get_args(Weekday)[day.weekday()], usual)
            if clock is not None and (instant := local_instant(day, timezone, clock)) > now:
                return instant
            if clock is None and now < local_instant(today, timezone, _EVENING):
                break
        return None
