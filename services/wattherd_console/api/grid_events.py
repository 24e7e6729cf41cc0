"""Grid operators' events: caps, sheds and prices, and the report on each."""

from fastapi import APIRouter

from wattherd.app.grid_events.intake import GridEvents
from wattherd.domain.grid_events import (
    EventBaseline,
    EventPeriod,
    EventRecord,
    GridEvent,
    OutdatedRevisionError,
    State,
)
from wattherd.domain.model import Instant, View
from wattherd.settlement.demand_response import EventReport
from wattherd_console.api.common import (
    Page,
    Paging,
    Scope,
    TheContext,
    conflict,
    find_area,
    not_found,
)
from wattherd_console.context import ConsoleContext

router = APIRouter(prefix="/grid-events", tags=["grid events"])


class GridEventView(View):
    area: str
    state: State
    source: str
    received_at: Instant
    changed_at: Instant
    event: GridEvent
    """Its newest revision."""
    in_force: tuple[EventPeriod, ...]
    """Each revision counts from the moment that it arrived."""
    baseline: EventBaseline


@router.get("")
def list_grid_events(
    context: TheContext,
    paging: Paging,
    scope: Scope,
    area: str | None = None,
    state: State | None = None,
) -> Page[GridEventView]:
    """The latest to start come first."""
    now, events = context.now(), _grid(context).events
    areas = [*context.fleet().areas] if area is None else [find_area(context, area).id]
    areas = [id for id in areas if scope is None or id in scope]
    since = now if state in ("scheduled", "active") else 0.0
    every = (record for id in areas for record in events.between(id, since))
    records = [record for record in every if state in (None, record.state(now))]
    records.sort(key=lambda record: (-record.start, record.area, record.event.id))
    return paging.of(records, lambda page: [_view(record, now) for record in page])


@router.post("")
def send_grid_event(context: TheContext, event: GridEvent) -> GridEventView:
    """A new event, or with a known `id` a revision. The area is re-planned at once."""
    try:
        record = _grid(context).submit(event, "api", context.now()).record
    except OutdatedRevisionError as error:
        raise conflict(str(error)) from None
    context.announce(record.area, "limits")
    return _view(record, context.now())


@router.get("/{area}/{id}")
def get_grid_event(context: TheContext, area: str, id: str) -> GridEventView:
    return _view(_find(context, area, id), context.now())


@router.delete("/{area}/{id}", status_code=204)
def cancel_grid_event(context: TheContext, area: str, id: str) -> None:
    """From now on. What has run is still reported and paid."""
    record = _find(context, area, id)
    if record.state(context.now()) == "ended":
        raise conflict("this event has ended")
    _grid(context).cancel(record, "api", context.now())
    context.announce(area, "limits")


@router.get("/{area}/{id}/report")
def get_grid_event_report(context: TheContext, area: str, id: str) -> EventReport:
    """What was asked and delivered against the baseline, and what it pays."""
    _find(context, area, id)
    if (report := _grid(context).events.report(area, id)) is None:
        raise not_found("report yet on event", id)
    return report


def _grid(context: ConsoleContext) -> GridEvents:
    return GridEvents(context.store)


def _find(context: ConsoleContext, area: str, id: str) -> EventRecord:
    if (record := _grid(context).events.get(area, id)) is None:
        raise not_found("event", id)
    return record


def _view(record: EventRecord, now: float) -> GridEventView:
    return GridEventView(
        area=record.area,
        state=record.state(now),
        source=record.source,
        received_at=record.received_at,
        changed_at=record.changed_at,
        event=record.event,
        in_force=record.periods,
        baseline=record.baseline,
    )
