"""The synthetic fleet of the scale benchmarks: what its chargers say, with no I/O.

Nine chargers in ten have a car. A third of the cars charge at once, and the rest follow the plan.
Each area's limit is 40% of its chargers' ratings.
"""

import json
from dataclasses import dataclass

import numpy as np

from wattherd.domain.series import Prices
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, Slots, to_iso
from wattherd.messaging import topics
from wattherd.messaging.message import Message

REPORT_S = 30.0
RATED_KW = 11.04


def cpu_s(process):
    times = process.cpu_times()
    return times.user + times.system


def fleet_settings(areas, size, **servers):
    return Settings(
        servers=servers,
        portfolios=[{"market": "spot"}],
        nodes=[{"id": f"area-{a}", "limit_kw": 0.4 * size * RATED_KW} for a in range(areas)],
        chargers=[{"id": f"box-{n}", "node": f"area-{n % areas}"} for n in range(areas * size)],
    )


def prices_around(now):
    slots = Slots.covering(now - DAY, now + 3 * DAY, HOUR)
    return Prices.on(slots, 100 + 50 * np.sin(np.arange(slots.count) * np.pi / 12))


@dataclass
class Box:
    id: str
    area: str
    number: int
    """Within its area."""
    session: str | None = None
    kw: float = 0.0
    meter_kwh: float = 0.0
    read_at: float = 0.0

    def report(self, now):
        if self.session is None and self.number % 10 != 9:
            return self.plug_in(now)
        if self.session is None:
            return self._say("status", at=to_iso(now), state="idle")
        self._run_meter(now)
        return self._say(
            "telemetry",
            session=self.session,
            at=to_iso(now),
            meter_kwh=round(self.meter_kwh, 3),
            power_kw=self.kw,
            current_a=[round(self.kw / 0.69, 1)] * 3,
        )

    def plug_in(self, now):
        self.session, self.read_at = f"s-{now:.0f}", now
        need = {"energy_kwh": 10 + self.number % 30, "charge_now": self.number % 3 == 0}
        need["departure"] = to_iso(now + (6 + self.number % 8) * HOUR)
        event = {"id": self.session, "type": "started", "session": self.session, "need": need}
        # Not rounded down, or it could seem older than the status before it.
        return self._say("event", at=now, meter_kwh=0, **event)

    def obey(self, payload, now):
        """Returns the command, and its acknowledgement."""
        command = json.loads(payload)
        self._run_meter(now)
        if self.session and command["session"] == self.session:
            self.kw = command["schedule"][0]["limit_kw"]
        return command, self._say("ack", epoch=command["epoch"], seq=command["seq"], accepted=True)

    def _run_meter(self, now):
        self.meter_kwh += self.kw * (now - self.read_at) / HOUR
        self.read_at = now

    def _say(self, kind, **payload):
        return Message(topics.topic("chargers", self.id, kind), json.dumps(payload).encode())


def boxes_of(settings):
    areas = len(settings.nodes)
    return [Box(each.id, each.node, n // areas) for n, each in enumerate(settings.chargers)]


def cut(area, kw, now, lasting_s):
    limit = {"id": "cut", "node": area, "limit_kw": kw, "start": now - 1, "end": now + lasting_s}
    return Message(topics.topic("areas", area, "limit"), json.dumps(limit).encode())
