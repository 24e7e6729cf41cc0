"""An aiomqtt connection on a thread of its own, which stays alive while the caller works."""

import asyncio
import logging
import queue
import threading
from collections import deque
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import aiomqtt

from wattherd.messaging import bus
from wattherd.messaging.message import Message

log = logging.getLogger(__name__)

T = TypeVar("T")


class ThreadedBus:
    def __init__(self, url: str, client_id: str) -> None:
        self.connected = False
        self._broker = bus.Broker.at(url)
        self._client_id = client_id
        self._received: queue.SimpleQueue[Message] = queue.SimpleQueue()
        # In a long outage the oldest go first: commands expire, and events are resent.
        self._outbox: deque[Message] = deque(maxlen=bus.MAX_QUEUED)
        self._sending = False
        self._emptied = threading.Condition()
        self._outbox_filled = asyncio.Event()
        self._loop = asyncio.SelectorEventLoop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def connect(self, subscriptions: Sequence[str]) -> None:
        asyncio.run_coroutine_threadsafe(self._stay_connected(subscriptions), self._loop)

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine on the connection's loop, and wait for it."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def receive(self, timeout_s: float) -> list[Message]:
        received = []
        with suppress(queue.Empty):
            received.append(self._received.get(timeout=timeout_s))
            received.extend([self._received.get_nowait() for _ in range(self._received.qsize())])
        return received

    def acknowledge(self) -> None:
        """aiomqtt acknowledges on receipt."""

    def publish(self, message: Message) -> None:
        with self._emptied:
            self._outbox.append(message)
            if self._sending:
                return
            self._sending = True
        self._loop.call_soon_threadsafe(self._outbox_filled.set)

    def flush(self, timeout_s: float) -> bool:
        with self._emptied:
            return self._emptied.wait_for(lambda: not self._sending, timeout_s)

    def close(self) -> None:
        self.run(self._cancel_tasks())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _cancel_tasks(self) -> None:
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=2)

    def _client(self) -> aiomqtt.Client:
        client = aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            username=self._broker.username,
            password=self._broker.password,
            tls_context=self._broker.tls,
            identifier=self._client_id,
            clean_session=True,
            keepalive=bus.KEEPALIVE_S,
            max_inflight_messages=bus.MAX_IN_FLIGHT,
            socket_options=[bus.NO_DELAY],
        )
        client.pending_calls_threshold = bus.MAX_QUEUED
        return client

    async def _stay_connected(self, subscriptions: Sequence[str]) -> None:
        complain = True
        while True:
            try:
                async with self._client() as client, asyncio.TaskGroup() as tasks:
                    if subscriptions:
                        await client.subscribe([(pattern, bus.QOS) for pattern in subscriptions])
                    self.connected = complain = True
                    log.info("connected to the broker")
                    tasks.create_task(self._send(client))
                    async for got in client.messages:
                        self._received.put(Message(got.topic.value, got.payload, got.retain))
            except* aiomqtt.MqttError as errors:
                if complain:
                    cause = str(errors.exceptions[0])
                    log.warning("no connection to the broker", extra={"cause": cause})
                self.connected = complain = False
            await asyncio.sleep(bus.RETRY_S)

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            with self._emptied:
                size = min(len(self._outbox), bus.MAX_IN_FLIGHT)
                batch = [self._outbox.popleft() for _ in range(size)]
                if not batch:
                    self._sending = False
                    self._outbox_filled.clear()
                    self._emptied.notify_all()
            if not batch:
                await self._outbox_filled.wait()
                continue
            try:
                async with asyncio.TaskGroup() as tasks:
                    for m in batch:
                        tasks.create_task(client.publish(m.topic, m.payload, bus.QOS, m.retain))
            except BaseException:
                with self._emptied:
                    self._outbox.extendleft(reversed(batch))
                raise
