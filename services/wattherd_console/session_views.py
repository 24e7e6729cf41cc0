"""Sessions as the API shows them."""

from collections.abc import Sequence
from functools import cache
from typing import Literal

import numpy as np

from wattherd.app.area.cars import CarNow
from wattherd.app.area.live import LiveSnapshot
from wattherd.app.needs.risk import CAUSES, Status
from wattherd.app.sessions import SessionEntry
from wattherd.app.settle import meter_logs
from wattherd.domain.model import Figure, Instant, View
from wattherd.domain.needs import Request, Source
from wattherd.domain.series import Prices
from wattherd.domain.time import DAY, HOUR, Slots
from wattherd_console import why
from wattherd_console.context import ConsoleContext


class NeedView(View):
    energy_kwh: Figure
    deadline: Instant
    source: Source
    """Where the deadline comes from."""
    energy_is_stated: bool


class RiskView(View):
    shortfall_kwh: Figure
    cause: str
    why: str


class SessionView(View):
    id: str
    charger: str
    connector: int
    state: Literal["open", "closed"]
    energy_kwh: Figure
    """Imported less exported, up to the newest meter reading."""
    area: str
    user: str
    arrival: Instant
    ended_at: Instant | None
    reason: str
    why: str
    """Why it is charging or waiting now."""
    power_kw: Figure | None = None
    allowed_kw: Figure | None = None
    soc: Figure | None = None
    need: NeedView | None = None
    request: Request | None = None
    """What the driver, the car and the operator have asked."""
    risk: RiskView | None = None
    """Set if its need will be missed."""
    status: Status | None = None
    """Of a connected car. Only `on-track` says that it will be ready by the need's deadline."""


class Step(View):
    start: Instant
    end: Instant
    kw: Figure
    price_per_mwh: Figure | None


def views(
    context: ConsoleContext, entries: Sequence[SessionEntry], areas: dict[str, LiveSnapshot]
) -> list[SessionView]:
    @cache
    def prices(portfolio: str) -> Prices | None:
        return context.prices(portfolio, Slots.covering(context.now(), context.now() + 2 * DAY))

    cars = {entry.id: car for entry in entries if (car := car_of(entry, areas))}
    logs = meter_logs(context.store, [entry for entry in entries if entry.id not in cars])
    booked_kwh = {log.session: log.energy_kwh for log in logs}
    found = []
    for entry in entries:
        known = entry._asdict() | {"state": "open" if entry.ended_at is None else "closed"}
        if car := cars.get(entry.id):
            state = areas[entry.area]
            known |= _connected(context, car, state, prices(state.portfolio.id))
        else:
            reason = "unheard" if entry.ended_at is None else "ended"
            known |= {"reason": reason, "why": why.words(reason)}
            known["energy_kwh"] = booked_kwh.get(entry.id, 0.0)
        found.append(SessionView.model_validate(known))
    return found


def view_of(context: ConsoleContext, entry: SessionEntry) -> tuple[SessionView, list[Step]]:
    """One session, and its plan from now to its deadline."""
    area = context.fleet().areas.get(entry.area)
    areas = {area.id: context.area_now(area)} if area and entry.ended_at is None else {}
    car = car_of(entry, areas)
    return views(context, [entry], areas)[0], _steps(context, car, areas[entry.area]) if car else []


def car_of(entry: SessionEntry, areas: dict[str, LiveSnapshot]) -> CarNow | None:
    connected = entry.ended_at is None and entry.area in areas
    return areas[entry.area].cars.get(entry.id) if connected else None


def risk_view(car: CarNow) -> RiskView | None:
    if car.risk is None:
        return None
    kwh, cause = car.risk
    return RiskView(shortfall_kwh=kwh, cause=cause, why=CAUSES.get(cause, cause))


def _connected(
    context: ConsoleContext, car: CarNow, state: LiveSnapshot, prices: Prices | None
) -> dict[str, object]:
    session, reason = car.session, why.reason_of(car, shadow=context.settings.shadow)
    return {
        "energy_kwh": session.delivered_kwh,
        "reason": reason,
        "why": why.explain(reason, car, state, prices),
        "power_kw": session.power_kw,
        "allowed_kw": car.setpoint.kw if car.setpoint and car.reachable else None,
        "soc": session.soc,
        "need": vars(car.need),
        "request": session.request,
        "risk": risk_view(car),
        "status": car.status,
    }


def _steps(context: ConsoleContext, car: CarNow, state: LiveSnapshot) -> list[Step]:
    if not (car.reachable and car.steered and state.in_force and state.in_force.knows(car.session)):
        return []
    plan = state.in_force.plan
    first, last = state.in_force.basis[car.session.id].window(plan)
    slots = Slots.covering(state.now, min(last, plan.slots.end), plan.slots.step_s)
    if not slots.count:
        return []
    prices = context.prices(
        state.portfolio.id, Slots.covering(slots.start - HOUR, slots.end + HOUR)
    )
    price = prices.mean_on(slots).tolist() if prices else [None] * slots.count
    edges = np.clip(slots.edges, max(first, state.now), last).tolist()
    kw = plan.kw_on([car.session.id], slots)[0].tolist()
    return [
        Step(start=start, end=end, kw=power, price_per_mwh=cost)
        for start, end, power, cost in zip(edges, edges[1:], kw, price, strict=False)
        if end > start
    ]
