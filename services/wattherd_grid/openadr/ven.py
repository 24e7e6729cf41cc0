"""Registers with one OpenADR server, polls it, and keeps our events equal to its own."""

import logging
import random
import threading
from collections.abc import Callable

from pydantic import ValidationError

from wattherd.app.grid_events.intake import GridEvents, Submitted
from wattherd.domain.errors import InputError
from wattherd.domain.grid_events import GridEvent
from wattherd.domain.model import explain
from wattherd.domain.settings.openadr import VtnSettings
from wattherd.domain.time import DAY, HOUR
from wattherd.runtime.service import Context
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.redis.openadr import VenRegistration
from wattherd_grid.openadr import payloads
from wattherd_grid.openadr.events import Offered, OptOutError, seconds
from wattherd_grid.openadr.link import VtnLink
from wattherd_grid.openadr.payloads import OK, Answer, VtnError, VtnReply, every, text

log = logging.getLogger(__name__)

MESSAGES_PER_POLL = 20
USUAL_POLL_S = 10.0
LONGEST_WAIT_S = 120.0
_REPORT_ANSWERS = {
    "oadrRegisterReport": ("oadrRegisteredReport", OK),
    "oadrCreateReport": ("oadrCreatedReport", payloads.REPORT_NOT_SUPPORTED),
    "oadrCancelReport": ("oadrCanceledReport", OK),
}


