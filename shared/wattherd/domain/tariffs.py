"""What a site pays for its energy: one statement that plans and the ledger both go by."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from wattherd.domain.arrays import Bools, Floats
from wattherd.domain.model import Instant, NonNegative, Strict
from wattherd.domain.time import DAY, HOUR, local_instant, to_wall

Hour = Annotated[float, Field(ge=0, le=24, multiple_of=0.25)]
TariffKind = Literal["spot", "single", "bi-hourly", "tri-hourly", "critical-peak", "real-time"]

_WEEKDAY_OF_1970 = 3
_REAL_TIME_FACTOR = 4.0
"""Guzmán takes the spot price as a quarter of the retail price."""


class Hours(Strict):
    """Part of each local day. From 22 to 6 runs through midnight."""

    from_hour: Hour = 0.0
    """The local hour at which it starts."""
    to_hour: Hour = 24.0
    """The hour at which it ends. From 22 to 6 runs through midnight."""
    days: Literal["all", "weekdays", "weekends"] = "all"
    """The days on which it applies."""

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.from_hour == self.to_hour:
            raise ValueError("from_hour and to_hour are the same; a whole day is 0 to 24")
        return self

    def holds(self, wall_clock: Floats) -> Bools:
        hour = wall_clock % DAY / HOUR
        after, before = hour >= self.from_hour, hour < self.to_hour
        inside = after & before if self.from_hour < self.to_hour else after | before
        if self.days == "all":
            return inside
        weekend = (wall_clock // DAY + _WEEKDAY_OF_1970) % 7 >= 5
        return np.asarray(inside & (weekend == (self.days == "weekends")))


class Rate(Hours):
    price_per_mwh: float
    """The price in these hours."""


def within(hours: Sequence[Hours], instants: Floats, timezone: str) -> Bools:
    wall_clock = to_wall(instants, timezone)
    inside = np.zeros(len(instants), bool)
    for part in hours:
        inside |= part.holds(wall_clock)
    return inside


def rates_at(rates: Sequence[Rate], instants: Floats, timezone: str) -> Floats:
    """The price at each instant: a later rate overrides an earlier one, and none means 0."""
    price = np.zeros(len(instants))
    if rates:
        wall_clock = to_wall(instants, timezone)
        for rate in rates:
            price[rate.holds(wall_clock)] = rate.price_per_mwh
    return price


class CriticalPeak(Strict):
    """An announced event, and the price while it lasts."""

    start: Instant
    """When the event starts."""
    end: Instant
    """When it ends."""
    price_per_mwh: float = 750.0
    """The price while it lasts."""

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if self.end <= self.start:
            raise ValueError("a critical peak must end after it starts")
        return self


# Guzmán's Table I, as (from, to, price). Its period h is the hour that ends at h:00.
_BI_HOURLY = ((0, 24, 99), (7, 22, 185))
_PRESETS = {
    "single": ((0, 24, 145),),
    "bi-hourly": _BI_HOURLY,
    "tri-hourly": ((0, 24, 96), (7, 22, 156), (8, 11, 272), (17, 21, 272)),
    "critical-peak": _BI_HOURLY,
}


class Tariff(Strict):
    """One `[[portfolios.tariffs]]` table: what is paid from a local day on. All is before VAT."""

    since: date = date(1970, 1, 1)
    """The first local day."""
    kind: TariffKind = "spot"
    """`spot` and `real-time` follow the day-ahead price, and the others are fixed."""
    spot_factor: Annotated[float, Field(gt=0, le=100)] | None = None
    """Multiplies the day-ahead price. Default: 1, or 4 for `real-time`."""
    rates: tuple[Rate, ...] = ()
    """A fixed kind's energy prices, which must cover the week. Default: Guzmán's Table I."""
    events: tuple[CriticalPeak, ...] = ()
    """The announced peaks of `critical-peak`."""
    markup_per_mwh: float = 0.0
    """The supplier's markup on import."""
    grid_fees: tuple[Rate, ...] = ()
    """The grid's rates on import. A later one overrides an earlier one."""
    tax_per_mwh: float = 0.0
    """The tax on import."""
    export_per_mwh: float | None = None
    """What export earns. Default: the energy price, without markup, fees, tax or VAT."""
    peak_per_kw_month: NonNegative = 0.0
    """On each area's highest interval of a calendar month."""
    peak_on: Literal["charging", "whole-load"] = "charging"
    """With `whole-load`, the chargers pay for what they add to the base load's own peak."""
    vat: NonNegative = 0.0
    """A fraction: 0.25 for 25%."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.vat >= 1:
            raise ValueError("vat is a fraction: write 25% as 0.25")
        if self.rates and self.follows_spot:
            raise ValueError(f"a {self.kind} tariff has no rates; for fees, use grid_fees")
        if self.events and self.kind != "critical-peak":
            raise ValueError('events need kind = "critical-peak"')
        week = np.arange(0.0, 7 * DAY, HOUR / 4)
        if self.rates and not within(self.rates, week, "UTC").all():
            raise ValueError("the rates leave part of the week without a price")
        return self

    @property
    def follows_spot(self) -> bool:
        return self.kind not in _PRESETS

    @property
    def caveat(self) -> str | None:
        """For a report: which of the prices are not the user's own."""
        if not self.follows_spot and not self.rates:
            what, key = f"the {self.kind} rates are", "rates"
        elif self.kind == "real-time" and self.spot_factor is None:
            what, key = f"the real-time factor of {_REAL_TIME_FACTOR:g} is", "spot_factor"
        else:
            return None
        return f"{what} from Guzmán's paper, not from your contract; give your own as tariff.{key}"

    def _all_rates(self) -> tuple[Rate, ...]:
        return self.rates or tuple(
            Rate(from_hour=start, to_hour=end, price_per_mwh=price)
            for start, end, price in _PRESETS.get(self.kind, ())
        )

    def price_at(self, instants: Floats, timezone: str, spot: Floats | float = np.nan) -> Floats:
        """The energy price alone."""
        if self.follows_spot:
            factor = self.spot_factor or (_REAL_TIME_FACTOR if self.kind == "real-time" else 1.0)
            return np.full(len(instants), spot * factor, np.float64)
        price = rates_at(self._all_rates(), instants, timezone)
        for event in self.events:
            price[(instants >= event.start) & (instants < event.end)] = event.price_per_mwh
        return price

    def peak_at(self, instants: Floats, timezone: str) -> Bools | None:
        """When the dearest rate or an event applies; None for a tariff with no peak hours."""
        prices = {rate.price_per_mwh for rate in self._all_rates()}
        if len(prices) < 2:
            return None
        return self.price_at(instants, timezone) >= max(prices)


