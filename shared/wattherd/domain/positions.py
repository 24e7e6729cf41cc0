"""Bids, what came of them, and the price of missing a position.

A position is a `Series` in kW: what was bought for each interval, less what was sold.
"""

from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from wattherd.domain.model import Identifier, Instant, Strict
from wattherd.domain.series import Prices, Series
from wattherd.domain.time import HOUR

Unit = Literal["MW", "kWh"]
"""An exchange takes mean power in MW, and a balance party energy in kWh."""
Fallback = Literal["no-forecast", "failed-solve", "missed-gate"]
Amount = Annotated[float, Field(ge=-1e9, le=1e9)]


def kw_per_unit(unit: Unit, seconds: float) -> float:
    return 1000.0 if unit == "MW" else HOUR / seconds


class Interval(Strict):
    start: Instant
    end: Instant

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must be after start")
        return self


class Point(Strict):
    price: float
    volume: float
    """Positive buys."""


class Curve(Interval):
    """One interval's order, from the lowest price allowed to the highest."""

    points: Annotated[tuple[Point, ...], Field(min_length=2)]

    @model_validator(mode="after")
    def _monotone(self) -> Self:
        if any(b.price <= a.price or b.volume > a.volume for a, b in pairwise(self.points)):
            raise ValueError("along a curve the price must rise, and the volume must not")
        return self


class Bid(Strict):
    """A portfolio's order for one delivery day. Sent again, it keeps its id and revision."""

    format: Literal[1] = 1
    id: str
    revision: int = 1
    portfolio: Identifier
    day: date
    unit: Unit
    currency: str
    interpolation: Literal["steps", "linear"]
    """With `steps`, a point's volume holds up to and including its price."""
    fallback: Fallback | None = None
    """Why this is a safe bid and not the optimised one."""
    curves: tuple[Curve, ...]


class Volume(Interval):
    volume: Amount | None
    """None withdraws what was reported before."""
    price: Amount | None = None
    """Per MWh. It is checked against the published price, which settles the volume."""


class Cleared(Strict):
    """What the exchange or the balance party confirms."""

    format: Literal[1] = 1
    unit: Unit
    volumes: Annotated[tuple[Volume, ...], Field(min_length=1, max_length=10_000)]
    unlike_bid: bool = False
    """The volumes are right, however far from the bid."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if any(later.start < earlier.end for earlier, later in pairwise(self.volumes)):
            raise ValueError("intervals must be in order and must not overlap")
        return self

    def position_kw(self) -> Series:
        """NaN where a volume is withdrawn."""
        per_unit = [kw_per_unit(self.unit, v.end - v.start) for v in self.volumes]
        volumes = self._series([v.volume for v in self.volumes])
        return replace(volumes, value=volumes.value * per_unit)

    def prices(self) -> Series:
        """NaN where none is given."""
        return self._series([None if v.volume is None else v.price for v in self.volumes])

    def _series(self, values: list[float | None]) -> Series:
        rows = [(v.start, v.end, value) for v, value in zip(self.volumes, values, strict=True)]
        return Series(*np.array(rows, np.float64).T)


@dataclass(frozen=True)
class ImbalancePrices:
    """Per MWh. Under a single price the two are the same."""

    short: Prices
    """Paid for energy used beyond the position."""
    long: Prices
    """Earned for energy bought and not used."""


PositionSource = Literal["derived", "reported", "priced"]
WarningTopic = Literal["refused", "history"]
