"""A console's site whose chargers are played by hand, so that they can fall silent."""

import json

from tests.support.console_site import MARKUP
from wattherd.domain.time import HOUR, to_iso
from wattherd.messaging import topics
from wattherd.messaging.message import Message

DEPOT = {
    "control": {},
    "nodes": [{"id": "depot", "limit_kw": 400}],
    "chargers": [{"id": f"c{n}", "node": "depot", "max_kw": 150, "min_a": 0} for n in range(10)],
}
"""Ten 150 kW chargers under 400 kW, with the default timing."""
TWO_PORTFOLIOS = {
    "portfolios": [{"id": "homes", "market": "spot"}, {"id": "buses", "market": "spot"}],
    "nodes": [
        {"id": "east", "limit_kw": 40, "portfolio": "homes"},
        {"id": "west", "limit_kw": 40, "portfolio": "buses"},
    ],
    "chargers": [{"id": "a", "node": "east"}, {"id": MARKUP, "node": "west"}],
}


class Played:
    """Those in `heard` report and acknowledge. Cars draw their limit, unless they are `idle`."""

    def __init__(self, site, heard):
        self.site, self.heard, self.idle = site, set(heard), set()
        self.cars, self.commands, self._read = {}, {}, 0
        self.run(60)

    def plug_in(self, charger, energy_kwh, hours):
        self.cars[charger] = 0.0
        departure = to_iso(self.site.loop.clock.now() + hours * HOUR)
        need = {"energy_kwh": energy_kwh, "departure": departure}
        self.site.says(
            charger, "event", id="e", type="started", session="s", meter_kwh=0, need=need
        )

    def run(self, seconds, step_s=30):
        loop = self.site.loop
        for _ in range(seconds // step_s):
            loop.clock.instant += step_s
            for id in sorted(self.heard):
                self._report(id, step_s)
            loop.step()
            while self._acknowledge():
                loop.step()

    def _report(self, id, step_s):
        now = to_iso(self.site.loop.clock.now())
        if id not in self.cars:
            return self._send(id, "status", at=now, state="idle")
        command = self.commands.get(id, {"schedule": (), "expires_at": now})
        levels = [period["limit_kw"] for period in command["schedule"] if period["start"] <= now]
        kw = command["fallback_kw"] if command["expires_at"] < now else [0, *levels][-1]
        kw = 0 if id in self.idle else kw
        self.cars[id] += kw * step_s / HOUR
        return self._send(
            id, "telemetry", at=now, session="s", meter_kwh=self.cars[id], power_kw=kw
        )

    def _acknowledge(self):
        published = self.site.loop.published
        news, self._read = published[self._read :], len(published)
        for message in news:
            _, id, kind = topics.parse(message.topic)
            if kind == "command" and id in self.heard:
                command = self.commands[id] = json.loads(message.payload)
                self._send(id, "ack", epoch=command["epoch"], seq=command["seq"], accepted=True)
        return len(published) > self._read

    def _send(self, id, kind, **payload):
        topic = topics.topic("chargers", id, kind)
        self.site.loop.publish(Message(topic, json.dumps(payload).encode()))
