"""Yoon's dynamic equivalent battery (DEB), and its value. Numbers are the paper's equations."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from wattherd.domain.arrays import Bools, Floats
from wattherd.domain.sessions import ASSUMED_BATTERY_KWH, ASSUMED_TARGET_SOC, Sessions


@dataclass(frozen=True, eq=False)
class Capacity:
    charge_kwh: Floats
    discharge_kwh: Floats

    @property
    def total_kwh(self) -> Floats:
        return self.charge_kwh + self.discharge_kwh


def capacity(
    stay_hours: ArrayLike,
    max_kw: ArrayLike,
    battery_kwh: ArrayLike,
    stored_kwh: ArrayLike,
    need_kwh: ArrayLike,
) -> Capacity:
    """Each car's part (1, 3, 4): half of what it could charge beyond its need, if that fits."""
    half_kwh = np.maximum(np.multiply(stay_hours, max_kw) - need_kwh, 0.0) / 2
    headroom_kwh = np.maximum(np.subtract(battery_kwh, stored_kwh) - need_kwh, 0.0)
    return Capacity(np.minimum(half_kwh, headroom_kwh), np.minimum(half_kwh, stored_kwh))


def with_assumed_batteries(
    battery_kwh: Floats,
    soc: Floats,
    need_kwh: Floats,
    usual_kwh: float = ASSUMED_BATTERY_KWH,
    target_soc: float = ASSUMED_TARGET_SOC,
) -> tuple[Floats, Floats, Bools]:
    """Each battery's size and stored energy, with what is NaN assumed, and where that was."""
    size_kwh = np.where(
        np.isnan(battery_kwh), np.maximum(usual_kwh, need_kwh / target_soc), battery_kwh
    )
    stored_kwh = np.where(
        np.isnan(soc), np.maximum(target_soc * size_kwh - need_kwh, 0.0), soc * size_kwh
    )
    return size_kwh, stored_kwh, np.isnan(battery_kwh + soc)


def with_batteries(sessions: Sessions, battery_kwh: float, target_soc: float) -> Sessions:
    size_kwh, stored_kwh, _ = with_assumed_batteries(
        sessions.battery_kwh, sessions.arrival_soc, sessions.energy_kwh, battery_kwh, target_soc
    )
    return replace(sessions, battery_kwh=size_kwh, arrival_soc=stored_kwh / size_kwh)


def battery_notes(sessions: Sessions, battery_kwh: float, target_soc: float) -> list[str]:
    """What `with_batteries` assumes of these sessions, if anything."""
    count = int(np.isnan(sessions.battery_kwh + sessions.arrival_soc).sum())
    note = (
        f"{count:,} sessions give no battery or state of charge, and are taken "
        f"to have {battery_kwh:g} kWh and to leave at {target_soc:.0%}"
    )
    return [note] if count else []


def while_connected(start: Floats, end: Floats, by_car: ArrayLike, instants: Floats) -> Floats:
    """At each sorted instant, the sum over the cars with start ≤ instant < end (2, 7)."""
    amounts = np.broadcast_to(np.asarray(by_car, np.float64), len(start))
    came, left = (
        np.bincount(np.searchsorted(instants, times), amounts, len(instants) + 1)
        for times in (start, np.maximum(end, start))
    )
    # Rounding removes what adding and taking away the same amounts leaves behind.
    return np.asarray(np.maximum(np.cumsum(came - left, dtype=float)[:-1].round(7), 0.0))


def fleet_capacity(start: Floats, end: Floats, cars: Capacity, instants: Floats) -> Capacity:
    return Capacity(
        while_connected(start, end, cars.charge_kwh, instants),
        while_connected(start, end, cars.discharge_kwh, instants),
    )


def value_kwh(total_kwh: Floats, price: Floats) -> float | None:
    """VoDEB (9, 10). It has no meaning unless the prices sum to more than 0."""
    total = price.sum()
    return float(total_kwh @ (price - price.min()) / total) if total > 0 else None
