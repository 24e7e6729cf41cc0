"""Whenever any process or link dies, what obedient chargers may still draw fits every limit."""

import random
from dataclasses import replace

import numpy as np
import pytest

from tests.control.harness import FAST, RAMP_S, Site, area_of, breaches
from wattherd.control.outlet import Outlet
from wattherd.control.wishes import Planned
from wattherd.domain.grid import Charger, Node

STEPS = 70
SKEW_S = FAST.guard_s - RAMP_S


def random_area(rng):
    nodes = []
    for n in range(rng.randint(1, 4)):
        nodes.append(
            Node(
                id=f"n{n}",
                parent=rng.choice(nodes).id if nodes else None,
                limit_kw=rng.choice([None, rng.uniform(3, 35)]),
                limit_a=rng.choice([None, 10, 16, 25, 40]) if nodes else rng.choice([16, 25, 50]),
                export_limit_kw=rng.choice([None, 0, 8]),
                base_load_kw=rng.choice([0, 0, rng.uniform(0, 4)]),
            )
        )
    chargers = []
    for n in range(rng.randint(2, 7)):
        phases = rng.choice([1, 1, 2, 3, 3])
        chargers.append(
            Charger(
                id=f"c{n}",
                node=rng.choice(nodes).id,
                phases=phases,
                max_kw=rng.choice([16, 32]) * 0.23 * phases,
                wiring=rng.choice([None, tuple(rng.sample(["L1", "L2", "L3"], phases))]),
                max_discharge_kw=rng.choice([0, 7]),
            )
        )
    return area_of(nodes, chargers)


def random_plan(rng):
    return rng.choice([None, *(Planned(kw, 0.0, 30.0) for kw in (0, 2, 7, 22, -7))])


class Storm:
    """A random site on a bad network, with a controller that comes and goes."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.site = Site(random_area(rng))
        for box in self.site.boxes.values():
            box.skew_s, box.waits = rng.uniform(-SKEW_S, SKEW_S), rng.random() > 0.15
        # No rule can bind a charger before it has heard from us once.
        self.site.run(40)
        self.loss = rng.choice([0.0, 0.1, 0.4])
        self.under_way, self.cut_off, self.alive, self.kwh = [], set(), True, 0.0
        self.just_drawn = {id: np.zeros(RAMP_S) for id in self.site.boxes}

    def send(self, deliver, id, what):
        if id not in self.cut_off and self.rng.random() >= self.loss:
            for _ in range(self.rng.choice([1, 1, 1, 2])):
                delay_s = self.rng.choice([0, 0, 0, 0, 10, 100])
                self.under_way.append((self.site.now + delay_s, deliver, id, what))

    def deliver_mail(self):
        self.rng.shuffle(self.under_way)
        while due := [mail for mail in self.under_way if mail[0] <= self.site.now]:
            self.under_way = [mail for mail in self.under_way if mail[0] > self.site.now]
            for _, deliver, id, what in due:
                deliver(id, what)

    def command_arrives(self, id, command):
        if self.site.boxes[id].take(command, self.site.now):
            self.send(self.site.store_ack, id, command)

    def drivers_come_and_go(self):
        rng, site = self.rng, self.site
        for id, box in site.boxes.items():
            luck, before = rng.random(), box.session
            if luck < (0.04 if box.session else 0.2):
                site.plug_in(id, hours=rng.uniform(1, 9), planned=random_plan(rng))
            elif luck < 0.07:
                box.session = None
            elif luck < 0.2 and box.session:
                site.cars[box.session] = replace(site.cars[box.session], planned=random_plan(rng))
            if box.session != before:
                self.just_drawn[id][:] = 0.0  # A pulled cable needs no ramp.
            if rng.random() < (0.1 if id in self.cut_off else 0.02):
                self.cut_off ^= {id}
            self.send(site.store_proof, id, site.proof(id))

    def controller_acts(self):
        if self.rng.random() < (0.05 if self.alive else 0.2):
            self.alive = not self.alive
            self.site.restart()
        self.deliver_mail()
        for _ in range(2 * self.alive):
            for id, command in self.site.decide().items():
                self.send(self.command_arrives, id, command)
            self.deliver_mail()

    def worst_future_kw(self):
        """If nobody ever hears anything again, and any car may be swapped for another."""
        times = self.site.now + np.arange(FAST.command_lifetime_s + 60)
        worst = {}
        for id, box in self.site.boxes.items():
            own, swapped = box.allowed_kw(times), box.allowed_kw(times, worst_swap=True)
            highest = np.r_[self.just_drawn[id], np.where(swapped > np.abs(own), swapped, own)]
            # A car may take until RAMP_S later to follow a lower limit.
            windows = np.lib.stride_tricks.sliding_window_view(highest, RAMP_S + 1)
            worst[id] = windows[np.arange(len(windows)), np.abs(windows).argmax(axis=1)]
        return worst

    def time_passes(self):
        step_s = self.rng.choice([1, 3, 7, 20, 45])
        for id, box in self.site.boxes.items():
            drawn = box.allowed_kw(self.site.now + np.arange(step_s))
            self.just_drawn[id] = np.r_[self.just_drawn[id], drawn][-RAMP_S:]
            self.kwh += drawn.clip(0).sum() / 3600
        self.site.now += step_s


def play(seed):
    """Returns the first breach, if any, and the energy that was allowed."""
    storm = Storm(seed)
    for _ in range(STEPS):
        storm.drivers_come_and_go()
        storm.controller_acts()
        if found := breaches(storm.site.area, storm.worst_future_kw()):
            return found, storm.kwh
        storm.time_passes()
    return None, storm.kwh


def test_limits_hold_whatever_is_lost_and_whenever_the_controller_dies():
    outcomes = {seed: play(seed) for seed in range(40)}
    assert {seed: found for seed, (found, _) in outcomes.items() if found} == {}
    # A controller that allowed nothing would pass the line above. A run lasts about 15 minutes.
    assert np.median([energy for _, energy in outcomes.values()]) > 1.38 * 0.25


def _no_guard(blocks):
    return lambda self, guard_s, commands=None: blocks(self, 0.0, commands)


def _trusts_unacknowledged(blocks):
    return lambda self, guard_s, commands=None: blocks(self, guard_s, commands or self.sent[-1:])


def _trusts_old_proofs(blocks):
    return lambda self, *args: blocks(replace(self, proof_at=self.proof_at + 1e6), *args)


@pytest.mark.parametrize("flaw", [_no_guard, _trusts_unacknowledged, _trusts_old_proofs])
def test_the_property_catches_a_careless_controller(flaw, monkeypatch):
    monkeypatch.setattr(Outlet, "blocks", flaw(Outlet.blocks))
    assert any(play(seed)[0] for seed in range(40))
