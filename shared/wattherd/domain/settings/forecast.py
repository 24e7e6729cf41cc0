"""How forecasts are made."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wattherd.domain.model import Fraction, Instant, Positive, Strict

PriceMethod = Literal["regression", "kde"]


class ForecastSettings(Strict):
    """The `[forecast]` table."""

    price_method: PriceMethod = "regression"
    """Ridge regression, or a kernel density."""
    days: Annotated[int, Field(ge=2, le=7)] = 3
    """How many days are forecast, today included."""
    scenarios: Annotated[int, Field(ge=1, le=100)] = 10
    """The most scenarios, for prices and for each area."""
    samples: Annotated[int, Field(ge=100, le=10_000)] = 1000
    """How many draws k-means reduces to the scenarios."""
    holidays: Annotated[str, Field(pattern=r"^[A-Z]{2}(-[A-Z0-9]{1,3})?$")] | None = None
    """The drivers' public holidays, as `NO` or `US-CA`. Default: the country of `timezone`. Prices
    follow the country of the portfolio's zone."""
    cold_start_price_per_mwh: float = 80.0
    """The level of prices until a day of them is known."""
    shortfall_risk: Fraction = 0.4
    """For drivers who state no departure: 0 charges at once, and more waits for lower prices."""
    prices_due_minutes: Positive = 120.0
    """How long after gate closure tomorrow's prices count as late."""
    arrivals_from: Instant | None = None
    """No cars arrive before this."""
    arrivals_until: Instant | None = None
    """No cars arrive after this."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        first, last = self.arrivals_from, self.arrivals_until
        if first is not None and last is not None and last <= first:
            raise ValueError("arrivals_until must be after arrivals_from")
        return self
