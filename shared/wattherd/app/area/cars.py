"""Each connected car as it is now: its need, its setpoint, and whether it will be ready."""

from dataclasses import dataclass, replace

from wattherd.app.needs.battery import SOC_RESOLUTION, until_full_kwh
from wattherd.app.needs.learned import learned_need
from wattherd.app.needs.risk import Held, Risk, Status, risk_of, status_of
from wattherd.control.controller import Setpoint
from wattherd.control.observations import least_offered_kw
from wattherd.control.plan_in_force import STALE_AFTER_SLOTS, PlanInForce
from wattherd.control.stored_state import StoredState
from wattherd.domain.grid import Area, Charger
from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.node_needs import settings_at
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR

_STARTS_WITHIN_S = 120.0
_NOTHING_KW = 0.1


@dataclass(frozen=True, slots=True)
class CarNow:
    session: LiveSession
    charger: Charger
    need: Need
    setpoint: Setpoint | None
    reachable: bool
    risk: Risk | None
    status: Status
    steered: bool


def car_now(
    settings: Settings,
    area: Area,
    session: LiveSession,
    state: StoredState | None,
    in_force: PlanInForce | None,
    now: float,
    *,
    reachable: bool,
    steered: bool,
) -> CarNow:
    charger, planned = area.chargers[session.charger], None
    max_kw, has_plan = session.most_kw(charger), False
    if in_force and in_force.knows(session):
        need = in_force.basis[session.id].need
        planned = Risk(*in_force.plan.shortfall_of(session.id))
        has_plan = now <= in_force.plan.made_at + STALE_AFTER_SLOTS * in_force.plan.slots.step_s
    else:
        need = learned_need(session, None, now, max_kw, settings_at(settings, area, charger.node))
    full_kwh = until_full_kwh(session, max_kw, settings.planning.v2g.charge_efficiency)
    if need.energy_is_stated and full_kwh is not None and full_kwh < need.energy_kwh:
        # A car that will be full is ready, whatever was asked for.
        beyond_kwh, need = need.energy_kwh - full_kwh, replace(need, energy_kwh=full_kwh)
        planned = planned and Risk(planned.kwh - beyond_kwh, planned.cause)
    if planned and planned.cause == "battery":
        planned = _besides_battery(
            planned.kwh, session, max_kw * (need.deadline - now) / HOUR, need
        )
    state = state if state and state.is_for(session.id) else None
    held = _held(state, now, has_plan=has_plan, steered=steered) if state else None
    idle = session.full or (state is not None and _takes_nothing(session, state))
    risk = risk_of(session, need, max_kw, planned, now, reachable=reachable, idle=idle, held=held)
    status = status_of(session, need, risk, idle=idle, steered=steered)
    setpoint = state.setpoint if state else None
    return CarNow(session, charger, need, setpoint, reachable, risk, status, steered)


def _besides_battery(kwh: float, session: LiveSession, reach_kwh: float, need: Need) -> Risk | None:
    """A plan names only the main cause of a shortfall. This is the rest, if it is no rounding."""
    if kwh <= SOC_RESOLUTION * (session.request.battery_kwh or 0.0):
        return None
    if need.energy_kwh - session.delivered_kwh > reach_kwh:
        return Risk(kwh, "stay")
    return Risk(kwh, "contract" if session.request.contract else "limit")


def _held(state: StoredState, now: float, *, has_plan: bool, steered: bool) -> Held | None:
    newest, setpoint = state.sent[-1], state.setpoint
    # A dispatcher that is running lets a command run out while the fallback is what it wants.
    if not (steered or newest.is_unknown) and newest.keeps_fallback and newest.expires_at < now:
        return Held(newest.fallback_kw, "fallback")
    if not has_plan and setpoint and setpoint.reason == "limit":
        return Held(setpoint.kw, "limit")
    return None


def _takes_nothing(session: LiveSession, state: StoredState) -> bool:
    """Though power has been on offer for a while. Not every charger reports that by itself."""
    if session.power_kw is None or abs(session.power_kw) >= _NOTHING_KW:
        return False
    at = session.power_at
    return least_offered_kw(state.state(), at - _STARTS_WITHIN_S, at) > _NOTHING_KW
