"""A charge point's WebSocket: one call at a time. Like real firmware, it gives up on a call."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable
from itertools import count
from math import inf
from typing import Any
from urllib.parse import quote

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException
from websockets.typing import Subprotocol

from wattherd.domain.time import Clock
from wattherd_simulator.ocpp.charge_point import ChargePoint

log = logging.getLogger(__name__)

CALL, RESULT, ERROR = 2, 3, 4
RETRY_S = 1.0
ANSWER_WITHIN_S = 10.0
"""Both are real seconds."""


class Client:
    def __init__(self, point: ChargePoint, clock: Clock) -> None:
        self._point, self._clock = point, clock
        self._socket: ClientConnection | None = None
        self._ids = count()
        self._awaited: str | None = None
        self._queued = asyncio.Event()
        self._sent = self._handled = 0
        self._cut, self._cut_until = asyncio.Event(), -inf
        self._is_repeat = False
        self.repeats_until = -inf
        """Until then it sends each call twice, as if the first answer had been lost."""

    def cut_off(self, until: float) -> None:
        """The line goes dead, with no word to the gateway. Call it on the event loop."""
        self._cut_until = until
        self._cut.set()

    def reboot(self, at: float) -> None:
        """Call it on the event loop."""

        def reboot() -> None:
            self._point.reboot(self._clock.now())
            self._cut.set()

        in_s = max(0.0, at - self._clock.now()) / self._clock.speed
        asyncio.get_running_loop().call_later(in_s, reboot)

    def frames(self) -> tuple[int, int]:
        """A connection or a call that is still to be made counts as a frame under way."""
        behind = self._socket is None or (self._awaited is None and bool(self._point.queue))
        return self._sent + behind, self._handled

    async def run(self, find_gateway: Callable[[bool], Awaitable[str]]) -> None:
        """`find_gateway` is told whether the last address has failed."""
        point, loop = self._point, asyncio.get_running_loop()

        def wake() -> None:
            if self._awaited is None and not loop.is_closed():
                loop.call_soon_threadsafe(self._queued.set)

        point.wake, complained = wake, False
        while True:
            await self._wait_for_the_line()
            try:
                async with connect(
                    f"{await find_gateway(complained)}/{quote(point.id, safe='')}",
                    subprotocols=[Subprotocol(point.version)],
                    compression=None,
                    ping_interval=None,
                    proxy=None,
                    open_timeout=60,
                    close_timeout=0.5,
                ) as socket:
                    complained = False
                    await self._talk(socket)
            except* (OSError, WebSocketException) as errors:
                if not complained:
                    cause = str(errors.exceptions[0])
                    log.warning("no gateway", extra={"charger": point.id, "cause": cause})
                complained = True
            if self._awaited is not None:
                point.call_failed()
            self._socket, self._awaited, self._sent, self._handled = None, None, 0, 0
            point.offline_since = point.offline_since or self._clock.now()
            await asyncio.sleep(RETRY_S)

    async def _talk(self, socket: ClientConnection) -> None:
        point = self._point
        if point.offline_since is not None:
            point.stack = point.stack.offline_from(point.offline_since, self._clock.now())
        self._socket, point.offline_since = socket, None
        point.connected()
        self._queued.set()
        async with asyncio.TaskGroup() as tasks:
            talking = tasks.create_task(self._call(socket)), tasks.create_task(self._hear(socket))
            await self._cut.wait()
            for task in talking:
                task.cancel()
        point.offline_since = self._clock.now()
        socket.transport.pause_reading()
        await self._wait_for_the_line()
        socket.transport.abort()

    async def _wait_for_the_line(self) -> None:
        while (left_s := self._cut_until - self._clock.now()) > 0:
            await asyncio.sleep(left_s / self._clock.speed)
        self._cut.clear()

    async def _hear(self, socket: ClientConnection) -> None:
        while True:
            await self._handle(socket, json.loads(await socket.recv()))
            self._handled += 1

    async def _call(self, socket: ClientConnection) -> None:
        while await self._queued.wait():
            self._queued.clear()
            if self._awaited is None and self._point.queue:
                action, payload, transaction, _ = self._point.queue[0]
                if "transactionId" in payload and transaction and transaction.id:
                    payload["transactionId"] = int(transaction.id)
                self._awaited = str(next(self._ids))
                loop = asyncio.get_running_loop()
                self._timeout = loop.call_later(ANSWER_WITHIN_S, self._give_up, self._awaited)
                await self._send(socket, [CALL, self._awaited, action, payload])

    def _give_up(self, id: str) -> None:
        if self._awaited == id:
            self._point.call_failed()
            self._awaited = None
            self._queued.set()

    async def _handle(self, socket: ClientConnection, frame: list[Any]) -> None:
        if frame[0] == CALL:
            result = self._point.answer(frame[2], frame[3], self._clock.now())
            unsupported: list[object] = [ERROR, frame[1], "NotSupported", "", {}]
            await self._send(socket, unsupported if result is None else [RESULT, frame[1], result])
        elif frame[1] == self._awaited:
            self._timeout.cancel()
            if not self._is_repeat and self._clock.now() < self.repeats_until:
                self._is_repeat = True
            else:
                self._is_repeat, then = False, self._point.call_ended().then
                if then and frame[0] == RESULT:
                    then(frame[2])
            self._awaited = None
            self._queued.set()

    async def _send(self, socket: ClientConnection, frame: list[object]) -> None:
        self._sent += 1
        await socket.send(json.dumps(frame))
