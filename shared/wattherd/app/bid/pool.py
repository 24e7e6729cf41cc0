"""A portfolio's areas, pooled into the cars and limits that a bid is made for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wattherd.app.needs.learned import expect, learned_need
from wattherd.app.plan.problem import PlanningInputs, area_problem
from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.forecasts import FleetForecast, PriceForecast
from wattherd.domain.grid import Area, TemporaryLimit
from wattherd.domain.needs import LiveSession
from wattherd.domain.node_needs import settings_at
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.settings.planning import V2gSettings
from wattherd.domain.time import DAY, HOUR, Slots
from wattherd.forecasting.habits import Habits
from wattherd.planning import Cars
from wattherd.trading.fleet import Cycling, PoolLimits, Stays

_NOBODY = Sessions.join([])
_NO_CARS = Cars.of([], [], [], [], amps_per_kw=np.empty((0, 3)))


@dataclass(frozen=True, eq=False)
class AreaBidInputs:
    """What is known of one area when its portfolio bids."""

    area: Area
    forecast: FleetForecast | None = None
    """Only the cars that arrive after now are taken from it."""
    live: Sequence[LiveSession] = ()
    connected: Sessions = _NOBODY
    """Connected cars by column, beside or instead of `live`. `departure` is the deadline,
    `energy_kwh` what is still needed, and `site` the node."""
    limits: Sequence[TemporaryLimit] = ()
    base_load_kw: Mapping[str, Series] = field(default_factory=dict)
    """Forecasts by node, as the planner takes them."""
    habits: Habits | None = None
    """For the `live` cars whose drivers have not stated their need."""


@dataclass(frozen=True, eq=False)
class Pool:
    """Every car of every area and fleet scenario, in one table."""

    stays: Stays
    area: Ints
    scenario: Ints
    """Which of its area's scenarios a car belongs to; −1 for a connected car, which is in all."""
    weights: list[Floats]
    """Each area's probabilities."""
    limits: PoolLimits

    @property
    def chance(self) -> Floats:
        """The probability that each car comes."""
        offsets = np.cumsum([0, *map(len, self.weights)])
        chances: Floats = np.concatenate([*self.weights, [1.0]])
        return chances[np.where(self.scenario < 0, -1, offsets[self.area] + self.scenario)]

    def rows(self, chosen: Ints) -> Ints:
        """The cars that come if each area has its `chosen` scenario."""
        return np.flatnonzero((self.scenario < 0) | (self.scenario == chosen[self.area]))


def price_scenarios(prices: PriceForecast, slots: Slots) -> Floats:
    """Scenario × slot. Past the end of the forecast, its last day repeats."""
    rows, day = prices.scenarios_on(slots), DAY // slots.step_s
    for slot in np.flatnonzero(np.isnan(rows[0])).tolist():
        rows[:, slot] = rows[:, slot - day] if slot >= day else prices.scenarios.mean(axis=1)
    return rows


def surcharges(
    settings: Settings, portfolio: Portfolio, slots: Slots, spot: Floats
) -> tuple[Floats, Cycling]:
    """What plans answer to beyond the spot price, and what discharging costs."""
    tariff, v2g = portfolio.prices_on(slots, settings.timezone, spot), settings.planning.v2g
    # Export earns no fee back, so the fee counts as part of the wear.
    wear_per_mwh = v2g.wear_per_mwh + max(0.0, float((tariff.imported - tariff.exported).max()))
    return tariff.imported - spot, Cycling(
        wear_per_mwh, v2g.charge_efficiency * v2g.discharge_efficiency
    )


def pool_areas(
    area_inputs: Sequence[AreaBidInputs], now: float, slots: Slots, settings: Settings, v2g: bool
) -> Pool:
    """`v2g` says whether cars that are only expected may be counted on to discharge."""
    headrooms: list[tuple[int, Floats, Floats, Floats]] = []
    parts, areas, scenarios, weights = [Stays.of([], [], [], [])], [], [], []
    no_prices, batteries = Series.on(slots, 0.0), settings.planning.v2g if v2g else None
    for index, inputs in enumerate(area_inputs):
        limit_of = _add_limits(settings, inputs, slots, no_prices, headrooms)
        forecast = inputs.forecast
        futures = forecast.scenarios if forecast else ()
        sessions = Sessions.join([inputs.connected, *futures])
        scenario = np.repeat(
            np.arange(-1, len(futures)), [len(inputs.connected), *map(len, futures)]
        )
        to_come = (sessions.arrival > now) & (sessions.arrival < slots.end)
        kept = (scenario < 0) | to_come
        parts.append(_from_columns(sessions, inputs.area, limit_of, batteries).take(kept))
        scenarios.append(scenario[kept])
        if live := [car for car in inputs.live if car.charger in inputs.area.chargers]:
            parts.append(_from_live(live, inputs, limit_of, settings, now))
            scenarios.append(np.full(len(live), -1))
        areas.append(np.full(kept.sum() + len(live), index))
        weights.append(forecast.weights if forecast else np.ones(1))
    stays = Stays.join(parts)
    limits = (
        PoolLimits(*map(np.array, zip(*headrooms, strict=True)))
        if headrooms
        else PoolLimits.none(slots)
    )
    nothing = np.empty(0, np.int64)
    return Pool(
        replace(stays, earliest=np.maximum(stays.earliest, now)),
        np.concatenate([nothing, *areas]),
        np.concatenate([nothing, *scenarios]),
        weights,
        limits,
    )


