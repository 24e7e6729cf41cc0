"""Obedient chargers, written from docs/reference/mqtt.md alone, on a lossy, slow network."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from wattherd.control.connector_state import Sent
from wattherd.control.controller import Controller
from wattherd.control.limits import Limits
from wattherd.control.observations import Sample
from wattherd.control.requested_power import SteeredCar
from wattherd.control.stored_state import StoredState
from wattherd.domain.grid import Charger, Node, build_areas
from wattherd.domain.needs import LiveSession, Need, Request
from wattherd.domain.settings.control import ControlSettings

START = 1_800_000_000.0
FAST = ControlSettings(
    command_lifetime_s=300, start_wait_s=150, renew_before_s=40, ack_timeout_s=20, rotation_s=120
)
RAMP_S = 5
MOST_ROUNDS = 10


def area_of(nodes, chargers):
    return next(iter(build_areas(nodes, chargers).values()))


def garage(count, *, limit_kw=None, limit_a=None, **charger):
    chargers = [Charger(id=f"c{n}", node="site", **charger) for n in range(count)]
    return area_of([Node(id="site", limit_kw=limit_kw, limit_a=limit_a)], chargers)


@dataclass
class Box:
    """A charger with one connector. Its own clock is `skew_s` ahead."""

    charger: Charger
    skew_s: float = 0.0
    waits: bool = True
    command: Sent | None = None
    session: str | None = None
    started: float = 0.0
    delivered_kwh: float = 0.0
    car_phases: int = 3
    car_a: float = 32.0

    def take(self, command, now):
        held = self.command
        if held and (command.epoch, command.seq) <= (held.epoch, held.seq):
            return (command.epoch, command.seq) == (held.epoch, held.seq)
        if command.expires_at <= now + self.skew_s:
            return False
        self.command = command
        return True

    def allowed_kw(self, times, *, worst_swap=False):
        """With `worst_swap`, as if a new car plugged in at the first of `times`."""
        own, command = times + self.skew_s, self.command
        session, started = ("unheard", own[0]) if worst_swap else (self.session, self.started)
        if session is None:
            return np.zeros(len(own))
        if command is None:
            return np.full(len(own), self.charger.max_kw)
        if command.session != session:
            waiting = self.waits & (own < started + command.start_wait_s)
            return np.where(waiting, 0.0, command.fallback_kw)
        kw = np.full(len(own), command.schedule[0][1])
        for start, level in command.schedule[1:]:
            kw[own >= start] = level
        return np.where(own >= command.expires_at, command.fallback_kw, kw)

    def allowed_by_phase(self, times, *, worst_swap=False):
        """By time, the kW in all and then on each own phase. Only a schedule can use fewer."""
        command, every = self.command, self.charger.phases
        phases = np.full(len(times), every)
        if command and command.session == self.session and not worst_swap:
            phases[times + self.skew_s < command.expires_at] = command.phases or every
        kw = self.allowed_kw(times, worst_swap=worst_swap)
        return np.vstack([kw, kw / phases * (np.arange(every)[:, None] < phases)])

    def sample(self, now):
        """What its meter shows of a car that may take less, on fewer phases."""
        amps = self.allowed_by_phase(np.array([now]))[1:, 0] / 0.23
        amps = np.minimum(amps, self.car_a) * (np.arange(len(amps)) < self.car_phases)
        return self.session, Sample(now + self.skew_s, amps.sum() * 0.23, tuple(np.abs(amps)))


@dataclass
class Site:
    """The controller, its store, and the boxes. By default nothing is lost or late."""

    area: object
    settings: ControlSettings = FAST
    now: float = START
    cars: dict = field(default_factory=dict)

    def __post_init__(self):
        self.boxes = {id: Box(c.charger) for id, c in self.area.connectors.items()}
        self.limits = Limits(self.area)
        self.stored, self.presence, self.acks, self.samples = {}, {}, {}, {}
        self.epoch, self.sessions, self.commands_sent = 0, 0, 0
        self.metered = None
        self.restart()

    def restart(self):
        self.epoch += 1
        states = {id: StoredState.decode(text).state() for id, text in self.stored.items()}
        self.controller = Controller(self.limits, self.settings, states, self.now)

    def plug_in(self, id, energy_kwh=50.0, hours=8.0, planned=None, **request):
        box = self.boxes[id]
        self.sessions += 1
        box.session, box.started = f"s{self.sessions}", self.now + box.skew_s
        box.delivered_kwh = 0.0
        session = LiveSession(
            box.session, box.charger.id, 1, self.now, Request(**request), power_kw=0.0
        )
        need = Need(energy_kwh, self.now, self.now + hours * 3600, "driver", True)
        self.cars[box.session] = SteeredCar(session, need, planned)

    def proof(self, id):
        box = self.boxes[id]
        return self.now + box.skew_s, box.session, box.started

    def store_proof(self, id, proof):
        if proof[0] >= self.presence.get(id, (-math.inf,))[0]:
            self.presence[id] = proof

    def store_sample(self, id, sample):
        self.samples[id] = sample

    def store_ack(self, id, command):
        self.acks[id] = max(self.acks.get(id, (0, 0)), (command.epoch, command.seq))

    def decide(self, news=None):
        """What the dispatcher does: listen, decide, store. The caller delivers the commands.

        With `news`, it only reacts to those connectors.
        """
        controller, cars = self.controller, {}
        for id, (at, session, started) in self.presence.items():
            controller.hear_presence(id, min(at, self.now), session, started)
            if session:
                car = self.cars[session]
                live = replace(car.session, delivered_kwh=self.boxes[id].delivered_kwh)
                cars[id] = replace(car, session=live)
        for id, (epoch, seq) in self.acks.items():
            waits = self.boxes[id].waits
            controller.hear_ack(id, epoch, seq, self.now, keeps_fallback=True, waits=waits)
        for id, (session, sample) in self.samples.items():
            if session and session == controller.states[id].session:
                controller.hear_sample(id, sample)
        if news is None:
            self.decision = controller.decide(cars, self.now, self.epoch, self.metered)
        else:
            news = {id: cars.get(id) for id in news}
            self.decision = controller.react(news, self.now, self.epoch, self.metered)
        for id in self.decision.commands:
            self.stored[id] = StoredState.of(controller.states[id], None).encode()
        self.commands_sent += len(self.decision.commands)
        return self.decision.commands

    def run(self, seconds, silent=(), metering=False):
        """A perfect network, except for the `silent` connectors."""
        for _ in range(round(seconds / 10)):
            heard = [id for id in self.boxes if id not in silent]
            for id in heard:
                self.store_proof(id, self.proof(id))
                if metering:
                    self.store_sample(id, self.boxes[id].sample(self.now))
            rounds = 0
            while commands := self.decide():
                assert (rounds := rounds + 1) < MOST_ROUNDS, "the commands never come to rest"
                for id in set(heard) & commands.keys():
                    if self.boxes[id].take(commands[id], self.now):
                        self.store_ack(id, commands[id])
            for id, kw in self.power_kw().items():
                self.boxes[id].delivered_kwh += kw * 10 / 3600
            self.now += 10

    def power_kw(self):
        now = np.array([self.now])
        return {id: float(box.allowed_kw(now)[0]) for id, box in self.boxes.items()}


def breaches(area, kw_by_connector, base_kw_of=None, limit_kw_of=None):
    """The limits that these powers would exceed, each by time or as `allowed_by_phase` gives it.

    A node's base load and its limit in kW can be given over time, in place of what it declares.
    """
    found = []
    for node in area.nodes.values():
        below = [n for n in area.nodes.values() if node.id in area.path(n.id)]
        base_kw = (base_kw_of or {}).get(node.id, sum(n.base_load_kw for n in below))
        kw, export_kw, amps = 0.0, 0.0, dict.fromkeys(("L1", "L2", "L3"), 0.0)
        for id, drawn in kw_by_connector.items():
            charger = area.connectors[id].charger
            if node.id in area.path(charger.node):
                total, *own = drawn if drawn.ndim == 2 else [drawn]
                kw, export_kw = kw + np.maximum(total, 0), export_kw + np.maximum(-total, 0)
                own_a = np.abs(own or [total / charger.phases] * charger.phases) / 0.23
                wired = own_a if charger.wiring else [own_a.max(axis=0)] * 3
                for phase, a in zip(charger.wiring or list(amps), wired, strict=True):
                    amps[phase] = amps[phase] + a
        checks = [
            ("kW", kw, (limit_kw_of or {}).get(node.id, node.limit_kw), base_kw),
            ("export", export_kw, node.export_limit_kw, 0),
        ]
        checks += [(phase, a, node.limit_a, base_kw / 0.69) for phase, a in amps.items()]
        for name, load, limit, base in checks:
            if limit is not None and (over := load - np.maximum(limit - base, 0)).max() > 1e-4:
                found.append((node.id, name, float(over.max()), int(over.argmax())))
    return found
