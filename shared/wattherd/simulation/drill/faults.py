"""The faults. Each is a context manager, inside which something is broken."""

import random
import resource
import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

from wattherd.domain.time import DAY, HOUR
from wattherd.local.launcher import SERVERS, Stack
from wattherd.local.servers import wait_for_port
from wattherd.simulation.drill import checkups, stalling
from wattherd.simulation.drill.observer import Observer
from wattherd.simulation.drill.orders import Order, OrderKind
from wattherd.simulation.drill.stage import SPEED, chargers

# Real seconds. A meter's reading expires within 2, a lease within 5, and a command within 18.
USUAL_S = (0.2, 0.5, 1.0, 2.0, 5.0) * 5 + (18.0,)
ORDERED_S: dict[OrderKind, tuple[float, ...]] = {
    "cut-off": (2.0, 5.0, 18.0),
    "scramble": (2.0, 5.0),
    "no-meter": (2.0, 5.0),
    "no-prices": (0.2,),
}
REBOOT_LEAD_S = 0.2
NO_PRICES_S = 2 * HOUR
"""On the drill's clock: until the present has no price. Other faults go on meanwhile."""


@dataclass(frozen=True)
class Fault:
    name: str
    parts: frozenset[str]
    """What it breaks; two faults at once never share a part."""
    seconds: float
    during: Callable[[], AbstractContextManager[None]]
    waits_for_effect: bool = False
    """It begins only once it is seen to have an effect, for which the rest must still work."""


class FaultInjector:
    def __init__(self, stack: Stack, observer: Observer, seed: int) -> None:
        self._stack, self._observer, self._rng = stack, observer, random.Random(seed)
        self._reboots = random.Random(f"reboots {seed}")

    def reboot_some_within(self, seconds: float) -> None:
        """Ordered beforehand, so that they meet whatever is broken then, their own line too."""
        ids, rng = [charger.id for charger in chargers()], self._reboots
        at = self._observer.clock.now() + (REBOOT_LEAD_S + rng.uniform(0, seconds)) * SPEED
        self._observer.order(Order(kind="reboot", until=at, chargers=tuple(rng.sample(ids, 3))))
        self._observer.wait(REBOOT_LEAD_S)

    def faults(self) -> Iterator[Fault]:
        """Every kind of fault in turn, for ever. Any few in a row are of different sorts."""
        parts = [name for name in self._stack.children if name != "simulator"]
        roles = sorted({name.partition("#")[0] for name in parts})
        groups = [[name for name in parts if name.partition("#")[0] == role] for role in roles]
        while True:
            kinds = [
                [self._on(how, group) for group in groups] for how in ("kill", "pause", "restart")
            ]
            # Where there are replicas, also all of them at once.
            kinds[0] += [self._on("kill", group, every=True) for group in groups if len(group) > 1]
            kinds.append(self._others())
            for kind in kinds:
                self._rng.shuffle(kind)
            while any(kinds):
                yield from (kind.pop() for kind in kinds if kind)

    def _on(self, how: str, group: list[str], *, every: bool = False) -> Fault:
        names = group if every else [self._rng.choice(group)]
        ended = partial(self._ended, signal.SIGKILL if how == "kill" else signal.SIGTERM)
        during = self._paused if how == "pause" else ended
        name = f"{how} {'every ' * every}{group[0].partition('#')[0]}"
        return Fault(name, frozenset(group), self._rng.choice(USUAL_S), partial(during, names))

    def _others(self) -> list[Fault]:
        faults, ids = [], [charger.id for charger in chargers()]
        for kind, choices_s in ORDERED_S.items():
            seconds = self._rng.choice(choices_s)
            some = tuple(self._rng.sample(ids, self._rng.randint(1, len(ids))))
            # The broker carries these orders, so it stays up meanwhile.
            parts = frozenset([kind, "mosquitto"])
            faults.append(Fault(kind, parts, seconds, partial(self._ordered, kind, seconds, some)))
        optimizers = [name for name in self._stack.children if "optimizer" in name]
        slow_to_act = [("stall the solver", optimizers, self._stalled)]
        if hasattr(resource, "prlimit"):
            slow_to_act.append(("fill the archive's disk", ["ledger"], self._disk_full))
        return faults + [
            Fault(name, frozenset(parts), self._rng.choice(USUAL_S), during, waits_for_effect=True)
            for name, parts, during in slow_to_act
        ]

    @contextmanager
    def _ended(self, by: signal.Signals, names: list[str]) -> Iterator[None]:
        self._signal(by, names)
        yield
        self._bring_back(names)

    @contextmanager
    def _paused(self, names: list[str]) -> Iterator[None]:
        self._signal(signal.SIGSTOP, names)
        try:
            yield
        finally:
            self._signal(signal.SIGCONT, names)

    def _signal(self, number: signal.Signals, names: list[str]) -> None:
        for name in names:
            self._stack.children[name].process.send_signal(number)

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
    def _ordered(self, kind: OrderKind, seconds: float, some: tuple[str, ...]) -> Iterator[None]:
        lasts_s = NO_PRICES_S if kind == "no-prices" else seconds * SPEED
        until = self._observer.clock.now() + lasts_s
        self._observer.order(Order(kind=kind, until=until, chargers=some))
        yield

    @contextmanager
    def _stalled(self) -> Iterator[None]:
        flag, proof = map(self._stack.config.with_name, (stalling.FLAG, stalling.PROOF))
        proof.unlink(missing_ok=True)
        flag.touch()
        try:
            self._observer.expect("the solver to stall", proof.exists)
            yield
        finally:
            flag.unlink()

    @contextmanager
    def _disk_full(self) -> Iterator[None]:
        """The ledger may write no byte to any file, while it has an old day to archive."""
        observer, pid = self._observer, self._stack.children["ledger"].process.pid
        failures = checkups.archive_failures(self._stack)

        def has_failed() -> bool:
            observer.ask_to_settle()
            observer.wait(0.3)
            return checkups.archive_failures(self._stack) > failures

        _, hard = before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, hard))
        try:
            observer.deliver_old_session(observer.clock.now() - 4 * DAY)
            observer.expect("the archive to fail", has_failed)
            yield
        finally:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, before)
