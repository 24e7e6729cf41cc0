"""Gives expected cars the needs that they will be planned with.

A forecast knows when each of its cars leaves, but plans will know only what drivers state. A bid
for more flexibility than plans dare to use buys energy for the wrong hours.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal, cast

import numpy as np

from wattherd.app.needs.learned import ShortfallCost, expect, learned_stages
from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.forecasts import ExpectedCars, FleetForecast, PastSessions
from wattherd.domain.grid import Area
from wattherd.domain.needs import LiveSession, Need, Request
from wattherd.domain.node_needs import settings_at
from wattherd.domain.products import PRODUCTS
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import HOUR, MINUTE
from wattherd.forecasting.habits import Habits, driver_key

Needs = Literal["declared", "stated", "learned"]
ShortfallCostAt = Callable[[float], ShortfallCost]

_FEWEST_WORKED_OUT, _MOST_WORKED_OUT = 6, 300
"""By the size of the history. Further cars split their energy as the nearest of these does."""
_SHORTFALL_COST_EVERY_S = 6 * HOUR
_MOST_STAGES = 4
_LEAST_KWH = 1e-6
_GOLDEN = (5**0.5 - 1) / 2
"""Steps of this size spread any share evenly over the rows."""


def with_stated(sessions: Sessions, needs: Needs) -> Sessions:
    """With drivers who state the truth (`declared`), what the sessions say, or nothing."""
    if needs == "stated":
        return sessions
    if needs == "learned":
        nothing = np.full(len(sessions), np.nan)
        return replace(sessions, stated_departure=nothing, stated_energy_kwh=nothing)
    departure = np.where(np.isin(sessions.product, PRODUCTS), np.nan, sessions.departure)
    return replace(sessions, stated_departure=departure, stated_energy_kwh=sessions.energy_kwh)


def with_usual_statements(history: PastSessions) -> PastSessions:
    """Imported sessions do not show what drivers state. They do so as often as the watched ones."""
    watched = ~np.isnan(history.left_short)
    silent = np.isnan(history.stated_departure) & np.isnan(history.stated_energy_kwh)
    if not watched.any():
        return history
    turn = np.arange(len(history)) * _GOLDEN % 1

    def filled(stated: Floats, true: Floats) -> Floats:
        share = (~np.isnan(stated[watched])).mean()
        return np.where(~watched & silent & (turn < share), true, stated)

    return replace(
        history,
        stated_departure=filled(history.stated_departure, history.departure),
        stated_energy_kwh=filled(history.stated_energy_kwh, history.energy_kwh),
    )


def shortfall_costs(
    settings: Settings, portfolio: Portfolio, prices_ahead: Series, prices_past: Series
) -> ShortfallCostAt:
    """For a plug-in at any instant. All of a portfolio's areas can share it."""

    @cache
    def of(start: float) -> ShortfallCost:
        return ShortfallCost.of(prices_ahead, prices_past, start, settings, portfolio)

    return lambda instant: of(instant // _SHORTFALL_COST_EVERY_S * _SHORTFALL_COST_EVERY_S)


def as_planned(
    settings: Settings,
    area: Area,
    forecast: FleetForecast,
    habits: Habits,
    shortfall_cost_at: ShortfallCostAt,
    now: float,
) -> FleetForecast:
    """The forecast with a row for each stage of a car's need, from its start to its deadline.

    Each car states what the past session that it was drawn from stated.
    """
    if not any(map(len, forecast.scenarios)):
        return forecast
    cars = cast(ExpectedCars, ExpectedCars.join(forecast.scenarios))
    scenario = np.repeat(np.arange(len(forecast.weights)), list(map(len, forecast.scenarios)))

    @cache
    def at_node(node: str) -> Settings:
        return settings_at(settings, area, node)

    def stages(row: int) -> Floats:
        session, max_kw = _plugged_in(cars, row)
        here, at = at_node(cars.site[row]), session.arrival
        site = habits.last_site(driver_key(session.user, session.charger))
        expected = expect(session, habits, site or cars.site[row], here)
        needs = learned_stages(session, expected, at, max_kw, here, shortfall_cost_at(at))
        return _course(settings, needs, at, cars.energy_kwh[row] / cars.share[row], max_kw)

    # By car: the share of its energy that is due, and how long after plug-in, for each stage.
    due = np.ones((len(cars), 2, _MOST_STAGES))
    due[:, 1] = (np.fmin(cars.stated_departure, cars.departure) - cars.arrival)[:, None]
    says_all = ~np.isnan(cars.stated_departure + cars.stated_energy_kwh)
    guessed = ~says_all & ~np.isin(cars.product, PRODUCTS) & (cars.departure > now)
    if len(rows := np.flatnonzero(guessed)):
        rows = rows[np.argsort(cars.arrival[rows], kind="stable")]
        most = min(max(len(habits) // 4, _FEWEST_WORKED_OUT), _MOST_WORKED_OUT)
        models, model = _models(rows, (cars.energy_kwh * forecast.weights[scenario])[rows], most)
        due[rows] = np.array([stages(row) for row in models.tolist()])[model]
    at_once_kwh = [at_node(node).needs.at_once_kwh for node in cars.site] * cars.share
    owner, parts = _split(cars, due, np.minimum(at_once_kwh, cars.energy_kwh))
    order = np.argsort(parts.arrival, kind="stable")
    scenarios = (parts.take(order[scenario[owner[order]] == n]) for n in range(scenario.max() + 1))
    nobody = [Sessions.join([])] * (len(forecast.weights) - scenario.max() - 1)
    return replace(forecast, scenarios=(*scenarios, *nobody))


def _plugged_in(cars: ExpectedCars, row: int) -> tuple[LiveSession, float]:
    """The whole car that a row is a share of, and its power."""
    share, arrival = cars.share[row], float(cars.arrival[row])
    told = {
        "departure": cars.stated_departure[row],
        "energy_kwh": cars.stated_energy_kwh[row] / share,
    }
    request = Request.model_construct(**{k: v for k, v in told.items() if not np.isnan(v)})
    session = LiveSession("", cars.station[row], 1, arrival, request, cars.user[row])
    return session, float(cars.max_kw[row] / share)


def _models(rows: Ints, kwh: Floats, most: int) -> tuple[Ints, Ints]:
    """The rows that are worked out, evenly by energy; and which of them each row follows."""
    if len(rows) <= most:
        return rows, np.arange(len(rows))
    reached = np.cumsum(kwh) / kwh.sum() * most
    picked, model = np.unique(np.searchsorted(reached, np.arange(most) + 0.5), return_inverse=True)
    middle = (reached - np.diff(reached, prepend=0.0) / 2).astype(np.int64)
    return rows[picked], model[np.minimum(middle, most - 1)]


def _course(
    settings: Settings, needs: list[Need], arrival: float, energy_kwh: float, max_kw: float
) -> Floats:
    """For each stage, the share of `energy_kwh` that is due and the seconds until then."""
    margin_s = settings.planning.margin_minutes * MINUTE
    course = [
        (
            min(need.energy_kwh / energy_kwh, 1.0),
            0.0 if need.at_once_kwh >= need.energy_kwh else need.deadline - margin_s - arrival,
        )
        for need in needs
    ]
    if len(course) >= _MOST_STAGES:
        full = next((n for n, (share, _) in enumerate(course) if share == 1), len(course) - 1)
        course = [*course[: min(full, _MOST_STAGES - 2)], course[full]]
    # What a car takes beyond the guess, it gets at once.
    return np.transpose(course + [(1.0, 0.0)] * (_MOST_STAGES - len(course)))


def _split(cars: ExpectedCars, due: Floats, at_once_kwh: Floats) -> tuple[Ints, Sessions]:
    """A row for each stage with energy in it, and the car that it belongs to."""
    start, given_kwh, owners, parts = cars.arrival, np.zeros(len(cars)), [], []
    stages = [(at_once_kwh, 0.0), *((s * cars.energy_kwh, t) for s, t in due.transpose(2, 1, 0))]
    for due_kwh, after_s in stages:
        kwh = np.maximum(due_kwh - given_kwh, 0.0)
        soonest = start + kwh / cars.max_kw * HOUR
        end = np.maximum(np.minimum(cars.arrival + after_s, cars.departure), soonest)
        rows = np.flatnonzero(kwh > _LEAST_KWH)
        owners.append(rows)
        parts.append(replace(cars, arrival=start, departure=end, energy_kwh=kwh).take(rows))
        start, given_kwh = np.where(kwh > _LEAST_KWH, end, start), given_kwh + kwh
    return np.concatenate(owners), Sessions.join(parts)
