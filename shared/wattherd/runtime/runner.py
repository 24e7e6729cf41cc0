"""Runs one service in this process until it is told to stop."""

import gc
import logging
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import partial

from prometheus_client import ProcessCollector, disable_created_metrics

from wattherd.app.edits import check_edits
from wattherd.domain.errors import InputError
from wattherd.domain.ids import escape
from wattherd.domain.settings import Settings
from wattherd.messaging.bus import RETRY_S, Bus, lasting_client_id
from wattherd.messaging.bus.manual import ManualBus
from wattherd.messaging.bus.persistent import PersistentBus
from wattherd.messaging.bus.threaded import ThreadedBus
from wattherd.messaging.message import Message
from wattherd.runtime.addresses import with_lasting_ports
from wattherd.runtime.clock import make_clock
from wattherd.runtime.logs import log_as_json
from wattherd.runtime.monitor import monitor
from wattherd.runtime.secrets import Secrets
from wattherd.runtime.service import Context, Service, load_service
from wattherd.runtime.turns import Turns
from wattherd.storage.errors import STORE_ERRORS
from wattherd.storage.redis.access import CHECK_THE_CONFIG
from wattherd.storage.redis.leases import BEAT_S
from wattherd.storage.store import LiveStore

log = logging.getLogger(__name__)

POLL_S = 0.2
STUCK_AFTER_S = 600.0
STAND_ASIDE_AFTER_S = 10.0
"""Without the broker. Long enough that its restart moves no areas."""
COLLECT_AFTER_OBJECTS = 20_000
"""More than a step allocates, or the collector would keep walking a large fleet's state."""
STEP_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.25, 1, 5, 30, 120)


class Runner:
    """Steps a service on messages and on time, and rides out outages of the servers."""

    def __init__(self, service: Service, bus: Bus) -> None:
        self._service = service
        self._bus = bus
        self._stopping = False
        self._store_up = False
        self._step_failed = False
        self._looped_at = time.monotonic()
        self._pinged_at = 0.0
        self._subscribed = service.subscriptions
        self._stepping_since: float | None = None
        registry = service.context.registry
        self._durations = registry.histogram(
            "step_duration_seconds", "Time that the service takes for one step", STEP_BUCKETS
        )
        self._failures = registry.counter("step_failures", "Steps that raised an error")
        healthy = registry.gauge("healthy", "1 if this health check passes", "check")
        for check in self.checks():
            healthy.labels(check).set_function(partial(self._passes, check))

    def checks(self) -> dict[str, bool]:
        looping = time.monotonic() - self._looped_at < STUCK_AFTER_S
        return {
            "broker": self._bus.connected,
            "store": self._store_up,
            "steps": looping and not self._step_failed,
        }

    def _passes(self, check: str) -> float:
        return float(self.checks()[check])

    def stop(self, *_: object) -> None:
        self._stopping = True

    def wait_until_connected(self, vet: Callable[[], None] | None = None) -> list[Message] | None:
        """Returns the messages that came meanwhile, or None if told to stop first.

        `vet` is called once the store answers, and may raise.
        """
        received: list[Message] = []
        while not self._stopping:
            try:
                if self._reach_store():
                    if vet:
                        vet()
                        vet = None
                    self._follow_subscriptions()
            except STORE_ERRORS as error:
                self._lost_store(error)
            if self._store_up and self._bus.connected:
                return received
            received += self._bus.receive(0.02 if self._store_up else RETRY_S)
        return None

    def follow_clock(self, received: list[Message]) -> None:
        clock = self._service.context.clock
        due = time.monotonic()
        while not self._stopping:
            if new := self._bus.receive(min(POLL_S, max(0, due - time.monotonic()))):
                due = min(due, time.monotonic() + min(map(self._service.patience_s, new)))
                received += new
            self._reach_store()
            if time.monotonic() < due:
                continue
            period_s = self._service.period_s
            # On a fast clock, idle steps must not eat the machine.
            due = time.monotonic() + max(period_s / clock.speed, min(period_s, POLL_S))
            try:
                self._publish(self._step(clock.now(), received))
            except STORE_ERRORS as error:
                self._lost_store(error)
                due = 0.0
                time.sleep(RETRY_S)
                continue
            except Exception:
                # The messages are dropped, so that one bad message cannot stop the service.
                log.exception("a step failed")
                self._failures.inc()
                self._step_failed = True
            self._follow_subscriptions()
            self._bus.acknowledge()
            received = []
            if self._service.has_work_left and not self._step_failed:
                due = 0.0

    def follow_coordinator(self, turns: Turns, received: list[Message]) -> None:
        while not self._stopping:
            self._reach_store()
            received = turns.take(received + self._bus.receive(POLL_S), self._step)
            # The next turn would queue behind unacknowledged messages.
            self._bus.acknowledge()

    def renew_leases(self) -> None:
        """Runs on a thread of its own. Keeps them through a long step, but not without a broker."""
        connected_at = time.monotonic()
        while not self._stopping:
            time.sleep(BEAT_S)
            now, began = time.monotonic(), self._stepping_since
            if self._bus.connected:
                connected_at = now
            with suppress(*STORE_ERRORS):
                if now - connected_at > STAND_ASIDE_AFTER_S:
                    self._service.context.store.replicas.stand_aside()
                if began is not None and now - began < STUCK_AFTER_S:
                    self._service.keep_leases()

    def _step(self, now: float, received: Sequence[Message]) -> list[Message]:
        self._stepping_since = began = time.monotonic()
        try:
            outbox = list(self._service.step(now, received))
        finally:
            self._stepping_since = None
            self._durations.observe(time.monotonic() - began)
        self._step_failed = False
        return outbox

    def _follow_subscriptions(self) -> None:
        if isinstance(self._bus, PersistentBus):
            self._bus.follow(self._service.persistent_sessions())
        elif (
            isinstance(self._bus, ManualBus) and self._subscribed is not self._service.subscriptions
        ):
            self._subscribed = self._service.subscriptions
            self._bus.resubscribe(self._subscribed)

    def _publish(self, outbox: Iterable[Message]) -> None:
        for message in outbox:
            self._bus.publish(message)

    def _reach_store(self) -> bool:
        self._looped_at = time.monotonic()
        if not self._store_up or self._looped_at - self._pinged_at > 2:
            try:
                self._service.context.store.check_format()
            except STORE_ERRORS as error:
                self._lost_store(error)
            else:
                if not self._store_up:
                    log.info("connected to the store")
                self._store_up = True
            self._pinged_at = self._looped_at
        return self._store_up

    def _lost_store(self, error: Exception) -> None:
        if self._store_up or not self._pinged_at:
            log.warning("no connection to the store", extra={"cause": str(error)})
        self._store_up = False


