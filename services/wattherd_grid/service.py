"""Takes in grid operators' events by MQTT and OpenADR, and reports on them."""

import json
import logging
import threading
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import partial

from wattherd.app.grid_events.intake import GridEvents
from wattherd.domain.errors import InputError
from wattherd.domain.grid_events import EventRecord, GridEvent, GridReceipt
from wattherd.domain.ids import is_identifier
from wattherd.domain.time import DAY, local_day
from wattherd.messaging import topics
from wattherd.messaging.message import Message, message, parse
from wattherd.runtime.service import Context, Service
from wattherd.storage.errors import STORE_ERRORS

log = logging.getLogger(__name__)

MAX_EVENT_BYTES = 2**20
RETRY_REPORT_S = 900.0


class GridService(Service):
    subscriptions = (topics.every("areas", "grid-event"),)
    acknowledges_after_step = True
    period_s = 10.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._events, registry = GridEvents(context.store), context.registry
        self._received = registry.counter(
            "grid_events", "Events, revisions and cancellations received", "source", "outcome"
        )
        self._reports = registry.counter(
            "grid_reports",
            "Events that ended, by whether their caps and sheds were kept",
            "outcome",
        )
        in_touch = registry.gauge(
            "openadr_up", "1 if the last poll of this OpenADR server succeeded", "vtn"
        )
        for outcome in ("accepted", "refused"):
            self._received.labels("mqtt", outcome)
            self._received.labels("openadr", outcome)
        for outcome in ("kept", "exceeded"):
            self._reports.labels(outcome)
        self._vens, self._polling = [], False
        for vtn in context.settings.grid.openadr:
            from wattherd_grid.openadr.ven import Ven

            self._vens.append(ven := Ven(context, vtn, partial(self._count, "openadr")))
            in_touch.labels(vtn.id).set_function(partial(getattr, ven, "in_touch"))

    def step(self, now: float, inbox: Sequence[Message]) -> list[Message]:
        if not self._polling:
            self._polling = True
            for ven in self._vens:
                # A server that hangs must hold up neither our messages nor the other servers.
                threading.Thread(target=ven.run, name=ven.vtn.id, daemon=True).start()
        for received in inbox:
            for answer in self._take(received, now):
                self.context.publish(answer)
        due = self._events.events.due(list(self._events.fleet.load().areas), now)
        # An event is paid for what those that rank before it leave, so they go first.
        for record in sorted(due, key=lambda record: record.rank):
            for news in self._report(record, now):
                self.context.publish(news)
        return []

    def close(self) -> None:
        for ven in self._vens:
            ven.stopping.set()

    def _count(self, source: str, outcome: str) -> None:
        self._received.labels(source, outcome).inc()

    def _take(self, received: Message, now: float) -> Iterator[Message]:
        area = topics.parse(received.topic).id
        try:
            if len(received.payload) > MAX_EVENT_BYTES:
                raise InputError(f"an event has at most {MAX_EVENT_BYTES >> 20} MiB")
            event = parse(GridEvent, received.payload)
            if self._events.area_of(event.node).id != area:
                raise InputError(f"node {event.node!r} is not in this area")
            submitted = self._events.submit(event, "mqtt", now)
        except InputError as error:
            self.refuse(received, error, now)
            receipt = GridReceipt(id=_id_in(received.payload), accepted=False, cause=error.cause)
        else:
            # Also for a repeat: the first try may have ended between the write and this.
            yield submitted.news
            receipt = GridReceipt(
                id=event.id, accepted=True, revision=submitted.record.event.revision
            )
        self._count("mqtt", "accepted" if receipt.accepted else "refused")
        if is_identifier(area):
            yield message("areas", area, "grid-receipt", receipt)

    def _report(self, record: EventRecord, now: float) -> Iterator[Message]:
        events, area = self._events.events, self._events.fleet.load().areas[record.area]
        before = events.report(area.id, record.event.id)
        try:
            report = self._events.report(record, now) if record.event.node in area.nodes else None
        except STORE_ERRORS:
            raise
        except Exception:
            log.exception("an event's report failed", extra={"event": record.event.id})
            events.put_report(record, None, now + RETRY_REPORT_S)
            return
        if report is None:
            events.put_report(record, None, None)
            return
        if report.status != "running":
            yield message("areas", area.id, "grid-report", report)
            if before is None or before.status == "running":
                self._reports.labels("exceeded" if report.excess_kwh else "kept").inc()
        if before is None or before.lines != report.lines:
            portfolio = self.context.settings.portfolio_of(area)
            since = max(record.start, before.made_at - 2 * DAY) if before else record.start
            first, last = (local_day(t, portfolio.timezone) for t in (since, min(record.end, now)))
            for n in range((last - first).days + 1):
                request = json.dumps({"day": str(first + timedelta(days=n))}).encode()
                yield Message(topics.topic("portfolios", portfolio.id, "settle"), request)


def _id_in(payload: bytes) -> str | None:
    try:
        id = json.loads(payload[:MAX_EVENT_BYTES])["id"]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return id if isinstance(id, str) and is_identifier(id) else None
