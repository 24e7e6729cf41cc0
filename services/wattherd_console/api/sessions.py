"""Sessions: what each is doing and why, and the operator's word on it."""

from typing import Literal

from fastapi import APIRouter

from wattherd.app.sessions import SessionEntry
from wattherd.domain.model import Figure
from wattherd.domain.needs import Request
from wattherd_console.api.common import (
    Page,
    Paging,
    Scope,
    Search,
    TheContext,
    conflict,
    matches,
    not_found,
)
from wattherd_console.api.me import NeedRequest, checked_departure
from wattherd_console.context import ConsoleContext
from wattherd_console.session_views import SessionView, Step, car_of, view_of, views

router = APIRouter(prefix="/sessions", tags=["sessions"])


class SessionDetail(SessionView):
    plan: list[Step]
    quoted_per_mwh: Figure | None


@router.get("")
def list_sessions(
    context: TheContext,
    paging: Paging,
    scope: Scope,
    state: Literal["open", "closed"] | None = None,
    at_risk: bool = False,
    q: Search = "",
) -> Page[SessionView]:
    """Those at risk first, then the other open ones, then the closed; the newest on top."""
    entries, areas = context.entries(), context.areas_now()
    if state:
        entries = [e for e in entries if (e.ended_at is None) == (state == "open")]
    if scope is not None:
        entries = [e for e in entries if e.area in scope]
    if q:
        entries = [e for e in entries if matches(q, e.charger, e.user, e.id)]
    if at_risk:
        entries = [e for e in entries if (car := car_of(e, areas)) and car.risk]

    def urgency(entry: SessionEntry) -> tuple[int, float, str]:
        if entry.ended_at is not None:
            return 4, -entry.ended_at, entry.id
        if (car := car_of(entry, areas)) is None:
            return 3, -entry.arrival, entry.id
        if car.risk:
            return 0, -car.risk.kwh, entry.id
        finished = car.setpoint and car.setpoint.reason in ("done", "full", "stopped")
        return 2 if finished else 1, -entry.arrival, entry.id

    return paging.of(sorted(entries, key=urgency), lambda page: views(context, page, areas))


@router.get("/{id}")
def get_session(context: TheContext, id: str) -> SessionDetail:
    """One session, with its plan."""
    entry = _find(context, id)
    view, plan = view_of(context, entry)
    return SessionDetail(**dict(view), plan=plan, quoted_per_mwh=context.quote_of(entry))


@router.post("/{id}/boost", status_code=204)
def boost_session(context: TheContext, id: str) -> None:
    """Charge at full power, ahead of every plan and within the limits. A quoted price stands."""
    context.request(_open(context, id), Request(charge_now=True, stopped=False))


@router.post("/{id}/stop", status_code=204)
def stop_session(context: TheContext, id: str) -> None:
    """Give it no more power. The car stays plugged in."""
    context.request(_open(context, id), Request(charge_now=False, stopped=True))


@router.post("/{id}/resume", status_code=204)
def resume_session(context: TheContext, id: str) -> None:
    """Undo a boost or a stop: follow the plan again."""
    context.request(_open(context, id), Request(charge_now=False, stopped=False))


@router.post("/{id}/need", status_code=204)
def state_session_need(context: TheContext, id: str, asked: NeedRequest) -> None:
    """State the session's whole energy, and its departure. A quoted price and a stop stand."""
    entry, departure = _open(context, id), checked_departure(context, asked.departure)
    context.request(entry, Request(energy_kwh=asked.energy_kwh, departure=departure, product=None))


def _find(context: ConsoleContext, id: str) -> SessionEntry:
    if (entry := context.entry(id)) is None:
        raise not_found("session", id)
    return entry


def _open(context: ConsoleContext, id: str) -> SessionEntry:
    if (entry := _find(context, id)).ended_at is not None:
        raise conflict("this session has ended")
    return entry
