"""Grid operators' events: caps, sheds and prices, and the report on each."""

from fastapi import APIRouter

from wattherd.domain.grid_events import (
    EventBaseline,
    EventPeriod,
    EventRecord,
    GridEvent,
    OutdatedRevisionError,
    State,
)
from wattherd.domain.model import Instant
from wattherd.market.demand_response import EventReport
from wattherd.runtime.grid_desk import GridDesk
from wattherd_console.api.common import (
    Page,
    Paging,
    TheDesk,
    View,
    conflict,
    find_area,
    not_found,
)
from wattherd_console.desk import Desk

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
    desk: TheDesk, paging: Paging, area: str | None = None, state: State | None = None
) -> Page[GridEventView]:
    """The latest to start come first."""
    now, events = desk.now(), _grid(desk).events
    areas = desk.fleet().areas if area is None else [find_area(desk, area).id]
    since = now if state in ("scheduled", "active") else 0.0
    every = (record for id in areas for record in events.between(id, since))
    records = [record for record in every if state in (None, record.state(now))]
    records.sort(key=lambda record: (-record.start, record.area, record.event.id))
    return paging.of(records, lambda page: [_view(record, now) for record in page])


@router.post("")
def send_grid_event(desk: TheDesk, event: GridEvent) -> GridEventView:
    """A new event, or with a known `id` a revision. The area is re-planned at once."""
    try:
        record = _grid(desk).submit(event, "api", desk.now()).record
    except OutdatedRevisionError as error:
        raise conflict(str(error)) from None
    desk.announce(record.area, "limits")
    return _view(record, desk.now())


@router.get("/{area}/{id}")
def get_grid_event(desk: TheDesk, area: str, id: str) -> GridEventView:
    return _view(_find(desk, area, id), desk.now())


@router.delete("/{area}/{id}", status_code=204)
def cancel_grid_event(desk: TheDesk, area: str, id: str) -> None:
    """From now on. What has run is still reported and paid."""
    record = _find(desk, area, id)
    if record.state(desk.now()) == "ended":
        raise conflict("this event has ended")
    _grid(desk).cancel(record, "api", desk.now())
    desk.announce(area, "limits")


@router.get("/{area}/{id}/report")
def get_grid_event_report(desk: TheDesk, area: str, id: str) -> EventReport:
    """What was asked and delivered against the baseline, and what it pays."""
    _find(desk, area, id)
    if (report := _grid(desk).events.report(area, id)) is None:
        raise not_found("report yet on event", id)
    return report


def _grid(desk: Desk) -> GridDesk:
    return GridDesk(desk.redis, desk.settings)


def _find(desk: Desk, area: str, id: str) -> EventRecord:
    if (record := _grid(desk).events.get(area, id)) is None:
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
