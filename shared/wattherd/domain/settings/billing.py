"""What drivers pay, and what their statements say."""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wattherd.domain.model import NonNegative, Strict

QuoteRule = Literal["quoted", "standard"]


class DriverTerms(Strict):
    """One `[[portfolios.driver_terms]]` table: what drivers pay from a month on."""

    since: date = date(1970, 1, 1)
    """The first day of the month from which these terms apply."""
    price: Literal["pass-through", "flat"] = "pass-through"
    """The standard price, for energy that has no quote."""
    flat_per_mwh: NonNegative | None = None
    """The flat price, including VAT."""
    peak_share: Literal["energy", "contribution", "operator"] = "energy"
    """How the peak charge is shared: by each session's `energy` in the month, by its `contribution`
    to the area's highest interval, or not at all (`operator`)."""
    overrun: QuoteRule = "quoted"
    """The price of what a quoted session takes beyond the energy that it asked for."""
    abandoned: QuoteRule = "quoted"
    """The price of a quoted session that leaves before its deadline, short of that energy."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.since.day != 1:
            raise ValueError("drivers' terms start on the first day of a month")
        if self.price == "flat" and self.flat_per_mwh is None:
            raise ValueError('price = "flat" needs flat_per_mwh')
        return self


class BillingSettings(Strict):
    """The `[billing]` table."""

    issuer: Annotated[str, Field(max_length=1000)] = ""
    """Name, address and VAT number, a line each."""
    footer: Annotated[str, Field(max_length=2000)] = ""
    """How and when to pay."""
    number_prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{0,16}$")] = ""
    """The start of each statement's number: up to 16 letters, digits, `-` and `_`."""
