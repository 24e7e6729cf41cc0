"""What a service is: one `step` from received messages and the time to messages to publish."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points

from wattherd.domain.errors import InputError
from wattherd.domain.settings import Settings
from wattherd.domain.time import Clock
from wattherd.messaging.message import DeadLetter, Message, PersistentSession
from wattherd.runtime.metrics import Registry
from wattherd.storage.store import LiveStore


@dataclass(frozen=True)
class Context:
    """All that a service is given."""

    store: LiveStore
    clock: Clock
    publish: Callable[[Message], None]
    """For messages that arise outside `step`. Any thread may call it."""
    registry: Registry = field(default_factory=Registry)

    @property
    def settings(self) -> Settings:
        return self.store.settings


class Service(ABC):
    """Built from a `Context`, with no I/O until the first step."""

    subscriptions: Sequence[str] = ()
    period_s: float = 1.0
    """The longest that the service's clock runs between steps."""
    acknowledges_after_step: bool = False
    """For messages that must not be lost: the broker keeps them until `step` has returned."""
    shares_a_thread_with_the_broker: bool = False
    """For short steps that must answer fast. Only `step` may publish; there is no event loop.
    A step may change `subscriptions`."""
    has_work_left: bool = False
    """Set by a step that stops early to read new messages. The next then follows at once."""

    def __init__(self, context: Context) -> None:
        self.context = context

    @abstractmethod
    def step(self, now: float, inbox: Sequence[Message]) -> Iterable[Message]:
        """Handle the messages since the last step, do what is due, and return what to publish.

        It runs on no event loop, so it may block. If the store cannot be reached, it is
        called again with the same messages.
        """

    def refuse(self, received: Message, error: InputError, now: float) -> None:
        """Keep the message as a dead letter."""
        letter = DeadLetter(now, received.topic, error.cause, received.payload)
        self.context.store.dead_letters.put([letter])

    def patience_s(self, received: Message) -> float:
        """How long this may wait for more messages, so that one step handles them all."""
        return 0.0

    def persistent_sessions(self) -> Mapping[str, PersistentSession]:
        """What it listens to besides `subscriptions`, if it acknowledges after its step.

        Asked at the start, and between each step and its acknowledgements.
        """
        return {}

    def keep_leases(self) -> None:  # noqa: B027
        """Called each second, on another thread, while a long step is under way."""

    async def start_background(self) -> dict[str, str]:
        """Start servers on the broker client's event loop. Returns their URLs by name."""
        return {}

    async def stop_background(self) -> None:  # noqa: B027
        """Stop what `start_background` started."""

    def frames(self) -> tuple[int, int]:
        """How many frames it has sent and fully handled on links that bypass the broker.

        A stepped clock moves only when the two sums over all services are equal.
        """
        return 0, 0

    def close(self) -> None:  # noqa: B027
        """Give up leases and files before the process ends."""


def service_names() -> list[str]:
    return sorted(entry_points(group="wattherd.services").names)


@cache
def load_service(name: str) -> type[Service]:
    for entry in entry_points(group="wattherd.services", name=name):
        service: type[Service] = entry.load()
        return service
    raise InputError(f"unknown service {name!r}; choose from {', '.join(service_names())}")
