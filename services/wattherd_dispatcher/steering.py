"""Connects one area's controller to the store and to the chargers' topics."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from enum import Enum, auto
from math import inf

from wattherd.app.sessions import ConnectorReport, ObservedCar
from wattherd.control.connector_state import ConnectorState, Sent
from wattherd.control.controller import Controller, Decision
from wattherd.control.limits import Limits
from wattherd.control.observations import CONFIRM_S, Sample
from wattherd.control.plan_in_force import PlanInForce, car_to_steer
from wattherd.control.requested_power import SteeredCar
from wattherd.control.stored_state import StoredState
from wattherd.domain.grid import Area, Connector
from wattherd.domain.node_needs import settings_at
from wattherd.messaging.message import Message, announcement, message
from wattherd.messaging.payloads import Command, Period
from wattherd.runtime.service import Context
from wattherd.storage.redis.leases import Leases
from wattherd_dispatcher.building import Building

PLAN_WAIT_S = 15.0
"""How long a new car, or a new request, waits for a plan before it charges without one."""


class Urgency(Enum):
    ROUTINE = auto()
    SOON = auto()
    """Acknowledgements have freed headroom that a car is waiting for."""
    AT_ONCE = auto()


class AreaSteering:
    def __init__(
        self,
        context: Context,
        leases: Leases,
        area: Area,
        epoch: int,
        now: float,
        plans_come: Callable[[], bool],
    ) -> None:
        self.area, self.epoch, self._plans_come = area, epoch, plans_come
        self._settings, self._leases, self._clock = context.settings, leases, context.clock
        self._store = context.store
        by_node = {id: settings_at(context.settings, area, id) for id in area.nodes}
        self._settings_at = {id: by_node[charger.node] for id, charger in area.chargers.items()}
        self.live = context.store.live_area(area.id, area.chargers)
        self._stored = context.store.connector_states.take_over(area.id)
        # In shadow mode the gateway clears our profiles, so what was acknowledged holds no more.
        kept = {} if self._settings.shadow else self._stored
        states = {id: stored.state() for id, stored in kept.items()}
        self.controller = Controller(Limits(area), self._settings.control, states, now)
        self.building = Building(context, area)
        self.decision = Decision({}, {}, [])
        self.latencies_s: list[float] = []
        """Of the commands that were acknowledged since the service last emptied it."""
        self._in_force: PlanInForce | None = None
        self._resent_at: dict[str, float] = {}
        self._wanted: dict[str, object] = {}
        self._asked_at: dict[str, float] = {}
        self._news: dict[str, None] = {}

    def listen(self, now: float) -> Urgency:
        """Take in what the chargers and the meters have said."""
        headroom_freed = False
        changed = self.live.refresh()
        # After a stall, an acknowledgement may be younger than the step. Its guard time runs from
        # when it was read.
        now = max(now, self._clock.now())
        for id in changed:
            if id in self.area.connectors:
                before, report = self.controller.states[id], self.live.connectors[id]
                self._hear(id, report, now)
                heard, wants = self.controller.states[id], _wants(report)
                counts_anew = self._counts_as(before, now) != self._counts_as(heard, now)
                if id not in self._wanted or self._wanted[id] != wants:
                    self._wanted[id], self._asked_at[id], self._news[id] = wants, now, None
                elif counts_anew:
                    self._news[id] = None
                if before.sent is not heard.sent and not self.decision.settled:
                    headroom_freed |= not all(map(heard.in_force[0].only_raises, before.in_force))
        if self.building.listen(self.controller, now) or self._news:
            return Urgency.AT_ONCE
        return Urgency.SOON if headroom_freed else Urgency.ROUTINE

    def read_limits(self, now: float) -> None:
        temporary = tuple(self._store.limits.get(self.area.id, now, firm_only=True))
        if temporary != self.controller.limits.temporary:
            self.controller.limits = Limits(self.area, temporary)

    def decide(self, now: float) -> list[Message]:
        """A round, for which it reads the limits and the plan."""
        self.read_limits(now)
        self._in_force = self._store.plans.get(self.area.id)
        self._news.clear()
        metered = self.building.count(now)
        if not self._settings.shadow:
            cars = {id: car for id in self.area.connectors if (car := self._car(id, now))}
            self.decision = self.controller.decide(cars, now, self.epoch, metered)
        states = self.controller.states
        self._save(states, gone=list(self._stored.keys() - states.keys()))
        learned = self._share_observations()
        if self._settings.shadow:
            return []
        news = [announcement("areas", self.area.id, "cars", now)] if learned else []
        return [*self._messages(self._overdue(now)), *news]

    def react(self, now: float) -> list[Message]:
        """Send only the urgent commands. It needs an earlier round, and another must follow."""
        news = {id: self._car(id, now) for id in self._news}
        self._news.clear()
        self.decision = self.controller.react(news, now, self.epoch, self.building.count(now))
        self._save(self.decision.commands)
        return self._messages({})

    def _car(self, id: str, now: float) -> SteeredCar | None:
        report = self.live.connectors.get(id)
        session = report.session if report else None
        if session is None:
            return None
        settings = self._settings_at.get(session.charger, self._settings)
        car = car_to_steer(settings, session, self._in_force, now)
        is_new = now - self._asked_at.get(id, -inf) < PLAN_WAIT_S
        if is_new and not (self._in_force and self._in_force.knows(session)):
            return replace(car, awaits_plan=self._plans_come())
        return car

    def _messages(self, repeats: dict[str, Sent]) -> list[Message]:
        commands = repeats | self.decision.commands
        return [_message(self.area.connectors[id], command) for id, command in commands.items()]

    def _hear(self, id: str, report: ConnectorReport, now: float) -> None:
        heard, record = report.heard, report.record
        if heard.presence:
            name = record.name if record and report.session else None
            # A status may name a session whose own messages have not come yet.
            name = name if record else heard.presence[1]
            started = record.started.at if record and record.started else -inf
            self.controller.hear_presence(id, min(heard.presence[0], now), name, started)
        if ack := heard.ack:
            self.latencies_s += [
                now - sent.sent_at
                for sent in self.controller.states[id].sent
                if (sent.epoch, sent.seq, sent.acknowledged) == (ack.epoch, ack.seq, False)
            ]
            self.controller.hear_ack(
                id, ack.epoch, ack.seq, now, keeps_fallback=ack.keeps_fallback, waits=ack.waits
            )
        if (session := report.session) and session.power_kw is not None:
            sample = Sample(session.power_at, session.power_kw, session.current_a)
            self.controller.hear_sample(id, sample)

    def _counts_as(self, state: ConnectorState, now: float) -> object:
        unreachable = state.out_of_reach(now, self._settings.control.ack_timeout_s)
        return (
            state.at_rating,
            state.newest.waits,
            state.overdraw_kw,
            state.stuck_kw,
            unreachable,
        )

    def _save(self, ids: Iterable[str], gone: Sequence[str] = ()) -> None:
        states, setpoints, stored = self.controller.states, self.decision.setpoints, self._stored
        changed = {
            id: state
            for id in ids
            if (state := StoredState.of(states[id], setpoints.get(id))) != stored.get(id)
        }
        self._store.connector_states.put(self.area.id, changed, gone, self._leases)
        stored |= changed
        for id in gone:
            del stored[id]

    def _share_observations(self) -> bool:
        """Store what is new of the cars. True if one takes other power than its plan counts on."""
        news, upsets_plan = {}, False
        for id, state in self.controller.states.items():
            report = self.live.connectors.get(id)
            if not (state.session and report and (session := report.session)):
                continue
            phases, kw = state.car_phases, state.car_kw
            if (phases, kw) != (session.seen_phases, session.seen_kw):
                news[id] = ObservedCar(session=state.session, phases=phases, kw=kw)
                upsets_plan |= phases != session.seen_phases or session.seen_kw is None
        self.live.put_observed(news)
        return upsets_plan

    def _overdue(self, now: float) -> dict[str, Sent]:
        """Commands to send again, for want of an acknowledgement or of an effect."""
        overdue = {}
        for id in self.area.connectors:
            state = self.controller.states[id]
            command = state.newest
            sent_at = max(command.sent_at, self._resent_at.get(id, -inf))
            lost = (
                not command.acknowledged and now - sent_at >= self._settings.control.ack_timeout_s
            )
            ignored = now - CONFIRM_S < state.ignoring_since <= state.sampled_at > sent_at
            if lost or (ignored and not command.is_unknown):
                overdue[id], self._resent_at[id] = command, now
        return overdue


def _wants(report: ConnectorReport) -> object:
    return report.session and (report.session.id, report.session.request, report.session.full)


def _message(connector: Connector, sent: Sent) -> Message:
    charger = connector.charger
    command = Command(
        connector=connector.number,
        session=sent.session,
        epoch=sent.epoch,
        seq=sent.seq,
        expires_at=sent.expires_at,
        schedule=tuple(Period(start=start, limit_kw=kw) for start, kw in sent.schedule),
        fallback_kw=sent.fallback_kw,
        start_wait_s=sent.start_wait_s,
        phases=sent.phases or charger.phases,
        voltage_v=charger.voltage_v,
    )
    return message("chargers", charger.id, "command", command)
