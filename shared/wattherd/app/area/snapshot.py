"""All that is known of an area at one instant.

The store fills it live, and the past fills it in a backtest.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from wattherd.domain.forecasts import FleetForecast
from wattherd.domain.grid import Area, Charger, TemporaryLimit
from wattherd.domain.grid_events import NodePrice
from wattherd.domain.needs import LiveSession
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.forecasting.habits import Habits


class Kept(NamedTuple):
    """Headroom that the dispatcher keeps for a connector that could draw it unheard."""

    connector: str
    charger: Charger
    kw: float
    until: float
    in_trouble: bool
    """It is silent, deaf or removed. Else it only cannot be told to make a new car wait."""
    lasting: bool
    """It has been so for long enough to be expected tomorrow too."""


@dataclass(frozen=True, eq=False)
class PlanningInputs:
    """What is known of an area's coming hours."""

    prices: Series = field(default_factory=Series.empty)
    """Spot: published, then forecast."""
    position_kw: Series | None = None
    """The area's share, with gaps where there is none."""
    short_price: Series | None = None
    long_price: Series | None = None
    """For imbalance. Where absent, they follow from the portfolio's spread."""
    limits: Sequence[TemporaryLimit] = ()
    base_load_kw: Mapping[str, Series] = field(default_factory=dict)
    """Forecasts by node, each for the node with all below it, before solar."""
    unsteered_kw: Sequence[Kept] = ()
    peak_so_far_kw: float = 0.0
    """This month's."""
    node_prices: Sequence[NodePrice] = ()
    """Of grid operators' events."""
    peaks_so_far_kw: Mapping[str, float] | None = None
    """In place of the area's: the nodes that each pay a peak charge, where areas are joined."""
    billed_days: tuple[date, date] | None = None
    """The first and the last. If given, each month's peak charge is for its share of these."""


@dataclass(eq=False)
class AreaSnapshot:
    area: Area
    forecast: FleetForecast | None = None
    """Only the cars that arrive after now are taken from it."""
    sessions: Sequence[LiveSession] = ()
    connected: Sessions = field(default_factory=lambda: Sessions.join([]))
    """For a bid from a file: connected cars by column. `departure` is the deadline, `energy_kwh`
    what is still needed, and `site` the node."""
    inputs: PlanningInputs = field(default_factory=PlanningInputs)
    habits: Habits | None = None
    """For the sessions whose drivers have not stated their need."""
    published: Prices = field(default_factory=Prices.empty)
    """The last weeks' prices, up to the last that is published."""
    quoted: Collection[str] = ()
    """The sessions whose drivers were promised a price."""
    unsteered: Collection[str] = ()
    """The sessions that no plan can steer. What they may draw is in `inputs.unsteered_kw`."""

    @property
    def to_plan(self) -> list[LiveSession]:
        return [session for session in self.sessions if not session.request.stopped]
