"""What a driver is offered."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, NamedTuple

from wattherd.domain.products import Product
from wattherd.domain.time import MINUTE

Kind = Product | Literal["departure", "now"]
VALID_S = 5 * MINUTE
"""How long an offer may be taken up. Its finishing time leaves room for that."""


@dataclass(frozen=True)
class ChargingOffer:
    kind: Kind
    energy_kwh: float
    """For the whole session."""
    ready_by: float
    price_per_mwh: float
    """For the energy that is taken once it is accepted."""
    at_once: bool
    amount: Decimal | None = None
    """For the whole session, if the car takes all the energy."""
    saving: Decimal | None = None
    """How much less that is than the offer to charge the same energy now, if there is one."""


class Quote(NamedTuple):
    """An accepted price, VAT included. It holds from `since` until the next one."""

    price_per_mwh: float
    since: float = 0.0
