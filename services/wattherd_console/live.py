"""What the store says of each area now, read once and shared by all requests."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

from wattherd.app.needs.learned import learned_need
from wattherd.app.needs.risk import Risk, risk_of
from wattherd.app.sessions import ConnectorReport
from wattherd.control.controller import Setpoint
from wattherd.control.plan_in_force import PlanInForce
from wattherd.control.stored_state import StoredState
from wattherd.domain.grid import Area, Charger
from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.node_needs import settings_at
from wattherd.domain.settings.market import Portfolio
from wattherd.runtime.service import Context
from wattherd.storage.redis.connector_states import states_key

T = TypeVar("T")

_CHEAP_S = 0.03
_REST_FACTOR = 9


class Shared(Generic[T]):
    """A value that is worked out anew for each reader, unless that is costly.

    A costly one is kept for nine times as long as it took, up to a bound, so that more open pages
    cost little more. A small fleet is therefore always current.
    """

    def __init__(self, compute: Callable[[], T], longest_s: float = 10.0) -> None:
        self._compute, self._longest_s = compute, longest_s
        self.lock = threading.RLock()
        self._good_until = 0.0

    def get(self, *, fresh: bool = False) -> T:
        with self.lock:
            if fresh or time.monotonic() >= self._good_until:
                started = time.thread_time()
                self._value = self._compute()
                took_s = time.thread_time() - started
                rest_s = min(took_s * _REST_FACTOR, self._longest_s) if took_s > _CHEAP_S else 0.0
                self._good_until = time.monotonic() + rest_s
            return self._value

    def expire(self) -> None:
        self._good_until = 0.0


@dataclass(frozen=True, slots=True)
class CarNow:
    session: LiveSession
    charger: Charger
    need: Need
    max_kw: float
    phases: int | None
    """What the car has been seen to use, where that is less than its charger offers."""
    setpoint: Setpoint | None
    reachable: bool
    risk: Risk | None


@dataclass(frozen=True, eq=False)
class AreaNow:
    area: Area
    portfolio: Portfolio
    now: float
    connectors: dict[str, ConnectorReport]
    states: dict[str, StoredState]
    in_force: PlanInForce | None
    cars: dict[str, CarNow]
    """By session."""

    @cached_property
    def charging_kw(self) -> float:
        return sum(car.session.power_kw or 0.0 for car in self.cars.values())


def heard_at(state: ConnectorReport) -> float:
    heard = state.heard
    return max((m.at for m in (heard.event, heard.telemetry, heard.status) if m), default=0.0)


class AreaReader:
    def __init__(self, context: Context, area: Area) -> None:
        self.area, self._context = area, context
        self._live = context.store.live_area(area.id, area.chargers)
        self._plans = context.store.plans
        self._states: dict[bytes, StoredState] = {}
        self._lock = threading.Lock()

    def read(self) -> AreaNow:
        with self._lock:
            self._live.refresh()
            connectors, states = dict(self._live.connectors), self._read_states()
            in_force = self._plans.get(self.area.id)
        now, short = self._context.clock.now(), {}
        if in_force:
            plan = in_force.plan
            short = {
                plan.sessions[row]: Risk(float(plan.shortfall_kwh[row]), plan.reasons[row])
                for row in plan.shortfall_kwh.nonzero()[0]
            }
        cars = {
            session.id: self._car(state, session, states.get(id), in_force, short, now)
            for id, state in connectors.items()
            if (session := state.session) and session.charger in self.area.chargers
        }
        portfolio = self._context.settings.portfolio_of(self.area)
        return AreaNow(self.area, portfolio, now, connectors, states, in_force, cars)

    def _read_states(self) -> dict[str, StoredState]:
        """Parses only those that have changed."""
        stored, known = self._context.store.redis.hgetall(states_key(self.area.id)), self._states
        self._states = {t: known.get(t) or StoredState.decode(t) for t in stored.values()}
        return {id.decode(): self._states[text] for id, text in stored.items()}

    def _car(
        self,
        state: ConnectorReport,
        session: LiveSession,
        commanded: StoredState | None,
        in_force: PlanInForce | None,
        short: dict[str, Risk],
        now: float,
    ) -> CarNow:
        settings, charger = self._context.settings, self.area.chargers[session.charger]
        if in_force and in_force.knows(session):
            need, planned = in_force.basis[session.id].need, short.get(session.id)
        else:
            here = settings_at(settings, self.area, charger.node)
            need = learned_need(session, None, now, charger.max_kw, here)
            planned = None
        setpoint = phases = seen_kw = None
        if commanded and commanded.is_for(session.id):
            setpoint, phases, seen_kw = commanded.setpoint, commanded.car_phases, commanded.car_kw
        offered_kw = charger.most_kw(phases)
        max_kw = min(offered_kw, session.request.max_kw or offered_kw, seen_kw or offered_kw)
        status = state.heard.status
        down = status and status.state in ("offline", "faulted") and status.at >= heard_at(state)
        reachable = not (down or (setpoint and setpoint.reason == "out-of-reach"))
        risk = risk_of(session, need, max_kw, planned, now, reachable=reachable)
        return CarNow(session, charger, need, max_kw, phases, setpoint, reachable, risk)
