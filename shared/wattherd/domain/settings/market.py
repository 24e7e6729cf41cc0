"""Portfolios and the markets that they buy in."""

from typing import Literal

from pydantic import Field

from wattherd.domain.model import Identifier, Strict, ZoneName
from wattherd.domain.settings.feeds import FeedSettings


class Portfolio(Strict):
    """One `[[portfolios]]` table: the areas in one bidding zone under one balance party."""

    id: Identifier = "default"
    market: Literal["day-ahead", "spot"] = "day-ahead"
    """`day-ahead` bids and pays imbalance; `spot` pays the day-ahead price for what is used."""
    timezone: ZoneName = "Europe/Berlin"
    """The zone of the market's days."""
    currency: str = "EUR"
    feeds: FeedSettings = Field(default_factory=FeedSettings)
