"""What a grid operator asks of a node: a cap, a shed or a price, for one period or a profile."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from math import inf
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from wattherd.domain.arrays import Floats
from wattherd.domain.errors import InputError
from wattherd.domain.model import Fraction, Identifier, Instant, Strict
from wattherd.domain.series import Series
from wattherd.domain.time import DAY, QUARTER_HOUR, Slots

MAX_PERIODS = 3000
MAX_DAYS = 31
MAX_NOTICE_DAYS = 366

Kind = Literal["cap", "shed", "price"]
State = Literal["scheduled", "active", "ended", "cancelled"]
Method = Literal["stated", "plan", "history"]
Power = Annotated[float, Field(ge=0, le=1e9)]
Price = Annotated[float, Field(ge=-1e8, le=1e8)]
Amount = Annotated[float, Field(ge=0, le=1e8)]

_KINDS: dict[str, Kind] = {
    "limit_kw": "cap",
    "shed_kw": "shed",
    "shed_fraction": "shed",
    "price_per_mwh": "price",
    "surcharge_per_mwh": "price",
}


def _fits_a_url(id: str) -> str:
    if "/" in id or not id.strip("."):
        raise ValueError("an event's id has no slash, and is more than dots")
    return id


class OutdatedRevisionError(InputError):
    """The event is already known in a later form."""


class EventPeriod(Strict):
    """A stretch of time, and the one thing that is asked in it."""

    start: Instant
    end: Instant
    limit_kw: Power | None = None
    """A cap on the node's whole load."""
    shed_kw: Power | None = None
    shed_fraction: Fraction | None = None
    """How far the chargers stay below their baseline."""
    price_per_mwh: Price | None = None
    """In place of the energy price."""
    surcharge_per_mwh: Price | None = None
    """On top of it."""
    baseline_kw: Power | None = None
    """What the chargers would have drawn, where the grid operator states it."""

    @model_validator(mode="after")
    def _asks_one_thing(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be after start")
        if sum(getattr(self, name) is not None for name in _KINDS) != 1:
            raise ValueError(f"give exactly one of {', '.join(_KINDS)}")
        return self

    @property
    def kind(self) -> Kind:
        return next(kind for name, kind in _KINDS.items() if getattr(self, name) is not None)

    def within(self, start: float, end: float) -> "EventPeriod | None":
        start, end = max(start, self.start), min(end, self.end)
        return self.model_copy(update={"start": start, "end": end}) if start < end else None


class GridEvent(Strict):
    """A grid operator's request. Sending the same `id` again revises or cancels it."""

    id: Annotated[Identifier, AfterValidator(_fits_a_url)]
    node: Identifier
    revision: Annotated[int, Field(ge=0, lt=2**53)] | None = None
    """A lower one than we hold is refused. Default: the next."""
    cancelled: bool = False
    periods: Annotated[tuple[EventPeriod, ...], Field(max_length=MAX_PERIODS)] = ()
    priority: Annotated[int, Field(ge=1, lt=2**53)] | None = None
    """1 is the highest, and none the lowest."""
    baseline: Literal["plan", "history"] | None = None
    """Default: the plan at short notice, and otherwise the history."""
    payment_per_mwh: Amount = 0.0
    """For the reduction, up to what was asked."""
    payment_per_hour: Amount = 0.0
    """For the time in which the cap or the shed was kept."""
    fine_per_mwh: Amount = 0.0
    """For charging above it."""
    reference: Annotated[str, Field(max_length=256)] = ""
    """The sender's own name for it."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        periods = sorted(self.periods, key=lambda period: period.start)
        if not (periods or self.cancelled):
            raise ValueError("an event needs periods, unless it is cancelled")
        if any(later.start < earlier.end for earlier, later in pairwise(periods)):
            raise ValueError("its periods overlap; send overlapping requests as separate events")
        if periods and periods[-1].end - periods[0].start > MAX_DAYS * DAY:
            raise ValueError(f"an event spans at most {MAX_DAYS} days")
        if len({period.baseline_kw is None for period in periods}) > 1:
            raise ValueError("give baseline_kw in every period or in none")
        return self


class GridReceipt(Strict):
    """The answer to an event that came by MQTT."""

    id: str | None
    accepted: bool
    revision: int | None = None
    cause: str | None = None


class EventBaseline(Strict):
    """What the chargers under the node would have drawn. It is fixed when the event arrives."""

    method: Method
    start: Instant = 0.0
    kw: tuple[float, ...] = ()
    """By quarter-hour from `start`. Empty where the periods state it."""

    @property
    def series(self) -> Series:
        return Series.on(Slots(self.start, QUARTER_HOUR, len(self.kw)), self.kw)

    def kw_in(self, piece: EventPeriod) -> float:
        """For a period that lies within one quarter-hour."""
        if piece.baseline_kw is not None:
            return piece.baseline_kw
        index = int((piece.start - self.start) // QUARTER_HOUR)
        return self.kw[index] if 0 <= index < len(self.kw) else 0.0


class EventRecord(Strict):
    """An event as we hold it."""

    format: Literal[1] = 1
    area: str
    event: GridEvent
    """Its newest revision."""
    source: str
    received_at: Instant
    changed_at: Instant
    changed_by: str
    """The source of the newest revision."""
    periods: tuple[EventPeriod, ...]
    """What was and is in force: each revision counts from the moment that it arrived."""
    baseline: EventBaseline

    @property
    def start(self) -> float:
        return self.periods[0].start if self.periods else self.changed_at

    @property
    def end(self) -> float:
        return self.periods[-1].end if self.periods else self.changed_at

    @property
    def rank(self) -> tuple[float, float, str]:
        """The lowest goes first: by priority, and then the newest."""
        return self.event.priority or inf, -self.received_at, self.event.id

    def state(self, now: float) -> State:
        if self.event.cancelled:
            return "cancelled"
        return "scheduled" if now < self.start else "active" if now < self.end else "ended"


@dataclass(frozen=True)
class NodePrice:
    """A period of a price event that no other event overrules."""

    node: str
    period: EventPeriod

    def surcharge_per_mwh(self, energy_price: Floats) -> Floats:
        """What it adds to these energy prices."""
        if self.period.price_per_mwh is None:
            return np.full(len(energy_price), self.period.surcharge_per_mwh)
        return np.nan_to_num(self.period.price_per_mwh - energy_price)


def surcharges(
    prices: Iterable[NodePrice], slots: Slots, energy_price: Floats
) -> dict[str, Floats]:
    """By node, what the prices add to the mean price of each slot."""
    added: dict[str, Floats] = {}
    for price in prices:
        if price.period.start < slots.end:
            share = (
                np.diff(np.clip(slots.edges, price.period.start, price.period.end)) / slots.step_s
            )
            own = share * price.surcharge_per_mwh(energy_price)
            added[price.node] = added.get(price.node, 0.0) + own
    return added


def quarter_pieces(period: EventPeriod) -> list[EventPeriod]:
    """The period, cut at each quarter-hour."""
    edges = Slots.covering(period.start, period.end).edges.tolist()
    return [piece for span in pairwise(edges) if (piece := period.within(*span))]


def shed_to_kw(piece: EventPeriod, baseline_kw: float) -> float:
    """What a shed leaves the chargers."""
    left_kw = baseline_kw * (1 - (piece.shed_fraction or 0.0)) - (piece.shed_kw or 0.0)
    return max(left_kw, 0.0)
