"""What a session would have cost, had the car charged as soon as it was plugged in."""

import numpy as np

from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import HOUR, MINUTE, Slots
from wattherd.settlement.metering import MeterLog, cost_of

_WINDOW_S = 5 * MINUTE


def shown_kw(log: MeterLog) -> float:
    """The most that the car drew over five minutes. Its charger's rating may be far more."""
    at, kwh = log.imported.at, log.imported.kwh
    if len(at) < 2 or at[-1] <= at[0]:
        return log.rated_kw
    window_s = min(_WINDOW_S, at[-1] - at[0])
    best_kwh = (np.interp(at + window_s, at, kwh) - kwh).max()
    return float(best_kwh / window_s * HOUR) or log.rated_kw


def cost_and_saving(
    log: MeterLog, portfolio: Portfolio, timezone: str, spot: Series
) -> tuple[float, float]:
    """Of the whole session, at the tariff. Where a price is missing they are NaN and 0."""
    step_s = portfolio.imbalance.period_minutes * MINUTE
    slots = Slots.covering(log.first, log.last + 1, step_s)
    prices = portfolio.prices_on(slots, timezone, spot.mean_on(slots))
    imported, exported = log.imported.on(slots), log.exported.on(slots)
    by_then_kwh = np.maximum(slots.edges - log.first, 0) / HOUR * shown_kw(log)
    at_once = np.diff(np.minimum(by_then_kwh, max(imported.sum() - exported.sum(), 0.0)))
    saving = cost_of(at_once - imported, prices.imported) + cost_of(exported, prices.exported)
    cost = float(imported @ prices.imported - exported @ prices.exported) / 1000
    return cost, 0.0 if np.isnan(saving) else saving
