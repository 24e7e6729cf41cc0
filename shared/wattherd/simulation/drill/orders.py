"""What the drill tells the simulator to do to its own chargers, meters and prices."""

from typing import Literal

from wattherd.domain.grid_events import GridEvent
from wattherd.domain.model import Instant
from wattherd.messaging import topics
from wattherd.messaging.payloads import Payload

ORDERS_TOPIC = topics.topic("drill", "simulator", "order")

OrderKind = Literal["cut-off", "scramble", "no-prices", "no-meter", "reboot", "open", "close"]


class Order(Payload):
    kind: OrderKind
    until: Instant
    """For a reboot, when it happens."""
    chargers: tuple[str, ...] = ()
    caps: GridEvent | None = None
    """With `open`: a grid operator's caps, which the meters are to judge too."""
