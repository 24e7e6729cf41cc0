"""Sets the plan in force beside the live sessions, for the controller to follow."""

from dataclasses import dataclass
from zlib import crc32

import numpy as np

from wattherd.control.wishes import Car, Planned
from wattherd.domain.needs import LiveSession, Need, resolve_need
from wattherd.domain.plans import AreaPlan
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR

STALE_AFTER_SLOTS = 3


@dataclass(frozen=True)
class Basis:
    """What a session's plan was made from."""

    need: Need
    delivered_kwh: float
    request: int
    """A checksum of the request, which tells when the driver has changed it."""

    @classmethod
    def of(cls, session: LiveSession, need: Need) -> "Basis":
        return cls(need, session.delivered_kwh, request_checksum(session))


@dataclass(frozen=True, eq=False)
class PlanInForce:
    plan: AreaPlan
    basis: dict[str, Basis]
    """By session."""

    def knows(self, session: LiveSession) -> bool:
        basis = self.basis.get(session.id)
        return basis is not None and basis.request == request_checksum(session)


def request_checksum(session: LiveSession) -> int:
    return crc32(session.request.model_dump_json().encode())


def car_to_steer(
    settings: Settings, session: LiveSession, in_force: PlanInForce | None, now: float
) -> Car:
    """The car with its need, and with what the plan says if the plan still speaks for it."""
    if in_force is None or not in_force.knows(session):
        need = resolve_need(session.request, session.arrival, settings.products, settings.needs)
        return Car(session, need)
    plan, basis = in_force.plan, in_force.basis[session.id]
    planned = _planned(plan, basis, session, now)
    # An optimizer that has died cannot make up for what its last plan leaves short.
    stale = now > plan.made_at + STALE_AFTER_SLOTS * plan.slots.step_s
    remaining_kwh = basis.need.energy_kwh - session.delivered_kwh
    if stale and (now >= plan.slots.end or planned.to_come_kwh < remaining_kwh - 0.1):
        return Car(session, basis.need)
    return Car(session, basis.need, planned)


def _planned(plan: AreaPlan, basis: Basis, session: LiveSession, now: float) -> Planned:
    kw, need = plan.kw_of(session.id), basis.need
    assert kw is not None
    overdue = need.deadline <= plan.made_at
    at_once = overdue or session.request.charge_now
    start = plan.made_at if at_once else max(plan.made_at, need.earliest)
    end = plan.slots.end if overdue else need.deadline
    edges = np.minimum(np.maximum(plan.slots.edges, start), end)
    planned_kwh = np.r_[0.0, np.cumsum(kw * np.diff(edges)) / HOUR]
    delivered_kwh = session.delivered_kwh - basis.delivered_kwh
    return Planned(
        kw=(plan.kw_at(session.id, now) or 0.0) if start <= now < end else 0.0,
        behind_kwh=float(np.interp(session.measured_at, edges, planned_kwh)) - delivered_kwh,
        to_come_kwh=float(planned_kwh[-1]) - delivered_kwh,
    )
