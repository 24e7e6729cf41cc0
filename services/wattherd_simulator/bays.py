"""A parking bay: a connector, its meter, and the car that is plugged in."""

import math
from dataclasses import dataclass
from typing import Literal

from wattherd.domain.grid import Charger
from wattherd.domain.needs import Request
from wattherd.domain.sessions import Sessions
from wattherd.simulation.cars import car_phases

V2G_RESERVE_SOC = 0.3

State = Literal["idle", "charging", "paused", "suspended"]


@dataclass
class Stay:
    name: str
    user: str
    arrival: float
    departure: float
    request: Request
    """What the driver says, which need not be what happens."""
    max_kw: float
    phases: int
    headroom_kwh: float
    stored_kwh: float
    battery_kwh: float | None


def stay_of(sessions: Sessions, row: int, charger: Charger) -> Stay:
    def known(column: str) -> float | None:
        value = float(getattr(sessions, column)[row])
        return None if math.isnan(value) else value

    battery_kwh, soc = known("battery_kwh"), known("arrival_soc")
    stored_kwh, headroom_kwh = 0.0, float(sessions.energy_kwh[row])
    said: dict[str, object] = {
        "energy_kwh": known("stated_energy_kwh"),
        "departure": known("stated_departure"),
        "product": sessions.product[row] or None,
    }
    if battery_kwh and soc is not None:
        stored_kwh, headroom_kwh = battery_kwh * soc, battery_kwh * (1 - soc)
        said |= {"battery_kwh": battery_kwh, "arrival_soc": soc}
        if charger.max_discharge_kw:
            said |= {"v2g": True, "reserve_soc": V2G_RESERVE_SOC}
    max_kw = known("max_kw") or charger.max_kw
    return Stay(
        name=sessions.id[row],
        user=sessions.user[row],
        arrival=float(sessions.arrival[row]),
        departure=float(sessions.departure[row]),
        request=Request.model_validate({k: v for k, v in said.items() if v is not None}),
        max_kw=max_kw,
        phases=charger.phases if max_kw >= charger.max_kw else car_phases(max_kw, charger.phases),
        headroom_kwh=headroom_kwh,
        stored_kwh=stored_kwh,
        battery_kwh=battery_kwh if soc is not None else None,
    )


@dataclass
class SimulatedBay:
    charger: Charger
    number: int
    stay: Stay | None = None
    import_kwh: float = 0.0
    export_kwh: float = 0.0
    power_kw: float = 0.0
    phases_in_use: int = 1

    @property
    def current_a(self) -> tuple[float, ...]:
        amps = abs(self.power_kw) * 1000 / (self.charger.voltage_v * self.phases_in_use)
        phases = range(self.charger.phases)
        return tuple(round(amps, 2) if phase < self.phases_in_use else 0.0 for phase in phases)

    @property
    def soc(self) -> float | None:
        if self.stay is None or self.stay.battery_kwh is None:
            return None
        return min(1.0, max(0.0, self.stay.stored_kwh / self.stay.battery_kwh))

    @property
    def state(self) -> State:
        if self.stay is None:
            return "idle"
        if abs(self.power_kw) > 1e-6:
            return "charging"
        return "suspended" if self.stay.headroom_kwh < 1e-6 else "paused"
