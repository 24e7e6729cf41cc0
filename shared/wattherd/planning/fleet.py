"""The cars of a planning problem, held by column so that 100,000 of them stay cheap."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from wattherd.domain.arrays import Bools, Floats, Ints, Texts
from wattherd.domain.errors import InputError


def spread(name: str, given: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike = float) -> Any:
    """A fresh array of `shape`, in which a single value stands for all."""
    filled: NDArray[Any] = np.empty(shape, dtype)
    try:
        filled[...] = given
    except ValueError:
        raise InputError(f"{name} has the shape {np.shape(given)}, not {shape}") from None
    return filled


def refuse_rows(good: Bools, cause: str, ids: Texts | None = None) -> None:
    if not good.all():
        row = int(np.argmin(good))
        name = "" if ids is None else f" (session {str(ids[row])!r})"
        raise InputError(f"row {row + 1}{name}: {cause}")


@dataclass(frozen=True, eq=False)
class _Columns:
    def take(self, rows: Ints) -> Self:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[rows] for k, v in columns.items() if v is not None})


@dataclass(frozen=True, eq=False)
class Cars(_Columns):
    """One row for each stay at a charger. Build it with `Cars.of`."""

    start: Floats
    end: Floats
    energy_kwh: Floats
    """Still to deliver, at the meter. Below 0, a V2G car may leave with that much less."""
    max_kw: Floats
    node: Ints
    rank: Ints
    """When energy is short, a lower rank is served in full before a higher gets any."""
    received_kwh: Floats
    """Delivered before this plan. It counts when a lack is shared out."""
    urgent: Bools
    """Charge as soon as possible, whatever it costs."""
    amps_per_kw: Floats | None
    """On L1, L2 and L3. Needed where the grid has limits per phase."""
    id: Texts | None

    @classmethod
    def of(
        cls,
        start: ArrayLike,
        end: ArrayLike,
        energy_kwh: ArrayLike,
        max_kw: ArrayLike,
        *,
        node: ArrayLike = 0,
        rank: ArrayLike = 0,
        received_kwh: ArrayLike = 0.0,
        urgent: ArrayLike = False,
        amps_per_kw: ArrayLike | None = None,
        id: ArrayLike | None = None,
    ) -> "Cars":
        """A single value stands for a whole column. Impossible input is named by row."""
        n = (np.size(start),)
        cars = cls(
            spread("start", start, n),
            spread("end", end, n),
            spread("energy_kwh", energy_kwh, n),
            spread("max_kw", max_kw, n),
            spread("node", node, n, np.int64),
            spread("rank", rank, n, np.int64),
            spread("received_kwh", received_kwh, n),
            spread("urgent", urgent, n, bool),
            None if amps_per_kw is None else spread("amps_per_kw", amps_per_kw, (*n, 3)),
            None if id is None else spread("id", id, n, object),
        )
        for name in ("start", "end", "energy_kwh", "max_kw", "received_kwh"):
            refuse_rows(np.isfinite(getattr(cars, name)), f"{name} is not a number", cars.id)
        refuse_rows(cars.end >= cars.start, "departure is before arrival", cars.id)
        for name in ("max_kw", "received_kwh", "rank"):
            refuse_rows(getattr(cars, name) >= 0, f"{name} is negative", cars.id)
        if cars.amps_per_kw is not None:
            usable = (np.isfinite(cars.amps_per_kw) & (cars.amps_per_kw >= 0)).all(axis=1)
            refuse_rows(np.asarray(usable), "amps_per_kw is not a number from 0 up", cars.id)
        return cars

    def __len__(self) -> int:
        return len(self.start)


@dataclass(frozen=True, eq=False)
class Batteries(_Columns):
    """What lets a car hold more or less than its need. One row a car; see `Batteries.of`."""

    capacity_kwh: Floats
    """The most that it may hold. NaN where unknown: that car takes its need and no more."""
    stored_kwh: Floats
    """At the start. After another stay: as if that stay ended with exactly its need."""
    reserve_kwh: Floats
    """Discharge stops here. A car that starts below it is not discharged."""
    max_discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    wear_per_mwh: Floats
    """For each MWh discharged, at the meter."""
    strike_per_mwh: Floats
    """What energy beyond the need is worth to the driver. NaN: take none."""
    follows: Ints
    """The row of the same car's stay before a trip, or −1. What is left over there carries on."""

    @classmethod
    def of(
        cls,
        capacity_kwh: ArrayLike,
        stored_kwh: ArrayLike,
        *,
        reserve_kwh: ArrayLike = 0.0,
        max_discharge_kw: ArrayLike = 0.0,
        charge_efficiency: ArrayLike = 1.0,
        discharge_efficiency: ArrayLike = 1.0,
        wear_per_mwh: ArrayLike = 0.0,
        strike_per_mwh: ArrayLike = np.nan,
        follows: ArrayLike = -1,
    ) -> "Batteries":
        """`stored_kwh` has one value a car; elsewhere a single value stands for all."""
        n = (np.size(stored_kwh),)
        made = cls(
            spread("capacity_kwh", capacity_kwh, n),
            spread("stored_kwh", stored_kwh, n),
            spread("reserve_kwh", reserve_kwh, n),
            spread("max_discharge_kw", max_discharge_kw, n),
            spread("charge_efficiency", charge_efficiency, n),
            spread("discharge_efficiency", discharge_efficiency, n),
            spread("wear_per_mwh", wear_per_mwh, n),
            spread("strike_per_mwh", strike_per_mwh, n),
            spread("follows", follows, n, np.int64),
        )
        fits = (made.stored_kwh >= 0) & (made.stored_kwh <= made.capacity_kwh + 1e-9)
        fits &= np.isfinite(made.capacity_kwh)
        refuse_rows(fits | ~made.known, "stored_kwh is not from 0 to the battery's capacity")
        for name in ("charge_efficiency", "discharge_efficiency"):
            share = getattr(made, name)
            refuse_rows((share > 0) & (share <= 1), f"{name} is not above 0 and at most 1")
        for name in ("max_discharge_kw", "wear_per_mwh"):
            value = getattr(made, name)
            refuse_rows(np.isfinite(value) & (value >= 0), f"{name} is not a number from 0 up")
        refuse_rows(~np.isinf(made.strike_per_mwh), "strike_per_mwh is infinite")
        return made

    @property
    def known(self) -> Bools:
        return np.asarray(~np.isnan(self.capacity_kwh + self.stored_kwh))

    @property
    def may_discharge(self) -> Bools:
        return self.known & (self.max_discharge_kw > 0) & (self.stored_kwh >= self.reserve_kwh)

    def take(self, rows: Ints) -> Self:
        """The rows given, which must hold every stay that one of them follows."""
        new_row = np.full(len(self.follows) + 1, -1)
        new_row[rows] = np.arange(len(rows))
        return replace(super().take(rows), follows=new_row[self.follows[rows]])


@dataclass(frozen=True, eq=False)
class Restraint:
    """What drivers have agreed to do without in some slots, as in Guzmán's contracts."""

    slots: Bools
    power_share: Floats
    """For each car, the share of its power that it may draw in those slots."""
    up_to_kwh: Floats
    """For each car, the energy gained beyond which it does not charge in those slots."""

    def take(self, rows: Ints) -> "Restraint":
        return Restraint(self.slots, self.power_share[rows], self.up_to_kwh[rows])
