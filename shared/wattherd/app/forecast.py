"""The forecasts that the forecaster and the backtest both make.

Each is a pure function of what is known at `now`, and is seeded by the day, so that asking again
gives the same answer.
"""

import zlib
from dataclasses import replace
from itertools import pairwise

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.forecasts import QUANTILES, FleetForecast, PriceForecast
from wattherd.domain.grid import Area
from wattherd.domain.products import Products
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings.forecast import ForecastSettings
from wattherd.domain.time import DAY, QUARTER_HOUR, Slots
from wattherd.forecasting import fleet, habits, load, prices
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.days import QUARTERS, DayTable, day_slots, hourly, wall_cells
from wattherd.forecasting.habits import Habits
from wattherd.forecasting.scenarios import centroids, cluster, quantiles_of

PRICE_HISTORY_S = (prices.HISTORY_DAYS + 1) * DAY
SESSION_HISTORY_S = (max(fleet.HISTORY_DAYS, habits.HISTORY_DAYS) + 2) * DAY
"""How far back the forecasts look. Handing them more changes nothing."""
_PLANNED_LOAD_LEVEL = 0.8
"""A high quantile: headroom that a plan counts on and does not get leaves a car short."""


def forecast_prices(
    published: Prices, now: float, timezone: str, settings: ForecastSettings
) -> PriceForecast:
    """Quarter-hourly prices for today and the next days, in the market's `timezone`.

    `published` is all that is known at `now`, which after the auction includes tomorrow.
    """
    calendar = Calendar(timezone)
    today = calendar.day(now)
    slots = day_slots(calendar, today, settings.days)
    recent = published.between(slots.start - PRICE_HISTORY_S, np.inf)
    table = DayTable.of(recent, calendar, today + settings.days - 1, prices.HISTORY_DAYS)
    rng = np.random.default_rng(today)

    known_days = np.full((settings.days, QUARTERS), np.nan)
    ahead = table.days >= today
    known_days[table.days[ahead] - today] = table.values[ahead]
    open_days = np.flatnonzero(np.isnan(known_days[:, 0]))
    if len(open_days):
        days = (today + open_days).tolist()
        draws, method = prices.draw_prices(table, days, calendar, settings, rng)
        # The first open day is the one that is bid for, so it counts most in the clustering.
        features = hourly(draws) * 0.5 ** np.arange(len(days))[:, None]
        labels = cluster(features.reshape(len(draws), -1), settings.scenarios, rng)
        draws = draws.reshape(len(draws), -1)
        centres, weights = centroids(draws, labels)
        rows = np.r_[centres, quantiles_of(draws, QUANTILES)]
    else:
        rows, weights, method = np.zeros((1 + len(QUANTILES), 0)), np.ones(1), "published"

    by_day = np.tile(known_days, (len(rows), 1, 1))
    by_day[:, open_days] = rows.reshape(len(rows), len(open_days), QUARTERS)
    values = by_day.reshape(len(rows), -1)[:, wall_cells(slots, calendar, today)]
    actual = published.mean_on(slots)
    is_published = ~np.isnan(actual)
    scenarios, quantiles = np.split(np.where(is_published, actual, values), [len(weights)])
    return PriceForecast(
        slots, scenarios, weights, quantiles, is_published, method, published.currency
    )


def horizon_prices(published: Prices, forecast: PriceForecast | None, slots: Slots) -> Prices:
    """A price for every slot: the published one, else the forecast's mean.

    Past the forecast, or without one, the last day repeats. With nothing at all, prices are flat.
    """
    values = published.mean_on(slots)
    if np.isnan(values).any() and forecast is not None:
        values = np.where(np.isnan(values), forecast.mean.mean_on(slots), values)
    if np.isnan(values).any():
        values = np.where(np.isnan(values), _last_day_repeated(published, forecast, slots), values)
    return Prices(slots.edges[:-1], slots.edges[1:], values, published.currency)


