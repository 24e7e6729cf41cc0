"""Each connected car as it is now: its need, its setpoint, and whether it will be ready."""

from dataclasses import dataclass

from wattherd.app.needs.learned import learned_need
from wattherd.app.needs.risk import Risk, risk_of
from wattherd.app.sessions import ConnectorReport
from wattherd.control.controller import Setpoint
from wattherd.control.plan_in_force import PlanInForce
from wattherd.control.stored_state import StoredState
from wattherd.domain.grid import Area, Charger
from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.node_needs import settings_at
from wattherd.domain.settings import Settings


@dataclass(frozen=True, slots=True)
class CarNow:
    session: LiveSession
    charger: Charger
    need: Need
    setpoint: Setpoint | None
    reachable: bool
    risk: Risk | None


def car_now(
    settings: Settings,
    area: Area,
    session: LiveSession,
    report: ConnectorReport,
    state: StoredState | None,
    in_force: PlanInForce | None,
    now: float,
) -> CarNow:
    charger, planned = area.chargers[session.charger], None
    max_kw = session.most_kw(charger)
    if in_force and in_force.knows(session):
        need = in_force.basis[session.id].need
        planned = Risk(*in_force.plan.shortfall_of(session.id))
    else:
        need = learned_need(session, None, now, max_kw, settings_at(settings, area, charger.node))
    setpoint = state.setpoint if state and state.is_for(session.id) else None
    status = report.heard.status
    down = status and status.state in ("offline", "faulted") and status.at >= report.heard.at
    reachable = not (down or (setpoint and setpoint.reason == "out-of-reach"))
    risk = risk_of(session, need, max_kw, planned, now, reachable=reachable)
    return CarNow(session, charger, need, setpoint, reachable, risk)
