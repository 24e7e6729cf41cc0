"""Clairand's products: the driver picks an average power, and that sets the deadline."""

from typing import Literal

from wattherd.domain.model import NonNegative, Positive, Strict
from wattherd.domain.time import HOUR

Product = Literal["green", "blue", "red"]
PRODUCTS: tuple[Product, ...] = ("green", "blue", "red")


class Products(Strict):
    green_kw: Positive = 1.5
    """The green product's average power."""
    blue_kw: Positive = 2.5
    """The blue product's average power."""
    red_kw: Positive = 7.2
    """The red product's average power."""
    minimum_kwh: NonNegative = 0.0
    """The least energy that a product is sold with."""
    delay_hours: NonNegative = 0.0
    """How long after plug-in the whole window starts."""
    red_waits: bool = False
    """The delay applies to red too."""

    def average_kw(self, product: Product) -> float:
        return {"green": self.green_kw, "blue": self.blue_kw, "red": self.red_kw}[product]

    def window(self, product: Product, arrival: float, energy_kwh: float) -> tuple[float, float]:
        """The earliest start and the deadline."""
        waits = product != "red" or self.red_waits
        start = arrival + (self.delay_hours * HOUR if waits else 0.0)
        return start, start + max(energy_kwh, self.minimum_kwh) / self.average_kw(product) * HOUR
