"""Passes a charger's calls to their handlers, and checks payloads against the schemas."""

import asyncio
import logging
import uuid
from collections.abc import Awaitable, Callable, Mapping
from typing import NamedTuple

from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from wattherd.storage.errors import STORE_ERRORS
from wattherd_gateway.csms import schemas
from wattherd_gateway.csms.fields import Json, record, text
from wattherd_gateway.station import Station
from wattherd_gateway.transport.frames import (
    CALL,
    ERROR,
    RESULT,
    RESULT_ERROR,
    SEND,
    CallError,
    Frame,
)
from wattherd_gateway.transport.peer import Peer
from wattherd_gateway.transport.rate import RateLimit

log = logging.getLogger(__name__)

_URGENT = ("SetChargingProfile", "ClearChargingProfile")
_NOTIFICATIONS = """
    BatterySwap ClearedChargingLimit ClosePeriodicEventStream DiagnosticsStatusNotification
    FirmwareStatusNotification LogStatusNotification NotifyChargingLimit NotifyCustomerInformation
    NotifyDERAlarm NotifyDERStartStop NotifyDisplayMessages NotifyMonitoringReport
    NotifyPriorityCharging NotifyReport NotifySettlement PublishFirmwareStatusNotification
    ReportChargingProfiles ReportDERControl ReservationStatusUpdate SignedFirmwareStatusNotification
"""
_FIXED_ANSWERS: dict[str, Json] = {
    **{action: {} for action in _NOTIFICATIONS.split()},
    "DataTransfer": {"status": "UnknownVendorId"},
    "Get15118EVCertificate": {"status": "Failed", "exiResponse": ""},
    "GetCertificateStatus": {"status": "Failed"},
    "NotifyEVChargingSchedule": {"status": "Accepted"},
    "OpenPeriodicEventStream": {"status": "Rejected"},
    "PullDynamicScheduleUpdate": {"status": "Rejected"},
    "SignCertificate": {"status": "Rejected"},
}
"""For the calls of any version that need no handler."""


class CallReply(NamedTuple):
    payload: Json
    then: Callable[[], None] | None = None
    """Runs once the answer has been sent."""


Handler = Callable[[Json], Awaitable[Json | CallReply]]


class OcppLink(Peer):
    def __init__(self, socket: Connection, station: Station, version: schemas.Version) -> None:
        super().__init__(socket, station.id, station.hub.settings.call_timeout_s)
        self.version, self._station, self._hub = version, station, station.hub
        self._rate = RateLimit(self._hub.settings.max_frames_per_s)
        self.handling = asyncio.Lock()
        """Held while one of the charger's frames is handled."""

    async def call(self, action: str, payload: Json) -> Json:
        """The charger's result. Raises `CallError` or `NoAnswerError`."""
        if fault := schemas.call_fault(self.version, action, payload):
            raise CallError("NotSent", f"not valid in OCPP {self.version}: {fault}")
        call = Frame.of(CALL, uuid.uuid4().hex, action, payload)
        answer = await self.exchange(call, urgent=action in _URGENT)
        if answer.item(0) == ERROR:
            raise CallError(text(answer.item(2), 50), text(answer.item(3), 150))
        return record(answer.item(2))

    async def send(self, frame: Frame) -> None:
        self._hub.tracer.add(self._station.id, "out", frame.items)
        await super().send(frame)

    async def serve(self, handlers: Mapping[str, Handler], after_frame: Callable[[], None]) -> None:
        """Until the socket closes. Raises one of `STORE_ERRORS` if a call cannot be stored."""

        async def handle(frame: Frame) -> None:
            if delay_s := self._rate.delay_s(len(frame.data)):
                self._hub.metrics.throttled.inc()
                await asyncio.sleep(delay_s)
            async with self.handling:
                await self._dispatch(frame, handlers)
            self._station.heard(a_call=frame.item(0) == CALL)
            after_frame()

        try:
            await self.receive(handle)
        except ConnectionClosed as closed:
            if closed.sent and closed.sent.code == CloseCode.MESSAGE_TOO_BIG:
                self._hub.metrics.refusals.labels("frame_too_large").inc()
                self._station.deviation("frame", " is over max_frame_kib")

    async def _dispatch(self, frame: Frame, handlers: Mapping[str, Handler]) -> None:
        station, kind = self._station, frame.item(0)
        traced = frame.items or f"{len(frame.data)} bytes that are no OCPP frame"
        self._hub.tracer.add(station.id, "in", traced)
        if not frame.items:
            station.deviation("frame", " cannot be read")
            if self.version != "1.6":
                await self.send(Frame.of(ERROR, "-1", "RpcFrameworkError", "not an OCPP frame", {}))
        elif kind == CALL:
            await self._answer(frame, handlers)
        elif kind in (RESULT, ERROR):
            if (call := self.match(frame)) and kind == RESULT:
                self._note_deviation(f"{call.item(2)}Response", frame.item(2))
        elif self.version != "2.1" or kind not in (RESULT_ERROR, SEND):
            station.deviation("frame", " has an unknown type")

    def _note_deviation(self, message: str, payload: object) -> None:
        if fault := schemas.fault(self.version, message, payload):
            self._station.deviation(message, fault)

    async def _answer(self, call: Frame, handlers: Mapping[str, Handler]) -> None:
        self._hub.metrics.calls.inc()
        id, action = call.item(1), text(call.item(2))
        try:
            reply = await self._reply(handlers.get(action), action, call.item(3))
        except CallError as error:
            await self.send(Frame.of(ERROR, id, error.code, error.description, {}))
            return
        await self.send(Frame.of(RESULT, id, reply.payload))
        if reply.then:
            reply.then()

    async def _reply(self, handler: Handler | None, action: str, payload: object) -> CallReply:
        if action not in schemas.actions(self.version):
            raise CallError("NotImplemented")
        if handler is None and action not in _FIXED_ANSWERS:
            raise CallError("NotSupported")
        self._note_deviation(action, payload)
        try:
            answer = await handler(record(payload)) if handler else _FIXED_ANSWERS[action]
        except (CallError, *STORE_ERRORS):
            # A store error closes the connection: many chargers drop a call that is answered
            # with an error, but send it again after reconnecting.
            raise
        except Exception:
            log.exception("a call failed", extra={"charger": self._station.id, "action": action})
            raise CallError("InternalError") from None
        reply = answer if isinstance(answer, CallReply) else CallReply(answer)
        if fault := schemas.fault(self.version, f"{action}Response", reply.payload):
            log.error("our answer breaks the schema", extra={"action": action, "fault": fault})
            raise CallError("InternalError")
        return reply
