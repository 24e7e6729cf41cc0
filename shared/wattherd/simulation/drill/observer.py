"""The drill's client of the broker: it plays probe chargers, sends orders and records bids."""

import time
from collections.abc import Callable
from itertools import count

from wattherd.app.fleet import change_fleet
from wattherd.domain.errors import SetupError
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Charger
from wattherd.domain.grid_events import GridEvent, GridReceipt
from wattherd.domain.ids import session_id
from wattherd.domain.needs import Request
from wattherd.domain.positions import Bid
from wattherd.domain.time import HOUR
from wattherd.local.launcher import Stack
from wattherd.messaging import topics
from wattherd.messaging.bus.threaded import ThreadedBus
from wattherd.messaging.message import Message, message
from wattherd.messaging.payloads import Ack, Command, Event, Receipt
from wattherd.runtime.clock import make_clock
from wattherd.simulation.drill import checkups
from wattherd.simulation.drill.orders import ORDERS_TOPIC, Order
from wattherd.simulation.drill.stage import AREAS, PORTFOLIO, chargers
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.store import LiveStore

RESEND_S = 0.5
PATIENCE_S = 60.0
PROBES = {f"probe-{area}": area for area in AREAS}
LATECOMER = "latecomer"
"""A charger whose sessions arrive days late, and so go straight on to the archive."""


class Observer:
    def __init__(self, stack: Stack, store: LiveStore) -> None:
        self.clock, self._plans = make_clock(store.settings.clock), store.plans
        self._stack, self._fleet = stack, [charger.id for charger in chargers()]
        # They draw nothing, and their rating takes next to nothing from the others.
        places = (PROBES | {LATECOMER: AREAS[0]}).items()
        added = [Charger(id=id, node=node, max_kw=0.1, min_a=0) for id, node in places]
        change_fleet(store, FleetChange(chargers=added), self.clock.now())
        self._operator = ThreadedBus(stack.mqtt_url, "")
        answers = topics.every("portfolios", "bid"), topics.every("areas", "grid-receipt")
        self._operator.connect([topics.PREFIX + "chargers/#", *answers])
        as_chargers = stack.secrets.mqtt_url(stack.bare_urls["mqtt_url"], "simulator")
        self._chargers = ThreadedBus(as_chargers, "")
        self._chargers.connect([])
        self._numbers = count()
        self._unanswered: dict[tuple[str, str], Message] = {}
        self._unanswered_caps: GridEvent | None = None
        self._resent_at = 0.0
        self._commanded: dict[str, str | None] = {}
        self._heard_at: dict[str, float] = {}
        self.obedient: set[str] = set()
        self.bids: list[Bid] = []
        self.late_kwh: dict[str, float] = {}

    @property
    def connected(self) -> bool:
        return self._operator.connected and self._chargers.connected

    def close(self) -> None:
        self._operator.close()
        self._chargers.close()

    def order(self, order: Order) -> None:
        self._operator.publish(Message(ORDERS_TOPIC, order.model_dump_json().encode()))

    def ask_to_settle(self) -> None:
        self._operator.publish(Message(topics.topic("portfolios", PORTFOLIO, "settle"), b"{}"))

    def wait(self, seconds: float, until: Callable[[], object] = lambda: False) -> bool:
        """Listen for that long in real time. True if `until` came to hold first."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for received in self._operator.receive(0.05):
                self._hear(received)
            if time.monotonic() - self._resent_at > RESEND_S and self._chargers.connected:
                self._resent_at = time.monotonic()
                for event in self._unanswered.values():
                    self._chargers.publish(event)
                if caps := self._unanswered_caps:
                    self._operator.publish(message("areas", caps.node, "grid-event", caps))
            try:
                if until():
                    return True
            except STORE_ERRORS:
                pass
        return False

    def expect(self, what: str, until: Callable[[], object]) -> None:
        if not self.wait(PATIENCE_S, until):
            raise SetupError(f"the drill waited in vain for {what}; see {self._stack.logs}")

    def send_caps(self, caps: GridEvent, patience_s: float) -> bool:
        """True once the grid service has accepted them. A repeat changes nothing."""
        self._unanswered_caps, self._resent_at = caps, 0.0
        return self.wait(patience_s, lambda: self._unanswered_caps is None)

    def await_control(self, caps: GridEvent, *, with_console: bool = True) -> float:
        """Seconds until new cars are commanded and planned, and chargers and services answer."""
        began, name, now = time.monotonic(), f"probe-{next(self._numbers)}", self.clock.now()
        need = Request(energy_kwh=0.01, departure=now + 6 * HOUR)
        for probe in PROBES:
            self._say(probe, Event(id=f"a-{name}", type="started", session=name, at=now, need=need))

        def in_control() -> bool:
            return (
                all(self._commanded.get(probe) == name for probe in PROBES)
                and all(self._heard_at.get(charger, 0.0) > began for charger in self._fleet)
                and all(self._is_planned(area, session_id(p, name)) for p, area in PROBES.items())
            )

        def left_s() -> float:
            return began + PATIENCE_S - time.monotonic()

        # In this order, since the grid service's answer would prompt a plan and a decision.
        self.wait(left_s(), in_control)
        self.send_caps(caps, left_s())
        self.wait(left_s(), lambda: not with_console or checkups.all_answer(self._stack))
        took_s = time.monotonic() - began
        for probe in PROBES:
            self._say(probe, Event(id=f"z-{name}", type="ended", session=name, at=self.clock.now()))
        return took_s

    def deliver_old_session(self, start: float) -> None:
        name = f"late-{len(self.late_kwh)}"
        began = {"type": "started", "at": start, "meter_kwh": 0.0}
        ended = {"type": "ended", "at": start + 2 * HOUR, "meter_kwh": 0.15}
        for facts in (began, ended):
            event = {"id": f"{facts['type']}-{name}", "session": name, **facts}
            self._say(LATECOMER, Event.model_validate(event))
        self.late_kwh[session_id(LATECOMER, name)] = 0.15

    def _is_planned(self, area: str, session: str) -> bool:
        in_force = self._plans.get(area)
        return in_force is not None and session in in_force.basis

    def _say(self, charger: str, event: Event) -> None:
        self._unanswered[charger, event.id] = message("chargers", charger, "event", event)
        self._resent_at = 0.0

    def _hear(self, received: Message) -> None:
        _, id, kind = topics.parse(received.topic)
        if kind == "bid":
            # A retained copy is the broker's, and no new sending.
            self.bids += [] if received.retain else [Bid.model_validate_json(received.payload)]
        elif kind == "grid-receipt" and GridReceipt.model_validate_json(received.payload).accepted:
            self._unanswered_caps = None
        elif kind == "receipt":
            self._unanswered.pop((id, Receipt.model_validate_json(received.payload).id), None)
        elif kind == "command" and id in PROBES:
            command = Command.model_validate_json(received.payload)
            self._commanded[id] = command.session
            # A car whose charger does not answer is left out of the plan.
            ack = Ack(epoch=command.epoch, seq=command.seq, accepted=True)
            self._chargers.publish(message("chargers", id, "ack", ack))
        elif kind in ("status", "telemetry", "ack"):
            self._heard_at[id] = time.monotonic()
            if kind == "ack" and Ack.model_validate_json(received.payload).accepted:
                self.obedient.add(id)
