"""The faults, each a block during which something is broken."""

import random
import resource
import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

from wattherd.domain.time import DAY
from wattherd.runtime.drill import stalling
from wattherd.runtime.drill.observer import Observer
from wattherd.runtime.drill.orders import Order, OrderKind
from wattherd.runtime.drill.stage import SPEED
from wattherd.runtime.launcher import SERVERS, Stack
from wattherd.runtime.servers import wait_for_port

# Real seconds. Five outlast a lease, and eighteen a command.
SHORT_S = (0.2, 0.5, 1.0, 2.0, 5.0)
LONG_S = 18.0
LONG_SHARE = 0.04


@dataclass(frozen=True)
class Fault:
    name: str
    parts: frozenset[str]
    """What it breaks; two faults at once never share a part."""
    during: Callable[[float], AbstractContextManager[None]]
    """Given how long it will last."""


class Saboteur:
    def __init__(self, stack: Stack, observer: Observer, native: list[str], seed: int) -> None:
        self._stack, self._observer, self._native = stack, observer, native
        self._rng = random.Random(seed)

    def deck(self) -> Iterator[Fault]:
        """Every kind of fault in turn, for ever. Any few in a row are of different sorts."""
        parts = [name for name in self._stack.children if name != "simulator"]
        roles = sorted({name.partition("#")[0] for name in parts})
        groups = [[name for name in parts if name.partition("#")[0] == role] for role in roles]
        while True:
            piles = [
                [self._on(how, group) for group in groups] for how in ("kill", "pause", "restart")
            ]
            # Where there are replicas, also all of them at once.
            piles[0] += [self._on("kill", group, every=True) for group in groups if len(group) > 1]
            piles.append(self._others())
            for pile in piles:
                self._rng.shuffle(pile)
            while any(piles):
                yield from (pile.pop() for pile in piles if pile)

    def duration_s(self) -> float:
        return LONG_S if self._rng.random() < LONG_SHARE else self._rng.choice(SHORT_S)

    def _on(self, how: str, group: list[str], *, every: bool = False) -> Fault:
        names = group if every else [self._rng.choice(group)]
        during = {"kill": self._killed, "pause": self._paused, "restart": self._stopped}[how]
        role = group[0].partition("#")[0]
        return Fault(f"{how} {'every ' * every}{role}", frozenset(group), partial(during, names))

    def _others(self) -> list[Fault]:
        kinds: tuple[OrderKind, ...] = ("cut-off", "scramble", "no-prices", "no-meter")
        # The broker carries these orders, so it stays up meanwhile.
        faults = [Fault(k, frozenset([k, "mosquitto"]), partial(self._ordered, k)) for k in kinds]
        optimizers = frozenset(name for name in self._stack.children if "optimizer" in name)
        faults.append(Fault("stall the solver", optimizers, self._stalled))
        if hasattr(resource, "prlimit"):
            faults.append(Fault("fill the archive's disk", frozenset(["ledger"]), self._disk_full))
        return faults

    @contextmanager
    def _killed(self, names: list[str], _: float) -> Iterator[None]:
        for name in names:
            self._stack.children[name].process.kill()
        yield
        self._bring_back(names)

    @contextmanager
    def _stopped(self, names: list[str], _: float) -> Iterator[None]:
        for name in names:
            self._stack.children[name].process.terminate()
        yield
        self._bring_back(names)

    @contextmanager
    def _paused(self, names: list[str], _: float) -> Iterator[None]:
        for name in names:
            self._stack.children[name].process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            for name in names:
                self._stack.children[name].process.send_signal(signal.SIGCONT)

    def _bring_back(self, names: list[str]) -> None:
        if names[0] not in SERVERS:
            self._stack.start(names)
            return
        child = self._stack.children[names[0]]
        child.stop()
        child.start()
        url = urlsplit(self._stack.bare_urls["redis_url" if child.name == "redis" else "mqtt_url"])
        wait_for_port(child, str(url.hostname), url.port or 0)

    @contextmanager
    def _ordered(self, kind: OrderKind, seconds: float) -> Iterator[None]:
        chargers = tuple(self._rng.sample(self._native, self._rng.randint(1, len(self._native))))
        until = self._observer.clock.now() + seconds * SPEED
        self._observer.order(Order(kind=kind, until=until, chargers=chargers))
        yield

    @contextmanager
    def _stalled(self, _: float) -> Iterator[None]:
        flag = self._stack.config.with_name(stalling.FLAG)
        flag.touch()
        try:
            yield
        finally:
            flag.unlink()

    @contextmanager
    def _disk_full(self, seconds: float) -> Iterator[None]:
        """The ledger may write no byte to any file, while it has an old day to archive."""
        pid = self._stack.children["ledger"].process.pid
        _, hard = before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, hard))
        self._observer.deliver_old_session(self._observer.clock.now() - 4 * DAY)
        try:
            self._observer.wait(0.5)
            self._observer.ask_to_settle()
            yield
        finally:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
