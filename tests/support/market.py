"""Small synthetic fleets and forecasts."""

from datetime import date

import numpy as np

from wattherd.domain.forecasts import QUANTILES, FleetForecast, PriceForecast
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, Slots, local_instant

DELIVERY = date(2024, 3, 5)
MIDNIGHT = local_instant(DELIVERY, "UTC")
BID_TIME = MIDNIGHT - 12.5 * HOUR
THREE_DAYS = Slots(MIDNIGHT - DAY, 900, 288)


def at(hours):
    """Hours after the delivery day starts."""
    return MIDNIGHT + (hours if np.isscalar(hours) else np.asarray(hours)) * HOUR


def configured(portfolio=None, **tables):
    return Settings.model_validate(
        {"portfolios": [{"timezone": "UTC", **(portfolio or {})}], **tables}
    )


def price_forecast(*days, weights=None):
    """Each scenario is 24 hourly prices, the same on all three days."""
    rows = np.tile(np.repeat(np.array(days, float), 4, axis=1), 3)
    weights = np.full(len(rows), 1 / len(rows)) if weights is None else np.array(weights)
    quantiles = np.quantile(rows, QUANTILES, axis=0)
    return PriceForecast(THREE_DAYS, rows, weights, quantiles, np.zeros(288, bool), "test")


def fleet_forecast(*scenarios, weights=None):
    weights = np.full(len(scenarios), 1 / len(scenarios)) if weights is None else np.array(weights)
    daily_kwh = np.zeros((len(QUANTILES), 3))
    return FleetForecast(at([-24, 0, 24, 48]), scenarios, weights, daily_kwh, "test")


def cars(arrive, leave, kwh, kw=7.0, **rest):
    return Sessions.of(np.atleast_1d(at(arrive)), at(leave), kwh, max_kw=kw, **rest)


def hourly(usual=50.0, **by_hour):
    """24 prices, with `h3=10` for the hour from 03:00."""
    return [by_hour.get(f"h{hour}", usual) for hour in range(24)]
