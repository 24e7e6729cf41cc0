"""What an area can do for the grid. This is stored, and published on `areas/{id}/flex`."""

from typing import Literal

from pydantic import BaseModel

from wattherd.domain.model import Instant

OFFER_MINUTES = (15, 60)


class Offer(BaseModel, frozen=True):
    """What the connected cars can do from `start` to `end` without missing a need."""

    minutes: int
    start: Instant
    end: Instant
    baseline_kw: float
    """The mean power that the plan gives them."""
    shed_kw: float
    """How far their mean power falls below the baseline, at least, under `shed_limit_kw`."""
    shed_limit_kw: float | None
    """The temporary limit on the area's whole load that calls for the shed. None if it is 0."""
    add_kw: float
    """How far their mean power rises above the baseline, at least, if `add_sessions` are called."""
    add_sessions: tuple[str, ...]
    """The sessions to set to `charge_now`."""


class EquivalentBattery(BaseModel, frozen=True):
    """Yoon's dynamic equivalent battery of the connected cars: a metric, and not an offer."""

    charge_kwh: float
    discharge_kwh: float
    hourly_kwh: tuple[float, ...]
    """Both together, at `made_at` and after each of the next 23 hours, as the cars leave."""
    value_kwh: float | None
    """VoDEB over those hours. None if their prices do not sum to more than 0."""
    assumed_cars: int
    """How many cars have a battery that is assumed, since they did not state it."""


class AreaFlex(BaseModel, frozen=True, cache_strings="keys"):
    format: Literal[1] = 1
    area: str
    made_at: Instant
    cars: int
    battery: EquivalentBattery
    offers: tuple[Offer, ...]
    """One for each of `OFFER_MINUTES`."""
