"""Keeps each area's fleet forecast and habits up to date, a few areas at a time."""

import zlib
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from wattherd.app.forecast import SESSION_HISTORY_S, forecast_fleet, horizon_prices, learn_habits
from wattherd.app.needs.expected import (
    ShortfallCostAt,
    as_planned,
    shortfall_costs,
    with_usual_statements,
)
from wattherd.app.needs.learned import USUAL_PRICE_DAYS
from wattherd.app.ports import Store
from wattherd.domain.forecasts import Made
from wattherd.domain.grid import Area
from wattherd.domain.ids import unescape
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, HOUR, MINUTE, Slots
from wattherd.forecasting.calendar import Calendar
from wattherd.forecasting.scores import OnScore, score_daily_kwh, score_habits

AREAS_PER_STEP = 500
REST_S = HOUR
"""The least time between an area's forecasts: one more finished session changes little."""
IDLE_REST_S = MINUTE
SCORE_AFTER_DAYS = 4
"""By then nearly all of a day's cars have left."""
MOST_SESSIONS_SCORED = 200


@dataclass
class _Watched:
    area: Area
    fingerprint: int
    look_at: float = -np.inf


class AreaWatch:
    def __init__(self, store: Store, on_score: OnScore) -> None:
        self._store, self._settings, self._on_score = store, store.settings, on_score
        self._calendar = Calendar(self._settings.timezone, self._settings.forecast.holidays)
        self._calendar.kind_of(0)  # Refuses unknown holidays at start-up, not at the first car.
        self._watched: dict[str, _Watched] = {}
        self._areas: dict[str, Area] | None = None
        self._shortfall_cost: dict[str, ShortfallCostAt] = {}

    def refresh(self, now: float) -> list[str]:
        """The areas that got a new forecast."""
        self._follow_fleet()
        self._shortfall_cost = {}
        due = (watched for watched in self._watched.values() if watched.look_at <= now)
        today, renewed = self._calendar.day(now), []
        midnight = self._calendar.edges(today, 1)[1]
        for watched in list(islice(due, AREAS_PER_STEP)):
            id = watched.area.id
            # To the back of the queue first, so that an area that fails holds up no other.
            self._watched[id] = self._watched.pop(id)
            inputs = f"{today} {self._store.history.version(id)} {watched.fingerprint}"
            before, rest_s = self._store.forecasts.fleet_made(id), IDLE_REST_S
            if before is None or before.inputs != inputs:
                if self._forecast(watched.area, Made(now, inputs), before):
                    rest_s = REST_S
                renewed.append(id)
            watched.look_at = min(now + rest_s, midnight)
        return renewed

    def _follow_fleet(self) -> None:
        areas = self._store.fleet.load().areas
        if areas is not self._areas:
            kept = {id: old for id, old in self._watched.items() if areas.get(id) is old.area}
            changed = (area for id, area in areas.items() if id not in kept)
            self._watched = {a.id: _Watched(a, self._fingerprint(a)) for a in changed} | kept
            self._areas = areas

    def _fingerprint(self, area: Area) -> int:
        chargers = sorted((each.id, each.node, each.max_kw) for each in area.chargers.values())
        chosen = (self._settings.forecast, area.timezone, sorted(area.nodes), chargers)
        return zlib.crc32(ascii(chosen).encode())

    def _forecast(self, area: Area, made: Made, before: Made | None) -> bool:
        """False if there was no history to go on."""
        now, timezone, settings = made.at, self._settings.timezone, self._settings.forecast
        self._store.history.trim(area.id, now)
        past = with_usual_statements(self._store.history.get(area.id, now - SESSION_HISTORY_S))
        history = _with_stations(past, area)
        forecast = forecast_fleet(history, now, timezone, settings, area, self._settings.products)
        if before is not None and len(history):
            self._score(area, history, before.at, now)
        habits = learn_habits(history, now, timezone, settings)
        if len(history):
            shortfall_cost_at = self._shortfall_cost_of(self._settings.portfolio_of(area), now)
            forecast = as_planned(self._settings, area, forecast, habits, shortfall_cost_at, now)
        self._store.forecasts.put_fleet(area.id, forecast, habits, made)
        if forecast.method == "cold-start":
            return False
        self._store.forecasts.note_daily_kwh(
            area.id, self._calendar.day(now) + 1, forecast.daily_kwh[:, 1]
        )
        return True

    def _shortfall_cost_of(self, portfolio: Portfolio, now: float) -> ShortfallCostAt:
        """Read once for all the areas of a step."""
        settings, id = self._settings, portfolio.id
        if id not in self._shortfall_cost:
            published = self._store.prices.get(id, now - USUAL_PRICE_DAYS * DAY)
            slots = Slots.covering(now - DAY, now + (settings.forecast.days + 2) * DAY)
            ahead = horizon_prices(published, self._store.forecasts.prices(id), slots)
            self._shortfall_cost[id] = shortfall_costs(settings, portfolio, ahead, published)
        return self._shortfall_cost[id]

    def _score(self, area: Area, history: Sessions, since: float, now: float) -> None:
        portfolio, calendar = self._settings.portfolio_of(area).id, self._calendar
        known = self._store.forecasts.take_daily_kwh(area.id, calendar.day(now) - SCORE_AFTER_DAYS)
        for day, quantiles in known.items():
            score = score_daily_kwh(quantiles, day, history, calendar)
            self._on_score(portfolio, "fleet", score)
        if habits := self._store.forecasts.habits(area.id):
            ended = (history.departure > since) & (history.departure <= now)
            rows = np.flatnonzero(ended & (history.energy_kwh > 0))
            sample = history.take(rows[:: len(rows) // MOST_SESSIONS_SCORED + 1])
            stays, energies = score_habits(habits, sample, self._settings.needs)
            self._on_score(portfolio, "departure", stays)
            self._on_score(portfolio, "energy", energies)


def _with_stations(history: Sessions, area: Area) -> Sessions:
    """A live session's id starts with its charger's."""
    named = (unescape(id.partition(":")[0]) if ":" in id else "" for id in history.id)
    known = np.array([charger if charger in area.chargers else "" for charger in named], object)
    return replace(history, station=np.where(history.station == "", known, history.station))