def _last_day_repeated(published: Prices, forecast: PriceForecast | None, slots: Slots) -> Floats:
    sources = [each for each in (published, forecast and forecast.mean) if each]
    if not sources:
        return np.full(slots.count, ForecastSettings().cold_start_price_per_mwh)
    latest = max(sources, key=lambda source: source.end[-1])
    day = Slots.covering(latest.end[-1] - DAY, latest.end[-1])
    values = np.nan_to_num(latest.mean_on(day), nan=latest.between(day.start, day.end).value.mean())
    return np.asarray(values[((slots.starts - day.start) % DAY // QUARTER_HOUR).astype(int)])


def forecast_fleet(
    history: Sessions,
    now: float,
    timezone: str,
    settings: ForecastSettings,
    area: Area | None = None,
    products: Products | None = None,
) -> FleetForecast:
    """The cars that arrive today and on the next days, from the sessions that ended by `now`.

    With an `area`, each car's `site` is one of its nodes and its power is within its charger's.
    A car on one of the `products` has that product's deadline as its departure, if it is sooner.
    With no history it expects no cars, so that nothing is bought for a fleet never seen.
    """
    calendar = Calendar(timezone, settings.holidays)
    today = calendar.day(now)
    days, edges = today + np.arange(settings.days), calendar.edges(today, settings.days)
    past = fleet.FleetHistory.of(history, now, calendar)
    if past is None:
        nothing = np.zeros((len(QUANTILES), len(days)))
        return FleetForecast(edges, (Sessions.join([]),), np.ones(1), nothing, "cold-start")
    past = replace(past, sessions=_placed(past.sessions, area))

    # Areas draw differently, so that pooling them does not line their chance up.
    rng = np.random.default_rng([today, zlib.crc32(area.id.encode()) if area else 0])
    first = -np.inf if settings.arrivals_from is None else settings.arrivals_from
    last = np.inf if settings.arrivals_until is None else settings.arrivals_until
    draws = fleet.draw_energy(past, days, settings.samples, rng)
    draws[:, (edges[1:] <= first) | (edges[:-1] >= last)] = 0.0
    kwh, weights = fleet.reduce_energy(draws, settings.scenarios, rng)
    scenarios = fleet.draw_cars(past, days, kwh, rng, products or Products())
    daily_kwh = quantiles_of(draws.sum(axis=2), QUANTILES)
    forecast = FleetForecast(edges, scenarios, weights, daily_kwh, "similar-days")
    return _within(forecast, first, last) if first > edges[0] or last < edges[-1] else forecast


def learn_habits(
    history: Sessions, now: float, timezone: str, settings: ForecastSettings
) -> Habits:
    """What `decisions.needs` expects of each driver, from the sessions that ended by `now`."""
    return Habits.learn(history, now, Calendar(timezone, settings.holidays))


def forecast_base_load(
    load_kw: Series, now: float, timezone: str, settings: ForecastSettings, level: float = 0.5
) -> Series:
    """The `level` quantile of a load for today and the next days; empty with no whole past day."""
    calendar = Calendar(timezone, settings.holidays)
    today = calendar.day(now)
    table = DayTable.of(load_kw, calendar, today - 1, load.HISTORY_DAYS)
    if not len(table):
        return Series.empty()
    days = [load.similar_day_kw(table, today + n, calendar, level) for n in range(settings.days)]
    slots = day_slots(calendar, today, settings.days)
    return Series.on(slots, np.concatenate(days)[wall_cells(slots, calendar, today)])


def base_load_to_plan(
    load_kw: Series, now: float, timezone: str, settings: ForecastSettings
) -> Series:
    """What plans count on. Until a whole day has been seen, the highest load so far stands in."""
    ahead = forecast_base_load(load_kw, now, timezone, settings, _PLANNED_LOAD_LEVEL)
    if len(ahead) or not len(load_kw):
        return ahead
    return Series.on(Slots.covering(now, now + 2 * DAY), load_kw.value.max())


def _placed(sessions: Sessions, area: Area | None) -> Sessions:
    """Past sessions with a power, and on today's grid tree: chargers move, and nodes go."""
    if area is None:
        return sessions.with_power()
    chargers = [area.chargers.get(station) for station in sessions.station]
    nodes = [
        charger.node if charger else site if site in area.nodes else area.id
        for charger, site in zip(chargers, sessions.site, strict=True)
    ]
    rating_kw = np.array([charger.max_kw if charger else np.nan for charger in chargers])
    max_kw = np.fmin(sessions.max_kw, rating_kw)
    return replace(sessions, site=np.array(nodes, dtype=object), max_kw=max_kw).with_power()


def _within(forecast: FleetForecast, first: float, last: float) -> FleetForecast:
    """Without the cars that arrive before `first` or from `last` on."""
    edges = forecast.day_edges
    kept = [
        forecast.expected_kwh(max(start, first), min(end, last))
        / max(forecast.expected_kwh(start, end), 1e-9)
        for start, end in pairwise(edges)
    ]
    scenarios = forecast.scenarios_after(first, last)
    return replace(forecast, scenarios=scenarios, daily_kwh=forecast.daily_kwh * kept)
