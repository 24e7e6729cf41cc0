"""Portfolios and the markets that they buy in."""

import re
from datetime import date, time, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, field_validator, model_validator

from wattherd.domain.arrays import Floats
from wattherd.domain.model import Fraction, Identifier, NonNegative, Positive, Strict, ZoneName
from wattherd.domain.settings.billing import DriverTerms
from wattherd.domain.settings.feeds import FeedSettings
from wattherd.domain.tariffs import Tariff, TariffPrices, tariff_prices
from wattherd.domain.time import MINUTE, QUARTER_HOUR, Slots, local_day, local_instant

Minutes = Literal[15, 30, 60]


class MarketRules(Strict):
    """One `[[portfolios.rules]]` table: the auction's rules from a delivery day on."""

    since: date = date(1970, 1, 1)
    """The first delivery day to which these rules apply."""
    gate_closure: time = time(12)
    """On the day before delivery: in the portfolio's zone if it is stated, else the auction's."""
    time_unit_minutes: Minutes = 15
    """The length of a traded interval."""
    volume_tick_mw: Annotated[float, Field(ge=1e-6)] = 0.1
    """The step of volumes on the exchange."""
    price_tick: Annotated[float, Field(ge=1e-6)] = 0.01
    """The step of prices on the exchange."""
    min_price: float = -500.0
    """The price floor, where every curve has a point. If not set, it is −600 from 2026-05-29."""
    max_price: float = 4000.0
    """The price cap, where every curve has a point."""
    max_points: Annotated[int, Field(ge=2)] = 50
    """On one curve, the two at the price limits included."""
    interpolation: Literal["steps", "linear"] = "linear"
    """Between a curve's points. With `steps`, a point's volume holds up to and including its
    price."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max_price - self.min_price < 4 * self.price_tick:
            raise ValueError("max_price must be several price ticks above min_price")
        if self.gate_closure.tzinfo is not None:
            raise ValueError("gate_closure is a wall-clock time in the portfolio's timezone")
        return self


EUROPEAN_RULES = (
    MarketRules(time_unit_minutes=60),
    MarketRules(since=date(2025, 10, 1)),
    MarketRules(since=date(2026, 5, 29), min_price=-600.0),
)


AUCTION_ZONE = "Europe/Brussels"
"""The coupled auction keeps Central European time in every one of its bidding zones."""
_COUPLED_ZONE = re.compile(
    "Europe/(Athens|Belfast|Bucharest|Dublin|Helsinki|Lisbon|Mariehamn|Riga|Sofia|Tallinn|Vilnius)"
    "|Atlantic/(Azores|Canary|Madeira)|EET|Eire|Portugal|WET"
)
"""Where its members' clocks show another time."""


class BidSettings(Strict):
    """The `[portfolios.bidding]` table."""

    form: Literal["volumes", "curves"] = "volumes"
    """`volumes` buys the same at any price, and `curves` buys less as the price rises."""
    curve_points: Annotated[int, Field(ge=2, le=16)] = 2
    """How many volumes a curve chooses. More points need more scenarios."""
    route: Literal["auto", "exchange", "balance-party"] = "auto"
    """`exchange` orders MW on the volume tick, and `balance-party` nominates kWh, to the Wh. `auto`
    nominates until rounding to the tick moves under 2% of the volume."""
    lead_minutes: Annotated[float, Field(gt=0, le=600)] = 30.0
    """How long before gate closure the bid is made."""
    scenarios: Annotated[int, Field(ge=1, le=200)] = 20
    """The most pairs of a price and a fleet scenario. Beyond it, a Latin hypercube is drawn."""
    risk_weight: Fraction = 0.0
    """0 minimises the expected cost, and 1 its conditional value at risk (CVaR)."""
    risk_level: Annotated[float, Field(ge=0, lt=1)] = 0.9
    """CVaR is the mean cost of the worst 1 − `risk_level` of the scenarios."""
    expect_v2g: bool = False
    """Count on discharging cars that have not arrived yet, where charger and battery allow."""
    folder: Path | None = None
    """Bids are written to `out` in this folder, and cleared volumes are read from `in`."""


class ImbalanceSettings(Strict):
    """The `[portfolios.imbalance]` table."""

    source: Literal["spread", "published"] = "spread"
    """What settles imbalance. Bids and plans cannot know published prices, and use the spread."""
    spread: NonNegative = 0.2
    """A shortage costs the price plus this share of its size; a surplus earns that much less."""
    file: Path | None = None
    """A file or folder of imbalance prices, reread when it changes: `start,end,short,long`, a
    single `price`, or ENTSO-E's export."""
    period_minutes: Minutes = 15
    """The settlement interval."""
    tolerance: NonNegative = 0.0
    """The share of the position by which the load may miss it without a fine."""
    fine_per_mwh: NonNegative = 0.0
    """The fine on imbalance beyond the tolerance."""

    @model_validator(mode="after")
    def _file_is_used(self) -> Self:
        if self.file is not None and self.source != "published":
            raise ValueError('a file of imbalance prices needs source = "published"')
        return self


class LimitPayment(Strict):
    """What a grid operator pays while a node stays under its soft limit."""

    node: Identifier
    """A node with a `soft_limit_kw`."""
    per_hour: Positive
    """The payment for each hour under that limit."""


class Charges(Strict):
    """The `[portfolios.charges]` table: what trading and flexibility cost and earn."""

    trade_fee_per_mwh: NonNegative = 0.0
    """The fee on the position."""
    imbalance_fee_per_mwh: NonNegative = 0.0
    """The fee on imbalance."""
    v2g_credit_per_mwh: NonNegative = 0.0
    """What a driver gets for discharged energy, on top of its market value."""
    limit_payments: tuple[LimitPayment, ...] = ()
    """What a grid operator pays while a node stays under its soft limit."""


