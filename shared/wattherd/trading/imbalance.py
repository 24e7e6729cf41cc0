"""What it costs to miss a position."""

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.settings.market import ImbalanceSettings
from wattherd.domain.time import Slots


def spread_prices(price: Floats, rule: ImbalanceSettings) -> tuple[Floats, Floats]:
    """The (short, long) prices: paid above the position, and earned below it.

    The day-ahead price always lies between them, so no decision gains by aiming at imbalance.
    """
    margin = rule.spread * np.abs(price)
    return price + margin, price - margin


def settlement_prices(
    slots: Slots, price: Floats, rule: ImbalanceSettings, published: ImbalancePrices | None = None
) -> tuple[Floats, Floats, bool]:
    """The (short, long) prices, and whether the spread stands in for some not yet published."""
    short, long = spread_prices(price, rule)
    if rule.source == "spread" or published is None:
        return short, long, rule.source == "published"
    real_short, real_long = published.short.mean_on(slots), published.long.mean_on(slots)
    missing = np.isnan(real_short) | np.isnan(real_long)
    return (
        np.where(missing, short, real_short),
        np.where(missing, long, real_long),
        missing.any().item(),
    )
