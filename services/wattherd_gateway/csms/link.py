"""OCPP-J over one WebSocket: framing, one call at a time, and the rate limit."""

import asyncio
import json
import logging
import time
import uuid
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from ocpp.messages import MessageType
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from wattherd.storage.redis.connection import STORE_ERRORS
from wattherd_gateway.csms import schemas
from wattherd_gateway.csms.fields import CallError, Json, record, text
from wattherd_gateway.hub import Hub

log = logging.getLogger(__name__)

CALL, RESULT, ERROR = MessageType.Call, MessageType.CallResult, MessageType.CallError
RESULT_ERROR, SEND = 5, 6
BURST_S = 10.0
"""A charger may send this many seconds' worth of frames at once, as after an outage."""
BYTES_PER_FRAME = 4096
GIVE_WAY_S = 4.0
"""The longest that a limit waits for any other call's answer, and a cut for a limit's."""
_LIMITS = ("SetChargingProfile", "ClearChargingProfile")


class NoAnswerError(Exception):
    """The charger may or may not have acted on the call."""


@dataclass(frozen=True, slots=True)
class CallReply:
    """An answer that something must follow."""

    payload: Json
    then: Callable[[], None] | None = None


Handler = Callable[[Json], Awaitable[Json | CallReply]]


class Listener(Protocol):
    def heard(self, *, a_call: bool) -> None:
        """A frame has been dealt with."""

    def deviation(self, action: str, fault: str) -> None: ...


