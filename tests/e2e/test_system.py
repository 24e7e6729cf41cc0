"""The running system, seen only as chargers see it."""

import time
from datetime import UTC, datetime

import pytest

from tests.support.servers import Peer

pytestmark = pytest.mark.timeout(900)

BAYS = ("bay-1", "bay-2", "bay-3")


def at(offset_s=0):
    return datetime.fromtimestamp(time.time() + offset_s, UTC).isoformat()


class Depot(Peer):
    """Plays the three chargers, which acknowledge every command."""

    def __init__(self, urls):
        self.commands = {}
        self._chargers = {bay: Peer(urls[bay]) for bay in BAYS}
        listens = ("wattherd/v1/chargers/+/command", "wattherd/v1/chargers/+/receipt")
        super().__init__(urls["operator"], *listens)

    def __exit__(self, *_):
        for peer in (super(), *self._chargers.values()):
            peer.__exit__()

    def say(self, charger, kind, **payload):
        self._chargers[charger].send(f"wattherd/v1/chargers/{charger}/{kind}", payload)

    def until(self, settled):
        """Obey until `settled` holds for the kW that each bay will have a minute from now."""
        while not settled([self._soon_kw(bay) for bay in BAYS]):
            topic, command = self.next_on("/command")
            charger = topic.split("/")[3]
            self.commands[charger] = command
            self.say(charger, "ack", epoch=command["epoch"], seq=command["seq"], accepted=True)

    def _soon_kw(self, bay):
        soon = datetime.fromisoformat(at(60))
        periods = self.commands.get(bay, {}).get("schedule", [])
        begun = [p["limit_kw"] for p in periods if datetime.fromisoformat(p["start"]) <= soon]
        return begun[-1] if begun else 0.0


def test_cars_share_the_fuse_follow_a_cut_and_take_over_from_one_that_leaves(system):
    with Depot(system) as depot:
        depot.say("bay-1", "event", nonsense=True)
        for bay in BAYS:
            need = {"energy_kwh": 40, "charge_now": True}
            event = {"type": "started", "session": "s1", "at": at(), "meter_kwh": 100, "need": need}
            depot.say(bay, "event", id="start", **event)
            assert depot.expect(f"{bay}/receipt") == {"id": "start"}
        depot.until(lambda kw: all(kw) and sum(kw) == pytest.approx(3 * 40 * 0.23, abs=0.05))

        cut = {"id": "works", "node": "depot", "start": at(), "end": at(3600), "limit_kw": 13}
        depot.send("wattherd/v1/areas/depot/limit", cut)
        depot.until(lambda kw: 12.4 <= sum(kw) <= 13)
        assert sum(command["fallback_kw"] for command in depot.commands.values()) <= 13

        for bay in BAYS[:2]:
            depot.say(bay, "event", id="end", type="ended", session="s1", at=at(), meter_kwh=100)
        depot.until(lambda kw: kw == [0, 0, 11.04])
