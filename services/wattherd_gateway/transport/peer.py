"""One end of an OCPP-J connection, on a client's socket or a server's: one call at a time."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, NamedTuple

from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed

from wattherd_gateway.transport.frames import ERROR, RESULT, Frame, NoAnswerError

log = logging.getLogger(__name__)

GIVE_WAY_S = 4.0
"""The longest that an urgent call waits for the answer to an ordinary one."""


class _OpenCall(NamedTuple):
    frame: Frame
    urgent: bool
    answer: asyncio.Future[Frame]
    timeout: asyncio.Timeout
    give_way_at: float


class Peer:
    def __init__(self, socket: Connection, name: str, call_timeout_s: float) -> None:
        self._socket, self._name, self._call_timeout_s = socket, name, call_timeout_s
        self.frames_sent = self.frames_handled = 0
        self._turn = asyncio.Lock()
        self._urgent_calls = 0
        self._open: _OpenCall | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._closed = False

    async def receive(self, handle: Callable[[Frame], Awaitable[None]]) -> None:
        """Pass every frame to `handle` in order, until `close` or `ConnectionClosed`.

        `handle` must pass answers to `match`, and must `spawn` any call that it makes.
        """
        while not self._closed:
            await handle(Frame.read(await self._socket.recv(decode=False)))
            self.frames_handled += 1

    async def send(self, frame: Frame) -> None:
        self.frames_sent += 1
        await self._socket.send(frame.data.decode(errors="replace"))

    async def exchange(self, call: Frame, *, urgent: bool = False) -> Frame:
        """Send a call in its turn, urgent ones first. Returns its result or error frame."""
        while not urgent:
            async with self._turn:
                if not self._urgent_calls:
                    return await self._exchange(call, urgent=False)
        if self._open and not self._open.urgent:
            self.hurry()
        self._urgent_calls += 1
        try:
            async with self._turn:
                return await self._exchange(call, urgent=True)
        finally:
            self._urgent_calls -= 1

    async def _exchange(self, call: Frame, *, urgent: bool) -> Frame:
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[Frame] = loop.create_future()
        try:
            async with asyncio.timeout(self._call_timeout_s) as timeout:
                give_way_at = loop.time() + min(GIVE_WAY_S, self._call_timeout_s)
                self._open = _OpenCall(call, urgent, answer, timeout, give_way_at)
                await self.send(call)
                return await answer
        except (TimeoutError, ConnectionClosed):
            raise NoAnswerError(f"no answer to {call.item(2)}") from None
        finally:
            self._open = None
            answer.cancel()

    def match(self, frame: Frame) -> Frame | None:
        """If the frame answers the open call, complete that call and return it."""
        call = self._open
        if call is None or call.answer.done() or frame.item(0) not in (RESULT, ERROR):
            return None
        if frame.item(1) != call.frame.item(1):
            return None
        call.answer.set_result(frame)
        return call.frame

    def hurry(self) -> None:
        """Give up on the open call `GIVE_WAY_S` after it was sent."""
        call = self._open
        if call and not call.timeout.expired() and call.timeout.when() != call.give_way_at:
            call.timeout.reschedule(call.give_way_at)

    async def ping(self) -> None:
        self.frames_sent += 1
        try:
            await (await self._socket.ping())
        finally:
            self.frames_handled += 1

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Run work in the background until it ends or the connection is closed."""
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
            log.error("a task failed", exc_info=error, extra={"charger": self._name})

    def close(self) -> None:
        """Fail the open call at once, without waiting for a peer that may be gone."""
        self._closed = True
        for task in self._tasks:
            task.cancel()
        if self._open and not self._open.answer.done():
            self._open.answer.set_exception(NoAnswerError("the connection closed"))
        self._socket.transport.abort()