class Ven:
    def __init__(self, context: Context, vtn: VtnSettings, count: Callable[[str], None]) -> None:
        """`count` hears of each event that is accepted or refused."""
        self.vtn, self._context, self._count = vtn, context, count
        self._events, self._link = GridEvents(context.store), VtnLink(vtn)
        self._source = f"openadr:{vtn.id}"
        self._held, self._registered = VenRegistration(), False
        self._listed_at: float | None = None
        self._poll_s = vtn.poll_s or USUAL_POLL_S
        self.in_touch = False
        self.stopping = threading.Event()

    def run(self) -> None:
        """Poll until `stopping` is set. Events stay in force while the server is away."""
        wait_s = 0.0
        while not self.stopping.wait(wait_s):
            try:
                self.poll()
            except (VtnError, *STORE_ERRORS) as error:
                log.warning("OpenADR poll failed", extra={"vtn": self.vtn.id, "cause": str(error)})
            except Exception:
                log.exception("OpenADR poll failed", extra={"vtn": self.vtn.id})
            longer_s = min(2 * wait_s, LONGEST_WAIT_S) * random.uniform(0.9, 1.1)
            wait_s = self._poll_s if self.in_touch else max(longer_s, self._poll_s)
        self._link.close()

    def poll(self) -> None:
        """Take all that the server has for us."""
        try:
            for _ in range(MESSAGES_PER_POLL):
                if not self._exchange():
                    break
        except BaseException:
            # The server sends each change once, and this one may be lost.
            self._listed_at, self.in_touch = None, False
            raise
        self.in_touch = self._registered

    def _exchange(self) -> bool:
        """True if there may be more."""
        if not self._registered:
            self._register()
        ven_id, now = self._held.ven_id, self._context.clock.now()
        listing = self._listed_at is None or now - self._listed_at >= HOUR
        if listing:
            reply = self._link.ask("EiEvent", payloads.request_events(ven_id))
        else:
            reply = self._link.ask("OadrPoll", payloads.poll(ven_id))
        if reply.code != OK:
            self._registered = reply.code not in (payloads.INVALID_ID, payloads.NOT_REGISTERED)
            raise VtnError(f"the server answered with code {reply.code}")
        if reply.type == "oadrDistributeEvent" or (listing and reply.type == "oadrResponse"):
            self._take(reply, now)
            self._listed_at = now
            return True
        return self._obey(reply)

    def _obey(self, request: VtnReply) -> bool:
        ven_id, id = self._held.ven_id, request.request_id
        if request.type == "oadrRequestReregistration":
            self._registered = False
            self._link.tell("EiRegisterParty", payloads.response("oadrResponse", ven_id, id))
        elif request.type == "oadrCancelPartyRegistration":
            ended = self._held.registration_id
            self._registered = False
            self._withdraw(set(), set(), self._context.clock.now())
            self._keep(VenRegistration())
            answer = payloads.response("oadrCanceledPartyRegistration", ven_id, id, OK, ended)
            self._link.tell("EiRegisterParty", answer)
        elif request.type in _REPORT_ANSWERS:
            type, code = _REPORT_ANSWERS[request.type]
            self._link.tell("EiReport", payloads.response(type, ven_id, id, code))
            return True
        return False

    def _register(self) -> None:
        held = self._context.store.openadr.get(self.vtn.id)
        ven_id = self.vtn.ven_id or held.ven_id
        request = payloads.register(
            self.vtn.ven_name, ven_id, held.registration_id, self._link.signs
        )
        reply = self._link.ask("EiRegisterParty", request)
        ven_id, registration_id = text(reply.body, "venID"), text(reply.body, "registrationID")
        if reply.code != OK or not (ven_id and registration_id):
            # It may have forgotten us, so the next try starts afresh.
            self._keep(VenRegistration(modifications=held.modifications))
            raise VtnError(f"the server did not register the name {self.vtn.ven_name!r}")
        self._keep(held.model_copy(update={"ven_id": ven_id, "registration_id": registration_id}))
        try:
            asked_s = seconds(text(reply.body, "oadrRequestedOadrPollFreq/duration"))
        except ValueError:
            asked_s = self.vtn.poll_s or USUAL_POLL_S
        self._poll_s = max(self.vtn.poll_s or 1.0, min(asked_s, DAY))
        try:
            self._link.tell("EiReport", payloads.register_no_reports(ven_id))
        except VtnError as error:
            log.info("the server took no report list", extra={"cause": str(error)})
        self._registered, self._listed_at = True, None

    def _take(self, listing: VtnReply, now: float) -> None:
        """A listing is complete, so an event that it leaves out is cancelled."""
        seen, answers = self._held.modifications, []
        newest: dict[str, int] = {}
        wanted: set[tuple[str, str]] = set()
        outdated: set[str] = set()
        for offered in map(Offered, every(listing.body, "oadrEvent")):
            id, number = offered.id, offered.modification
            newest[id] = max(number, seen.get(id, 0))
            if number < newest[id]:
                outdated.add(id)
                code, cause = payloads.OUT_OF_SEQUENCE, "a later modification has been received"
            else:
                code, cause = self._accept(offered, wanted, now)
            if number != seen.get(id):
                self._count("accepted" if code == OK else "refused")
                said = {"vtn": self.vtn.id, "event": id, "code": code, "cause": cause}
                log.log(
                    logging.INFO if code == OK else logging.WARNING, "OpenADR event", extra=said
                )
            if offered.wants_answer:
                answers.append(Answer(id, number, code, cause))
        self._withdraw(wanted, outdated, now)
        self._keep(self._held.model_copy(update={"modifications": newest}))
        if answers:
            created = payloads.created_event(self._held.ven_id, listing.request_id, answers)
            self._link.tell("EiEvent", created)

    def _accept(
        self, offered: Offered, wanted: set[tuple[str, str]], now: float
    ) -> tuple[int, str]:
        if offered.status == "cancelled":
            return OK, "OK"
        try:
            events = offered.translate(self.vtn, self._held.ven_id, self._currency_at)
            if self._context.settings.shadow:
                raise OptOutError(payloads.NOT_ALLOWED, "the chargers are not being steered")
            events = [e for e in events if not offered.is_test and self._counts(e, offered, now)]
            taken = [event for event in events if not self._is_overruled(event, offered)]
            for event in taken:
                self._announce(self._events.submit(event, self._source, now))
                wanted.add((event.node, event.id))
            if len(taken) < len(events):
                raise OptOutError(payloads.NOT_ALLOWED, "the fleet's operator has cancelled it")
        except OptOutError as error:
            return error.code, str(error)
        except (ValueError, OverflowError) as error:
            cause = explain(error) if isinstance(error, ValidationError) else str(error)
            return payloads.INVALID_DATA, cause[:200]
        return OK, "OK"

    def _counts(self, event: GridEvent, offered: Offered, now: float) -> bool:
        """Whether any of it is to come.

        The server's `completed` knows nothing of a delayed start, so for an event that we hold,
        and that has not changed, our own end counts.
        """
        runs = offered.status != "completed" or self._is_known(offered)
        return runs and event.periods[-1].end > now

    def _is_overruled(self, event: GridEvent, offered: Offered) -> bool:
        held = self._events.events.get(self._events.area_of(event.node).id, event.id)
        by_us = held is not None and held.event.cancelled and held.changed_by != self._source
        return by_us and self._is_known(offered)

    def _is_known(self, offered: Offered) -> bool:
        return self._held.modifications.get(offered.id) == offered.modification

    def _withdraw(self, wanted: set[tuple[str, str]], untouched: set[str], now: float) -> None:
        for area in self._events.fleet.load().areas.values():
            for record in self._events.events.between(area.id, now):
                event = record.event
                ours = record.source == self._source and record.end > now
                kept = (event.node, event.id) in wanted or event.reference in untouched
                if ours and not kept and event.node in area.nodes:
                    self._announce(self._events.cancel(record, self._source, now))

    def _currency_at(self, node: str) -> str:
        try:
            return self._context.settings.portfolio_of(self._events.area_of(node)).currency
        except InputError:
            raise OptOutError(payloads.TARGET_MISMATCH, "its target is not in our grid") from None

    def _announce(self, submitted: Submitted) -> None:
        if submitted.changed:
            self._context.publish(submitted.news)

    def _keep(self, registration: VenRegistration) -> None:
        self._context.store.openadr.put(self.vtn.id, registration)
        self._held = registration