@dataclass(frozen=True, eq=False)
class TariffPrices:
    """Per MWh, by instant or slot. A price that follows an unknown spot price is NaN."""

    energy: Floats
    """With the markup."""
    grid_fee: Floats
    tax: Floats
    vat: Floats
    """A fraction."""
    exported: Floats

    @property
    def imported(self) -> Floats:
        """Everything that a MWh costs but the peak charge."""
        return (self.energy + self.grid_fee + self.tax) * (1 + self.vat)


def tariff_prices(
    tariffs: Sequence[Tariff], instants: Floats, timezone: str, spot: Floats | float = np.nan
) -> TariffPrices:
    """`tariffs` are in order of `since`. The first also holds before its day."""
    starts = [local_instant(tariff.since, timezone) for tariff in tariffs[1:]]
    in_force = np.searchsorted(starts, instants, "right")
    spot, table = np.broadcast_to(spot, len(instants)), np.zeros((5, len(instants)))
    for number, tariff in enumerate(tariffs):
        if (rows := in_force == number).any():
            energy = tariff.price_at(instants[rows], timezone, spot[rows])
            table[:, rows] = np.broadcast_arrays(
                energy + tariff.markup_per_mwh,
                rates_at(tariff.grid_fees, instants[rows], timezone),
                tariff.tax_per_mwh,
                tariff.vat,
                energy if tariff.export_per_mwh is None else tariff.export_per_mwh,
            )
    return TariffPrices(*table)
