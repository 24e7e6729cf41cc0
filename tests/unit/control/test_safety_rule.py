"""Whenever any process or link dies, what obedient chargers may still draw fits every limit."""

import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from tests.support.obedient_chargers import FAST, RAMP_S, Site, area_of, breaches
from wattherd.control import ceilings
from wattherd.control.connector_state import ConnectorState
from wattherd.control.limits import Limits, MeteredBase, loading
from wattherd.control.requested_power import PlannedPower
from wattherd.domain.grid import Charger, Node, TemporaryLimit

STEPS = 70
SKEW_S = FAST.guard_s - RAMP_S
LEND_S = 140
SEEDS = range(40)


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
    if rng.random() < 0.4:
        nodes[0] = nodes[0].model_copy(update={"lends": True, "base_load_kw": rng.uniform(4, 16)})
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
    scarce = rng.random() < 0.3
    return rng.choice([None, *(PlannedPower(kw, 0.0, 30.0, scarce) for kw in (0, 2, 7, 22, -7))])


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
        boxes = self.site.boxes.items()
        self.just_drawn = {id: np.zeros((1 + box.charger.phases, RAMP_S)) for id, box in boxes}
        self.readings, self.cut, self.cut_is_met, self.seen = [], None, False, set()

    def send(self, deliver, id, what):
        if id not in self.cut_off and self.rng.random() >= self.loss:
            for _ in range(self.rng.choice([1, 1, 1, 2])):
                delay_s = self.rng.choice([0, 0, 0, 0, 10, 100])
                self.under_way.append((self.site.now + delay_s, deliver, id, what))

    def deliver_messages(self):
        self.rng.shuffle(self.under_way)
        while due := [received for received in self.under_way if received[0] <= self.site.now]:
            self.under_way = [
                received for received in self.under_way if received[0] > self.site.now
            ]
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
                box.car_phases, box.car_a = rng.choice([1, 2, 3]), rng.choice([10, 32])
            elif luck < 0.07:
                box.session = None
            elif luck < 0.2 and box.session:
                site.cars[box.session] = replace(site.cars[box.session], planned=random_plan(rng))
            if box.session != before:
                self.just_drawn[id][:] = 0.0  # A pulled cable needs no ramp.
            if rng.random() < (0.1 if id in self.cut_off else 0.02):
                self.cut_off ^= {id}
            self.send(site.store_proof, id, site.proof(id))
            self.send(site.store_sample, id, box.sample(site.now))

    def grid_changes(self):
        """The meter shows a new load or falls silent, and a further limit comes or is lifted."""
        rng, site = self.rng, self.site
        if site.area.root.lends and (luck := rng.random()) < 0.6:
            kw = rng.uniform(0, site.area.root.base_load_kw)
            self.readings.append(MeteredBase(kw, (kw / 0.69,) * 3, site.now + LEND_S))
            site.metered = {site.area.id: self.readings[-1]} if luck > 0.1 else None
        if rng.random() < 0.04:
            start = site.now + rng.choice([0, 60, 400])
            place = {"id": "cut", "node": rng.choice(list(site.area.nodes)), "start": start}
            cut = TemporaryLimit(**place, end=start + 500, limit_kw=rng.uniform(0, 20))
            self.cut, self.cut_is_met = None if self.cut else cut, False
            site.limits = site.controller.limits = Limits(site.area, [cut] if self.cut else [])

    def controller_acts(self):
        if self.rng.random() < (0.05 if self.alive else 0.2):
            self.alive = not self.alive
            self.site.restart()
        self.deliver_messages()
        for _ in range(2 * self.alive):
            # The rule must hold even if a reaction is told of the wrong connectors.
            news = self.rng.sample(list(self.site.boxes), 2) if self.rng.random() < 0.4 else None
            for id, command in self.site.decide(news).items():
                self.send(self.command_arrives, id, command)
                self.seen |= {"reaction"} if news else set()
                self.seen |= {"fewer phases"} if command.phases else set()
            # A cut cannot bind chargers that have not heard of it, but once met it must stay met.
            self.cut_is_met |= bool(self.cut) and not self.site.decision.overloaded
            self.deliver_messages()

    def worst_future_kw(self, times):
        """If nobody ever hears anything again, and any car may be swapped for another."""
        worst = {}
        for id, box in self.site.boxes.items():
            own, swapped = box.allowed_by_phase(times), box.allowed_by_phase(times, worst_swap=True)
            highest = np.c_[self.just_drawn[id], np.where(swapped > np.abs(own), swapped, own)]
            # A car may take until RAMP_S later to follow a lower limit.
            windows = np.lib.stride_tricks.sliding_window_view(highest, RAMP_S + 1, axis=1)
            worst[id] = np.take_along_axis(windows, np.abs(windows).argmax(2)[..., None], 2)[..., 0]
        return worst

    def breaches(self):
        """Lent room counts for as long as the reading that showed it, and no longer."""
        area, cut = self.site.area, self.cut
        times = self.site.now + np.arange(FAST.command_lifetime_s + 60)
        base_kw = np.full(len(times), sum(node.base_load_kw for node in area.nodes.values()), float)
        for reading in self.readings:
            base_kw[(times < reading.until) & (base_kw > reading.kw)] = reading.kw
        limit_kw = {}
        if self.cut_is_met:
            usual = area.nodes[cut.node].limit_kw or np.inf
            during = (cut.start <= times) & (times < cut.end)
            limit_kw[cut.node] = np.where(during, min(cut.limit_kw, usual), usual)
            self.seen.add("cut")
        worst = self.worst_future_kw(times)
        if "lent" not in self.seen and self.readings and breaches(area, worst):
            self.seen.add("lent")
        return breaches(area, worst, {area.id: base_kw}, limit_kw)

    def time_passes(self):
        step_s = self.rng.choice([1, 3, 7, 20, 45])
        for id, box in self.site.boxes.items():
            drawn = box.allowed_by_phase(self.site.now + np.arange(step_s))
            self.just_drawn[id] = np.c_[self.just_drawn[id], drawn][:, -RAMP_S:]
            self.kwh += drawn[0].clip(0).sum() / 3600
        self.site.now += step_s


