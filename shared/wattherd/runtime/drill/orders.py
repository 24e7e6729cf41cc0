"""What the drill tells the simulator to do to its own chargers, meters and prices."""

from typing import Literal

from wattherd.domain.model import Instant
from wattherd.runtime import topics
from wattherd.runtime.messages import Payload

ORDERS_TOPIC = topics.topic("drill", "simulator", "order")

OrderKind = Literal["cut-off", "scramble", "no-prices", "no-meter", "open", "close"]


class Order(Payload):
    kind: OrderKind
    until: Instant
    chargers: tuple[str, ...] = ()