def serve(name: str, settings: Settings, on_ready: Callable[[dict[str, str]], None]) -> None:
    """Run a service. `on_ready` gets its URLs once it has reached both servers."""
    servers = settings.servers
    service_type = load_service(name)
    if servers.mqtt_url is None or servers.redis_url is None:
        raise InputError(
            "a service needs servers.mqtt_url and servers.redis_url (or WATTHERD_MQTT_URL and "
            "WATTHERD_REDIS_URL); `wattherd up` starts both servers for you"
        )
    log_as_json(name)
    clock = make_clock(settings.clock)
    turns = Turns(name, clock) if clock.pacing.in_turns else None

    def publish(message: Message) -> None:
        (turns or bus).publish(message)

    def vet() -> None:
        if name in CHECK_THE_CONFIG:
            check_edits(context.store, clock.now(), thorough=name == "ledger")

    with ExitStack() as stack:
        settings = with_lasting_ports(name, settings, stack)
        shared = Secrets(servers.secrets_dir).shared_redis_password(servers.redis_url, name)
        store = LiveStore.at(servers.redis_url, settings, clock.now, shared)
        context = Context(store, clock, publish)
        ProcessCollector(registry=context.registry)
        disable_created_metrics()  # type: ignore[no-untyped-call]
        service = service_type(context)
        subscriptions = [*service.subscriptions, *([turns.topic] if turns else [])]
        bus = _open_bus(name, service, servers.mqtt_url, subscriptions)
        stack.callback(bus.close)
        stack.callback(bus.flush, 2.0)
        stack.callback(_close, service)
        if turns:
            turns.attach(service, bus)
        runner = Runner(service, bus)
        for stop_signal in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop_signal, runner.stop)
        port = servers.metrics_ports.get(name, 0)
        served = monitor(servers.metrics_host, port, context.registry, runner.checks)
        urls = {"metrics_url": stack.enter_context(served)}
        threading.Thread(target=runner.renew_leases, daemon=True).start()
        if (received := runner.wait_until_connected(vet)) is None:
            return
        if isinstance(bus, ThreadedBus):
            urls |= bus.run(service.start_background())
            stack.callback(lambda: bus.run(service.stop_background()))
        # Imported objects are never freed, so the garbage collector can skip them.
        gc.freeze()
        if service.shares_a_thread_with_the_broker:
            gc.set_threshold(COLLECT_AFTER_OBJECTS)
        on_ready(urls)
        if turns:
            runner.follow_coordinator(turns, received)
        else:
            runner.follow_clock(received)
    log.info("stopped")


def _open_bus(name: str, service: Service, url: str, subscriptions: Sequence[str]) -> Bus:
    own_id = f"wattherd-{name}-{uuid.uuid4().hex}"
    if service.acknowledges_after_step:

        def lasting_id(session: str) -> str:
            """Fixed, so that messages queued for one process reach the next."""
            return lasting_client_id(f"{name}-{escape(session)}" if session else name, url)

        return PersistentBus(url, own_id, subscriptions, lasting_id)
    # The rest rebuild from the store, and a session left behind would only queue stale news.
    if service.shares_a_thread_with_the_broker:
        return ManualBus(url, own_id, subscriptions, persistent=False)
    bus = ThreadedBus(url, own_id)
    bus.connect(subscriptions)
    return bus


def _close(service: Service) -> None:
    with suppress(*STORE_ERRORS):
        service.close()
