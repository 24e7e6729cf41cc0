"""What a connected car needs: energy by a deadline."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, Self
from zlib import crc32

from pydantic import BaseModel, ConfigDict, Field

from wattherd.domain.model import Fraction, Instant, Positive, Strict
from wattherd.domain.products import Product, Products
from wattherd.domain.time import HOUR

if TYPE_CHECKING:
    from wattherd.domain.grid import Charger

Energy = Annotated[float, Field(ge=0, le=5000)]
Source = Literal["driver", "product", "habit", "default"]

MET_WITHIN_KWH = 0.01


class Request(BaseModel):
    """What a driver or a car says. Every part is optional."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    energy_kwh: Energy | None = None
    """For the whole session, counted from plug-in."""
    departure: Instant | None = None
    product: Product | None = None
    charge_now: bool = False
    stopped: bool = False
    """Take no more, though the car stays plugged in."""
    max_kw: Annotated[float, Field(gt=0, le=5000)] | None = None
    """The most that the car takes."""
    min_a: Annotated[float, Field(ge=0, le=80)] | None = None
    """The least current on each phase at which the car charges, where 6 A is too little."""
    battery_kwh: Annotated[float, Field(gt=0, le=5000)] | None = None
    arrival_soc: Fraction | None = None
    target_soc: Fraction | None = None
    v2g: bool = False
    """The driver lets the car be discharged, down to `reserve_soc`."""
    reserve_soc: Fraction | None = None
    strike_price_per_mwh: float | None = None
    contract: Literal["cpl", "msl", "psc"] | None = None
    last_trip_kwh: Energy | None = None

    def updated(self, newer: "Request") -> "Request":
        """This request, overlaid with the parts that `newer` states."""
        stated = self.model_dump(exclude_unset=True) | newer.model_dump(exclude_unset=True)
        return Request(**stated)

    @cached_property
    def checksum(self) -> int:
        return crc32(self.model_dump_json(exclude_defaults=True).encode())

    @property
    def stated_kwh(self) -> float | None:
        if self.energy_kwh is not None or self.battery_kwh is None or self.arrival_soc is None:
            return self.energy_kwh
        target_soc = 1.0 if self.target_soc is None else self.target_soc
        return max(0.0, target_soc - self.arrival_soc) * self.battery_kwh


class NeedDefaults(Strict):
    """For a driver who says nothing and has no history. Cars wait only on values that are set."""

    energy_kwh: Positive = 15.0
    """The energy to assume."""
    stay_hours: Positive = 8.0
    """The stay to assume."""
    at_once_kwh: Energy = 0.0
    """Every car gets this much at once, whatever else is known of it."""

    def updated(self, lower: "NeedDefaults") -> "NeedDefaults":
        """These, overlaid with the keys that `lower` sets."""
        return self.model_copy(update=lower.model_dump(exclude_unset=True))


@dataclass(frozen=True)
class Need:
    energy_kwh: float
    """For the whole session."""
    earliest: float
    deadline: float
    source: Source
    """Where the deadline comes from."""
    energy_is_stated: bool
    """If not, the energy is a guess, and the car may take more."""
    at_once_kwh: float = 0.0
    """Until it has this much, the car does not wait."""

    def hurries(self, delivered_kwh: float) -> bool:
        return max(delivered_kwh, 0.0) < self.at_once_kwh - MET_WITHIN_KWH


def resolve_need(
    request: Request, arrival: float, products: Products, defaults: NeedDefaults
) -> Need:
    """The need from the driver's word, else the product, else the site's default."""
    stated_kwh = request.stated_kwh
    energy_kwh = defaults.energy_kwh if stated_kwh is None else stated_kwh
    stated = stated_kwh is not None
    if request.departure is not None:
        return Need(energy_kwh, arrival, request.departure, "driver", stated)
    if request.product is not None:
        energy_kwh = max(energy_kwh, products.minimum_kwh)
        earliest, deadline = products.window(request.product, arrival, energy_kwh)
        return Need(energy_kwh, earliest, deadline, "product", stated)
    return Need(energy_kwh, arrival, arrival + defaults.stay_hours * HOUR, "default", stated)


@dataclass(frozen=True)
class LiveSession:
    """A connected car, as the decisions see it."""

    id: str
    charger: str
    connector: int
    arrival: float
    request: Request
    user: str = ""
    delivered_kwh: float = 0.0
    """Imported less exported, at `measured_at`."""
    measured_at: float = 0.0
    power_kw: float | None = None
    power_at: float = 0.0
    current_a: tuple[float, ...] | None = None
    soc: float | None = None
    full: bool = False
    """The car takes nothing though power is on offer."""
    asleep: bool = False
    """It has taken nothing since a pause, so it may well lack energy. Only with `full`."""
    seen_phases: int | None = None
    """Set once the car is seen to use fewer phases than its charger has."""
    seen_kw: float | None = None
    """The most that the car takes. Set once it is seen to take less than it is offered."""

    def most_kw(self, charger: "Charger") -> float:
        return charger.most_kw(self.seen_phases, self.request.max_kw, self.seen_kw)


class Seen(NamedTuple):
    """How a session last looked while it was open, which its meter readings do not tell."""

    arrival: float
    departure: float | None
    energy_kwh: float | None
    """What was stated."""
    full: bool

    @classmethod
    def of(cls, session: LiveSession) -> Self:
        asked, full = session.request, session.full and not session.asleep
        return cls(session.arrival, asked.departure, asked.stated_kwh, full)