def play(seed):
    """Returns the first breach, if any, and the storm."""
    storm = Storm(seed)
    for _ in range(STEPS):
        storm.drivers_come_and_go()
        storm.grid_changes()
        storm.controller_acts()
        if found := storm.breaches():
            return found, storm
        storm.time_passes()
    return None, storm


@pytest.mark.slow
def test_limits_hold_whatever_is_lost_and_whenever_the_controller_dies():
    outcomes = {seed: play(seed) for seed in SEEDS}
    assert {seed: found for seed, (found, _) in outcomes.items() if found} == {}
    # A controller that allowed nothing would pass the line above. A run lasts about 15 minutes.
    assert np.median([storm.kwh for _, storm in outcomes.values()]) > 1.38 * 0.25
    seen = Counter(what for _, storm in outcomes.values() for what in storm.seen)
    assert min(seen[what] for what in ("fewer phases", "lent", "cut", "reaction")) >= 5


def _no_guard(blocks):
    return lambda self, guard_s, commands=None: blocks(self, 0.0, commands)


def _trusts_unacknowledged(blocks):
    return lambda self, guard_s, commands=None: blocks(self, guard_s, commands or self.sent[-1:])


def _trusts_old_proofs(blocks):
    return lambda self, *args: blocks(replace(self, proof_at=self.proof_at + 1e6), *args)


def _lends_for_ever(headroom):
    def careless(self, edges, metered):
        return headroom(
            self, edges, {n: replace(m, until=np.inf) for n, m in (metered or {}).items()}
        )

    return careless


def _takes_every_car_for_one_phase(_):
    return lambda charger, phases, discharge: loading(charger, 1, discharge=discharge)


def _overlooks_cuts(init):
    return lambda self, area, temporary=(): init(self, area)


@pytest.mark.parametrize(
    ("owner", "name", "flaw"),
    [
        (ConnectorState, "blocks", _no_guard),
        (ConnectorState, "blocks", _trusts_unacknowledged),
        (ConnectorState, "blocks", _trusts_old_proofs),
        (Limits, "headroom", _lends_for_ever),
        (Limits, "__init__", _overlooks_cuts),
        (ceilings, "loading", _takes_every_car_for_one_phase),
    ],
)
def test_the_property_catches_a_careless_controller(owner, name, flaw, monkeypatch):
    monkeypatch.setattr(owner, name, flaw(getattr(owner, name)))
    assert any(play(seed)[0] for seed in SEEDS)