Dated = TypeVar("Dated", MarketRules, Tariff, DriverTerms)


def table_on(day: date, tables: tuple[Dated, ...]) -> Dated:
    return next((table for table in reversed(tables) if table.since <= day), tables[0])


class Portfolio(Strict):
    """One `[[portfolios]]` table: the areas in one bidding zone under one balance party."""

    id: Identifier = "default"
    """Its name in topics, bids and files."""
    market: Literal["day-ahead", "spot"] = "day-ahead"
    """`day-ahead` bids and pays imbalance; `spot` just pays its tariff for what is used."""
    timezone: ZoneName = "Europe/Berlin"
    """The zone of settled days and months."""
    auction_timezone: ZoneName | None = None
    """Default: Central European time in the coupled auction's countries, and else `timezone`."""
    currency: str = "EUR"
    """The currency of all its prices and costs."""
    feeds: FeedSettings = Field(default_factory=FeedSettings)
    """Where day-ahead prices come from."""
    rules: tuple[MarketRules, ...] = Field(default=EUROPEAN_RULES, min_length=1)
    """The auction's rules, by default the European coupled auction's. A later table states only
    what changes."""
    bidding: BidSettings = Field(default_factory=BidSettings)
    """How bids are made and exchanged."""
    imbalance: ImbalanceSettings = Field(default_factory=ImbalanceSettings)
    """How imbalance is settled."""
    charges: Charges = Field(default_factory=Charges)
    """What trading and flexibility cost and earn."""
    tariffs: tuple[Tariff, ...] = Field(default_factory=lambda: (Tariff(),), min_length=1)
    """What the site pays from the local day `since`, before VAT. `kind` is `spot`, `real-time` or a
    fixed tariff. Markup, grid fees and tax are on import, and `vat` is a fraction. The first table
    also applies before its date, and a later one states only what changes."""
    driver_terms: tuple[DriverTerms, ...] = Field(
        default_factory=lambda: (DriverTerms(),), min_length=1
    )
    """What drivers pay. A later table states only what changes."""

    @field_validator("rules", "tariffs", "driver_terms", mode="before")
    @classmethod
    def _inherit(cls, given: Any) -> Any:
        """A later table states only what changes."""
        given = [given] if isinstance(given, dict) else given
        if not isinstance(given, list | tuple) or not all(isinstance(r, dict) for r in given):
            return given
        merged: list[dict[str, Any]] = []
        for rules in given:
            merged.append({**(merged[-1] if merged else {}), **rules})
        return merged

    @field_validator("rules", "tariffs", "driver_terms")
    @classmethod
    def _in_order(cls, tables: tuple[Dated, ...]) -> tuple[Dated, ...]:
        if any(later.since <= earlier.since for earlier, later in pairwise(tables)):
            raise ValueError("each table needs a `since` later than the one before")
        return tables

    def rules_on(self, day: date) -> MarketRules:
        """A floor that no table states is the coupled auction's on that day."""
        own = table_on(day, self.rules)
        if "min_price" in own.model_fields_set:
            return own
        return own.model_copy(update={"min_price": table_on(day, EUROPEAN_RULES).min_price})

    def tariff_on(self, day: date) -> Tariff:
        return table_on(day, self.tariffs)

    def peak_tariff(self, day: date) -> Tariff:
        """A month has one peak charge: that of its first day."""
        return self.tariff_on(day.replace(day=1))

    def driver_terms_on(self, day: date) -> DriverTerms:
        return table_on(day, self.driver_terms)

    @property
    def follows_spot(self) -> bool:
        return any(tariff.follows_spot for tariff in self.tariffs)

    @property
    def caveats(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (tariff.caveat for tariff in self.tariffs))))

    def prices_on(self, slots: Slots, timezone: str, spot: Floats | float = np.nan) -> TariffPrices:
        """The tariff's mean in each slot, on the wall clock of `timezone`. `spot` is by slot."""
        parts = max(1, slots.step_s // QUARTER_HOUR)
        instants = Slots(slots.start, slots.step_s // parts, slots.count * parts).starts
        fine_spot = np.repeat(np.broadcast_to(spot, slots.count), parts)
        fine = tariff_prices(self.tariffs, instants, timezone, fine_spot)
        return TariffPrices(*(each.reshape(-1, parts).mean(axis=1) for each in vars(fine).values()))

    @property
    def market_timezone(self) -> str:
        """The zone of the days that are bid for, and whose prices come out together."""
        coupled = _COUPLED_ZONE.fullmatch(self.timezone)
        return self.auction_timezone or (AUCTION_ZONE if coupled else self.timezone)

    def delivery_day(self, instant: float) -> date:
        return local_day(instant, self.market_timezone)

    def gate_closure(self, day: date) -> float:
        """The last instant to bid for the delivery day `day`."""
        rules = self.rules_on(day)
        zone = self.timezone if "gate_closure" in rules.model_fields_set else self.market_timezone
        return local_instant(day - timedelta(days=1), zone, rules.gate_closure)

    def bid_time(self, day: date) -> float:
        return self.gate_closure(day) - self.bidding.lead_minutes * MINUTE

    def delivery_slots(self, day: date) -> Slots:
        return Slots.of_day(
            day, self.market_timezone, self.rules_on(day).time_unit_minutes * MINUTE
        )

    def settlement_slots(self, day: date) -> Slots:
        return Slots.of_day(day, self.timezone, self.imbalance.period_minutes * MINUTE)