def _from_columns(
    sessions: Sessions, area: Area, limit_of: dict[str, int], v2g: V2gSettings | None
) -> Stays:
    sessions = sessions.with_power()
    root = limit_of[area.id]
    node = [limit_of.get(site, root) for site in sessions.site] if len(area.nodes) > 1 else root
    stays = Stays.of(
        sessions.arrival, sessions.departure, sessions.energy_kwh, sessions.max_kw, node=node
    )
    if v2g is None:
        return stays
    chargers = [area.chargers.get(station) for station in sessions.station]
    discharge_kw = np.array([charger.max_discharge_kw if charger else 0.0 for charger in chargers])
    return _with_batteries(stays, v2g, discharge_kw, sessions.battery_kwh, sessions.arrival_soc)


def _from_live(
    cars: Sequence[LiveSession],
    inputs: AreaBidInputs,
    limit_of: dict[str, int],
    settings: Settings,
    now: float,
) -> Stays:
    rows = []
    for car in cars:
        charger, asked = inputs.area.chargers[car.charger], car.request
        max_kw = min(charger.max_kw, asked.max_kw or np.inf)
        here = settings_at(settings, inputs.area, charger.node)
        expected = expect(car, inputs.habits, charger.node, here)
        need = learned_need(car, expected, now, max_kw, here)
        done = car.full or asked.stopped
        left_kwh = 0.0 if done else max(0.0, need.energy_kwh - car.delivered_kwh)
        soc = car.soc
        if soc is None and asked.battery_kwh and asked.arrival_soc is not None:
            soc = (
                asked.arrival_soc
                + car.delivered_kwh * settings.planning.v2g.charge_efficiency / asked.battery_kwh
            )
        discharge_kw = min(charger.max_discharge_kw, max_kw) * (asked.v2g and not asked.stopped)
        all_at_once = need.hurries(car.delivered_kwh) and need.at_once_kwh >= need.energy_kwh
        urgent = asked.charge_now or need.deadline <= now or all_at_once
        deadline = now + left_kwh / max_kw * HOUR if urgent else need.deadline
        stay = (
            now if urgent else need.earliest,
            deadline,
            left_kwh,
            max_kw,
            limit_of[charger.node],
        )
        rows.append((*stay, discharge_kw, asked.battery_kwh, soc, asked.reserve_soc))
    columns = np.array(rows, np.float64).T
    return _with_batteries(
        Stays.of(*columns[:4], node=columns[4]), settings.planning.v2g, *columns[5:]
    )


def _with_batteries(
    stays: Stays,
    v2g: V2gSettings,
    discharge_kw: Floats,
    battery_kwh: Floats,
    soc: Floats,
    reserve: Floats | float = np.nan,
) -> Stays:
    """A car whose battery is unknown, or below its reserve, only charges."""
    to_fill_kwh = battery_kwh / v2g.charge_efficiency
    floor_kwh = (np.where(np.isnan(reserve), v2g.reserve_soc, reserve) - soc) * to_fill_kwh
    return replace(
        stays,
        discharge_kw=np.where(floor_kwh <= 0, discharge_kw * v2g.enabled, 0.0),
        floor_kwh=np.nan_to_num(floor_kwh),
        ceiling_kwh=np.nan_to_num(np.maximum(v2g.max_soc - soc, 0) * to_fill_kwh),
    )


def _add_limits(
    settings: Settings,
    inputs: AreaBidInputs,
    slots: Slots,
    no_prices: Series,
    headrooms: list[tuple[int, Floats, Floats, Floats]],
) -> dict[str, int]:
    """Add the area's limited nodes to `headrooms`. Returns the nearest of them for every node.

    The rooms are the planner's own. A limit in amperes counts as spread over three phases.
    """
    area = inputs.area
    known = PlanningInputs(no_prices, limits=inputs.limits, base_load_kw=inputs.base_load_kw)
    problem, _ = area_problem(settings, area, slots, _NO_CARS, None, known)
    grid = problem.grid
    by_current_kw = problem.by_node(grid.room_a) * area.kw_per_amp
    hard_kw = np.minimum(grid.room_kw, by_current_kw)
    soft_kw = np.full(hard_kw.shape, np.inf)
    for soft in problem.baselines:
        if np.any(soft.above_per_mwh):
            room_kw = soft.kw - problem.other_kw[soft.node]
            soft_kw[soft.node] = np.minimum(soft_kw[soft.node], room_kw)
    every_kw = np.maximum([hard_kw, soft_kw, np.minimum(grid.export_room_kw, hard_kw)], 0)

    rated_kw = dict.fromkeys(area.nodes, 0.0 if area.chargers else np.inf)
    for charger in area.chargers.values():
        for above in area.path(charger.node):
            rated_kw[above] += charger.connectors * max(charger.max_kw, charger.max_discharge_kw)
    limit_of: dict[str, int] = {}
    for node, room_kw in zip(area.nodes.values(), every_kw.swapaxes(0, 1), strict=True):
        limit_of[node.id] = parent = -1 if node.parent is None else limit_of[node.parent]
        if room_kw.min() < rated_kw[node.id]:
            limit_of[node.id] = len(headrooms)
            headrooms.append((parent, room_kw[0], room_kw[1], room_kw[2]))
    return limit_of
