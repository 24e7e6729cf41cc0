"""The JSON that chargers and services exchange. Unknown keys are ignored, so that it can grow."""

from itertools import pairwise
from math import copysign
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from wattherd.domain.model import ConnectorNumber, Fraction, Identifier, Instant
from wattherd.domain.needs import Request
from wattherd.domain.series import Prices

MAX_CHARGER_MESSAGE_BYTES = 16 * 1024

Register = Annotated[float, Field(ge=0, le=1e12)]
Power = Annotated[float, Field(ge=-1e5, le=1e5)]
Counter = Annotated[int, Field(ge=0, lt=2**53)]
PriceKind = Literal["day-ahead", "short", "long"]


class Payload(BaseModel):
    # A cache of parsed strings would only fill up with ids and times.
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, cache_strings="keys"
    )


class Event(Payload):
    """Something that happened to a session. Resent until its receipt arrives."""

    id: Identifier
    type: Literal["started", "need", "ended"]
    session: Identifier
    """Never reused by this charger."""
    connector: ConnectorNumber = 1
    at: Instant
    meter_kwh: Register | None = None
    """The import register. Without it, the nearest telemetry counts."""
    export_kwh: Register | None = None
    user: Annotated[str, Field(max_length=255)] = ""
    """The driver's tag or account."""
    need: Request | None = None


class Telemetry(Payload):
    """A session's meter reading."""

    session: Identifier
    connector: ConnectorNumber = 1
    at: Instant
    meter_kwh: Register | None
    """The import register; null only if this sample has none."""
    export_kwh: Register | None = None
    power_kw: Power | None = None
    current_a: Annotated[tuple[Power, ...], Field(max_length=3)] | None = None
    """On the charger's own phases, in order."""
    soc: Fraction | None = None
    estimated_kwh: Register | None = None
    """The session's energy so far, where no register shows it. It steers, and is not booked."""


class Status(Payload):
    """A connector's state: sent on each change, and regularly while there is no session."""

    connector: ConnectorNumber = 1
    at: Instant
    state: Literal["idle", "charging", "paused", "suspended", "faulted", "offline"]
    """`paused` is the charger's doing; `suspended` means that the car takes nothing."""
    session: Identifier | None = None
    asleep: bool = False
    """With `suspended`: the car has taken nothing since a pause, so it is not known to be full."""
    car_waiting: bool = False
    """With no session: a car is plugged in, and waits for one to be started."""


class Period(Payload):
    start: Instant
    limit_kw: Power
    """The most that may be drawn. Negative: discharge at this power."""


class Command(Payload):
    """What a connector may draw, replacing every earlier command to it."""

    connector: ConnectorNumber
    session: Identifier | None
    """Whom the schedule is for; null sets only the fallback and the wait."""
    epoch: Counter
    seq: Counter
    expires_at: Instant
    schedule: tuple[Period, ...]
    """The first period applies from receipt, whatever its start."""
    fallback_kw: Power
    """The limit after `expires_at`, and for any other session after `start_wait_s`."""
    start_wait_s: float
    phases: Literal[1, 2, 3]
    """An AC charger offers limit_kw × 1000 ÷ (phases × voltage_v) amperes on this many phases."""
    voltage_v: float


class Ack(Payload):
    """A connector's answer to a command."""

    connector: ConnectorNumber = 1
    epoch: Counter
    seq: Counter
    accepted: bool
    reason: Annotated[str, Field(max_length=255)] = ""
    keeps_fallback: bool = True
    """False if it will draw up to its rating once the schedule ends."""
    waits: bool = True
    """False if a new session starts at the fallback at once."""


class Receipt(Payload):
    """The event with this id is stored."""

    id: Identifier


class MeterReading(Payload):
    """What a building meter shows. Import is positive; any one of the three figures will do."""

    at: Instant | None = None
    """Default: when it arrives."""
    current_a: tuple[Power, Power, Power] | None = None
    """On L1, L2 and L3. Without a sign, `phase_kw` tells which way each flows."""
    phase_kw: tuple[Power, Power, Power] | None = None
    power_kw: Power | None = None

    @model_validator(mode="after")
    def _shows_something(self) -> Self:
        if self.current_a is None and self.phase_kw is None and self.power_kw is None:
            raise ValueError("a reading needs current_a, phase_kw or power_kw")
        return self

    def kw_and_amps(self, voltage_v: float) -> tuple[float, ...]:
        """The total power, then the three currents. A total alone is taken as spread evenly."""
        phase_kw = self.phase_kw
        if self.current_a is None:
            amps = [kw * 1000 / voltage_v for kw in phase_kw or [(self.power_kw or 0.0) / 3] * 3]
        elif phase_kw:
            amps = list(map(copysign, self.current_a, phase_kw))
        else:
            amps = list(self.current_a)
        total_kw = sum(phase_kw) if phase_kw else sum(amps) * voltage_v / 1000
        return total_kw if self.power_kw is None else self.power_kw, *amps


class PricedInterval(Payload):
    start: Instant
    end: Instant
    price: float
    """Per MWh."""


class PriceList(Payload):
    """Published prices for a portfolio."""

    kind: PriceKind = "day-ahead"
    """`short` and `long` are the imbalance prices for using more, or less, than was bought."""
    currency: Annotated[str, Field(max_length=8)] = "EUR"
    prices: Annotated[tuple[PricedInterval, ...], Field(min_length=1, max_length=40_000)]

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        times = [time for interval in self.prices for time in (interval.start, interval.end)]
        if any(p.end <= p.start for p in self.prices) or any(b < a for a, b in pairwise(times)):
            raise ValueError("intervals must be in order, and must not overlap")
        return self

    @classmethod
    def of(cls, prices: Prices, kind: PriceKind = "day-ahead") -> Self:
        rows = zip(prices.start, prices.end, prices.value, strict=True)
        intervals = tuple(PricedInterval(start=s, end=e, price=p) for s, e, p in rows)
        return cls(kind=kind, currency=prices.currency, prices=intervals)

    def to_prices(self) -> Prices:
        start, end, value = np.array([(p.start, p.end, p.price) for p in self.prices]).T
        return Prices(start, end, value, self.currency)


class Announcement(Payload):
    """Something new is in the store; the topic says what."""

    at: Instant


REPLAY_DAYS = 90
"""How long an archived session is remembered, and so how old a message may be."""
SETTLE_DAYS = REPLAY_DAYS + 10
"""How long a day can be settled again, and so how long its position is kept."""
CLOCK_TOLERANCE_S = 60.0
ChargerMessage = Event | Telemetry | Status | Ack
