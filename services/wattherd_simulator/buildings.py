"""A synthetic building behind each meter that uses our own topic."""

from collections.abc import Sequence

import numpy as np

from wattherd.domain.grid import Area
from wattherd.domain.settings.meters import Meter
from wattherd.messaging.message import Message, message
from wattherd.messaging.payloads import MeterReading
from wattherd.simulation.synthetic import building_amps
from wattherd_simulator.bays import SimulatedBay


def meter_reading(meter: Meter, area: Area, bays: Sequence[SimulatedBay], now: float) -> Message:
    amps = building_amps(area, meter.node, np.array([now]))[0]
    power_kw = amps.sum() * area.voltage_v / 1000
    for bay in bays if meter.includes_chargers else ():
        if bay.charger.id in area.chargers and meter.node in area.path(bay.charger.node):
            amps += bay.power_kw * np.array(bay.charger.amps_per_kw(bay.phases_in_use))
            power_kw += bay.power_kw
    l1, l2, l3 = amps.round(2).tolist()
    reading = MeterReading(at=now, power_kw=round(float(power_kw), 3), current_a=(l1, l2, l3))
    return message("meters", meter.id, "reading", reading)
