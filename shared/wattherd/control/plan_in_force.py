"""Sets the plan in force beside the live sessions, for the controller to follow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wattherd.control.requested_power import PlannedPower, SteeredCar
from wattherd.domain.arrays import Floats
from wattherd.domain.needs import LiveSession, Need, resolve_need
from wattherd.domain.plans import AreaPlan
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, MINUTE

STALE_AFTER_SLOTS = 3


@dataclass(frozen=True)
class PlanBasis:
    """What a session's plan was made from."""

    need: Need
    delivered_kwh: float
    request: int
    """A checksum of the request, which tells when the driver has changed it."""
    at_once: bool = False

    @classmethod
    def of(cls, session: LiveSession, need: Need) -> "PlanBasis":
        request = session.request
        at_once = request.charge_now or need.hurries(session.delivered_kwh)
        return cls(need, session.delivered_kwh, request.checksum, at_once)

    def window(self, plan: AreaPlan) -> tuple[float, float]:
        """When the plan's powers apply."""
        if self.need.deadline <= plan.made_at:
            return plan.made_at, plan.slots.end
        earliest = plan.made_at if self.at_once else max(plan.made_at, self.need.earliest)
        return earliest, self.need.deadline


@dataclass(frozen=True, eq=False)
class PlanInForce:
    plan: AreaPlan
    basis: dict[str, PlanBasis]
    """By session."""

    def knows(self, session: LiveSession) -> bool:
        basis = self.basis.get(session.id)
        return basis is not None and basis.request == session.request.checksum

    def planned(self, session: LiveSession, now: float) -> PlannedPower:
        """What the plan says of a session that it knows."""
        plan, basis = self.plan, self.basis[session.id]
        start, end = basis.window(plan)
        kw, until_kwh = self._courses[session.id]
        slots = plan.slots
        slot = min(max(slots.index(session.measured_at), 0), slots.count - 1)
        since = max(start, slots.start + slot * slots.step_s)
        running_s = max(min(session.measured_at, end, slots.end) - since, 0.0)
        delivered_kwh = session.delivered_kwh - basis.delivered_kwh
        behind_kwh = until_kwh.item(slot) + kw.item(slot) * running_s / HOUR - delivered_kwh
        return PlannedPower(
            kw=(plan.kw_at(session.id, now) or 0.0) if start <= now < end else 0.0,
            # With no headroom left, catching up only moves power between cars, and loses some.
            behind_kwh=0.0 if plan.tight else behind_kwh,
            to_come_kwh=until_kwh.item(-1) - delivered_kwh,
            scarce=self._scarce and session.request.contract is None,
        )

    @cached_property
    def _scarce(self) -> bool:
        return self.plan.tight or "limit" in self.plan.reasons

    @cached_property
    def _courses(self) -> dict[str, tuple[Floats, Floats]]:
        """Each session's kW by slot, and its planned energy up to each edge."""
        plan = self.plan
        windows = np.array([self.basis[id].window(plan) for id in plan.sessions]).reshape(-1, 2)
        edges = np.minimum(np.maximum(plan.slots.edges, windows[:, :1]), windows[:, 1:])
        until_kwh = np.zeros_like(edges)
        until_kwh[:, 1:] = np.cumsum(plan.kw * np.diff(edges), axis=1) / HOUR
        return dict(zip(plan.sessions, zip(plan.kw, until_kwh, strict=True), strict=True))


def car_to_steer(
    settings: Settings, session: LiveSession, in_force: PlanInForce | None, now: float
) -> SteeredCar:
    """The car with its need, and with what the plan says if the plan still speaks for it."""
    if in_force is None or not in_force.knows(session):
        need = resolve_need(session.request, session.arrival, settings.products, settings.needs)
        return SteeredCar(session, need)
    plan, basis = in_force.plan, in_force.basis[session.id]
    planned = in_force.planned(session, now)
    # An optimizer that has died cannot make up for what its last plan leaves short.
    stale = now > plan.made_at + STALE_AFTER_SLOTS * plan.slots.step_s
    remaining_kwh = basis.need.energy_kwh - session.delivered_kwh
    if stale and (now >= plan.slots.end or planned.to_come_kwh < remaining_kwh - 0.1):
        return SteeredCar(session, basis.need)
    finish_by = basis.need.deadline - settings.planning.margin_minutes * MINUTE
    slot_end = plan.slots.start + (plan.slots.index(now) + 1) * plan.slots.step_s
    may_hurry = planned.kw > 0 and not planned.scarce and session.request.contract is None
    if may_hurry and finish_by < slot_end and plan.made_at < basis.need.deadline:
        planned = _finishing_in(planned, max(finish_by - now, MINUTE))
    return SteeredCar(session, basis.need, planned)


def _finishing_in(planned: PlannedPower, seconds: float) -> PlannedPower:
    """A plan spreads the last slot's energy over all of the slot, which would use up the margin."""
    kw = planned.to_come_kwh / seconds * HOUR
    return replace(planned, kw=kw, behind_kwh=0.0) if kw > planned.corrected_kw else planned