class OcppLink:
    def __init__(
        self, socket: ServerConnection, charger: str, version: schemas.Version, hub: Hub
    ) -> None:
        self.version = version
        self.frames_sent = self.frames_handled = 0
        self._socket, self._charger, self._hub = socket, charger, hub
        self.handling = asyncio.Lock()
        """Held while one of the charger's frames is dealt with."""
        self._turn = asyncio.Lock()
        self._limits_due = 0
        self._gives_way: tuple[asyncio.Timeout, float] | None = None
        self._awaited: tuple[str, str, asyncio.Future[Json]] | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._closed = False
        self._allowance = BURST_S * hub.settings.max_frames_per_s
        self._allowance_at = time.monotonic()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Run work for as long as the link lasts."""
        if self._closed:
            work.close()
            return
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, NoAnswerError | ConnectionClosed):
            log.error("a task failed", exc_info=error, extra={"charger": self._charger})

    def close(self) -> None:
        """Fail what is under way at once, without waiting for a peer that may be gone."""
        self._closed = True
        for task in self._tasks:
            task.cancel()
        if self._awaited and not self._awaited[2].done():
            self._awaited[2].set_exception(NoAnswerError("the connection closed"))
        self._socket.transport.abort()

    async def ping(self) -> None:
        self.frames_sent += 1
        try:
            await (await self._socket.ping())
        finally:
            self.frames_handled += 1

    async def call(self, action: str, payload: Json) -> Json:
        """The charger's result. Raises `CallError` or `NoAnswerError`."""
        if fault := schemas.call_fault(self.version, action, payload):
            raise CallError("NotSent", f"not valid in OCPP {self.version}: {fault}")
        if action not in _LIMITS:
            while True:
                async with self._turn:
                    if not self._limits_due:
                        return await self._exchange(action, payload)
        if self._awaited and self._awaited[1] not in _LIMITS:
            self.hurry()
        self._limits_due += 1
        try:
            async with self._turn:
                return await self._exchange(action, payload)
        finally:
            self._limits_due -= 1

    def hurry(self) -> None:
        """Wait no longer than `GIVE_WAY_S` for the answer to the call that is under way."""
        if self._gives_way:
            (timeout, at), self._gives_way = self._gives_way, None
            if not timeout.expired():
                timeout.reschedule(at)

    async def _exchange(self, action: str, payload: Json) -> Json:
        loop, timeout_s = asyncio.get_running_loop(), self._hub.settings.call_timeout_s
        id, answer = uuid.uuid4().hex, loop.create_future()
        self._awaited = id, action, answer
        try:
            async with asyncio.timeout(timeout_s) as timeout:
                self._gives_way = timeout, loop.time() + min(GIVE_WAY_S, timeout_s)
                await self._send([CALL, id, action, payload])
                result: Json = await answer
                return result
        except (TimeoutError, ConnectionClosed):
            raise NoAnswerError(f"no answer to {action}") from None
        finally:
            self._awaited = self._gives_way = None
            answer.cancel()

    async def serve(self, handlers: Mapping[str, Handler], listener: Listener) -> None:
        """Handle frames in order until the socket closes, or a call cannot be booked anywhere."""
        self._handlers, self._listener = handlers, listener
        try:
            while not self._closed:
                data = await self._socket.recv(decode=False)
                await self._keep_to_rate(len(data))
                async with self.handling:
                    a_call = await self._handle(data)
                listener.heard(a_call=a_call)
                self.frames_handled += 1
        except ConnectionClosed as closed:
            if closed.sent and closed.sent.code == CloseCode.MESSAGE_TOO_BIG:
                self._hub.metrics.refusals.labels("frame_too_large").inc()
                listener.deviation("frame", " is over max_frame_kib")

    async def _keep_to_rate(self, size: int) -> None:
        """Not reading makes TCP slow the sender down, and loses nothing."""
        rate, now = self._hub.settings.max_frames_per_s, time.monotonic()
        earned = (now - self._allowance_at) * rate
        self._allowance = min(BURST_S * rate, self._allowance + earned)
        self._allowance -= 1 + size // BYTES_PER_FRAME
        self._allowance_at = now
        if self._allowance < 0:
            self._hub.metrics.throttled.inc()
            await asyncio.sleep(-self._allowance / rate)

    async def _handle(self, data: bytes) -> bool:
        """Whether the frame was a call."""
        try:
            frame = json.loads(data.decode(errors="replace").strip("\x00\ufeff"), strict=False)
        except (ValueError, RecursionError):
            frame = None
        if not isinstance(frame, list) or len(frame) < 2 or type(frame[1]) not in (str, int):
            self._hub.tracer.add(self._charger, "in", f"{len(data)} bytes that are no OCPP frame")
            self._listener.deviation("frame", " cannot be read")
            if self.version != "1.6":
                await self._send([ERROR, "-1", "RpcFrameworkError", "not an OCPP frame", {}])
            return False
        self._hub.tracer.add(self._charger, "in", frame)
        kind, id = frame[:2]
        third, fourth = (*frame, None, None)[2:4]
        if kind == CALL:
            await self._answer(id, text(third), fourth)
        elif kind in (RESULT, ERROR):
            self._settle(id, third, fourth, failed=kind == ERROR)
        elif self.version != "2.1" or kind not in (RESULT_ERROR, SEND):
            self._listener.deviation("frame", " has an unknown type")
        return bool(kind == CALL)

    def _settle(self, id: object, third: object, fourth: object, *, failed: bool) -> None:
        if self._awaited is None or self._awaited[0] != id or self._awaited[2].done():
            return
        _, action, answer = self._awaited
        if failed:
            answer.set_exception(CallError(text(third, 50), text(fourth, 150)))
            return
        if fault := schemas.checker(self.version, RESULT, action)(third):
            self._listener.deviation(f"{action}Response", fault)
        answer.set_result(record(third))

    async def _answer(self, id: str | int, action: str, payload: object) -> None:
        self._hub.metrics.calls.inc()
        try:
            reply = await self._reply(action, payload)
        except CallError as error:
            await self._send([ERROR, id, error.code, error.description, {}])
            return
        await self._send([RESULT, id, reply.payload])
        if reply.then:
            reply.then()

    async def _reply(self, action: str, payload: object) -> CallReply:
        handler = self._handlers.get(action)
        if handler is None or action not in schemas.actions(self.version):
            known = action in schemas.actions(self.version)
            raise CallError("NotSupported" if known else "NotImplemented")
        if fault := schemas.checker(self.version, CALL, action)(payload):
            self._listener.deviation(action, fault)
        try:
            answer = await handler(record(payload))
        except (CallError, *STORE_ERRORS):
            # Many chargers take an error as final, but keep a call whose connection has closed.
            raise
        except Exception:
            log.exception("a call failed", extra={"charger": self._charger, "action": action})
            raise CallError("InternalError") from None
        reply = answer if isinstance(answer, CallReply) else CallReply(answer)
        if fault := schemas.checker(self.version, RESULT, action)(reply.payload):
            log.error("our answer breaks the schema", extra={"action": action, "fault": fault})
            raise CallError("InternalError")
        return reply

    async def _send(self, frame: list[Any]) -> None:
        self._hub.tracer.add(self._charger, "out", frame)
        self.frames_sent += 1
        await self._socket.send(json.dumps(frame, separators=(",", ":")))
