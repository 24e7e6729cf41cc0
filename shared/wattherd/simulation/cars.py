"""How cars take the power that they are offered: they ramp, taper and fill up."""

from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.time import HOUR

RAMP_UP_S = 20.0
RAMP_DOWN_S = 4.0
"""From full power to none. IEC 61851 allows a car 5 s to follow a lower limit."""
TAPER_KWH = 1.0
"""Over this last energy before the battery is full, the power falls to `TAPER_FLOOR`."""
TAPER_FLOOR = 0.3
ONE_PHASE_UP_TO_KW = 7.4


def car_phases(max_kw: float, charger_phases: int) -> int:
    return 1 if max_kw <= ONE_PHASE_UP_TO_KW else charger_phases


@dataclass(frozen=True, eq=False)
class SimulatedCars:
    """One entry a car."""

    max_kw: Floats
    headroom_kwh: Floats
    """Until it is full."""
    stored_kwh: Floats
    """What it could give back."""
    power_kw: Floats


def draw(cars: SimulatedCars, offered_kw: Floats, tick_s: float) -> Floats:
    """[tick, car]: the power that flows when `offered_kw` is on offer. Negative is discharge."""
    hours = tick_s / HOUR
    up_kw, down_kw = cars.max_kw * tick_s / RAMP_UP_S, cars.max_kw * tick_s / RAMP_DOWN_S
    power_kw, net_kwh = cars.power_kw, np.zeros(len(cars.max_kw))
    drawn_kw = np.empty_like(offered_kw)
    for tick, offer_kw in enumerate(offered_kw):
        headroom_kwh = np.maximum(cars.headroom_kwh - net_kwh, 0.0)
        accepted_kw = cars.max_kw * np.minimum(
            np.maximum(headroom_kwh / TAPER_KWH, TAPER_FLOOR), 1.0
        )
        wanted_kw = np.minimum(np.maximum(offer_kw, -cars.max_kw), accepted_kw)
        lowest_kw = power_kw - np.where(power_kw > 0, np.minimum(down_kw, power_kw), up_kw)
        highest_kw = power_kw + np.where(power_kw < 0, np.minimum(down_kw, -power_kw), up_kw)
        power_kw = np.minimum(np.maximum(wanted_kw, lowest_kw), highest_kw)
        left_kwh = np.maximum(cars.stored_kwh + net_kwh, 0.0)
        power_kw = np.minimum(np.maximum(power_kw, -left_kwh / hours), headroom_kwh / hours)
        drawn_kw[tick] = power_kw
        net_kwh += power_kw * hours
    return drawn_kw
