"""A portfolio's areas, pooled into the cars and limits that a bid is made for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wattherd.app.area.snapshot import AreaSnapshot, PlanningInputs
from wattherd.app.needs.learned import expect, learned_need
from wattherd.app.plan.area import present_soc
from wattherd.app.plan.batteries import car_batteries
from wattherd.app.plan.problem import area_problem
from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.forecasts import PriceForecast
from wattherd.domain.grid import Area
from wattherd.domain.needs import LiveSession
from wattherd.domain.node_needs import settings_at
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, HOUR, Slots
from wattherd.planning import Cars, Grid, Problem

_NO_CARS = Cars.of([], [], [], [], amps_per_kw=np.empty((0, 3)))


@dataclass(frozen=True, eq=False)
class Pool:
    """Every car of every area and fleet scenario, in one planning problem."""

    problem: Problem
    """It has no prices yet. Node 0 is for the cars under no limit, and the other nodes are the
    limited ones. Its `room_kw` keeps the soft limits too."""
    hard_kw: Floats
    """By node and slot: the headroom under the hard limits alone."""
    area: Ints
    scenario: Ints
    """Which of its area's scenarios a car belongs to; −1 for a connected car, which is in all."""
    weights: list[Floats]
    """Each area's probabilities."""

    @property
    def chance(self) -> Floats:
        """The probability that each car comes."""
        offsets = np.cumsum([0, *map(len, self.weights)])
        chances: Floats = np.concatenate([*self.weights, [1.0]])
        return chances[np.where(self.scenario < 0, -1, offsets[self.area] + self.scenario)]

    def in_scenario(self, chosen: Ints) -> Problem:
        """With the cars that come if each area has its `chosen` scenario."""
        comes = (self.scenario < 0) | (self.scenario == chosen[self.area])
        return self.problem.take(np.flatnonzero(comes))


def price_scenarios(prices: PriceForecast, slots: Slots) -> Floats:
    """Scenario × slot. Past the end of the forecast, its last day repeats."""
    rows, day = prices.scenarios_on(slots), DAY // slots.step_s
    for slot in np.flatnonzero(np.isnan(rows[0])).tolist():
        rows[:, slot] = rows[:, slot - day] if slot >= day else prices.scenarios.mean(axis=1)
    return rows


def with_tariff(
    problem: Problem, settings: Settings, portfolio: Portfolio, spot: Floats
) -> Problem:
    """At the prices that plans follow, given these spot prices."""
    tariff = portfolio.prices_on(problem.slots, settings.timezone, spot)
    if (batteries := problem.batteries) is not None:
        # Export earns no fee back, so the fee counts as part of the wear.
        fee = max(0.0, float((tariff.imported - tariff.exported).max()))
        batteries = replace(batteries, wear_per_mwh=batteries.wear_per_mwh + fee)
    return replace(problem, price_per_mwh=tariff.imported, batteries=batteries)


def pool_areas(
    snapshots: Sequence[AreaSnapshot], now: float, slots: Slots, settings: Settings, v2g: bool
) -> Pool:
    """`v2g` says whether cars that are only expected may be counted on to discharge."""
    nodes: list[tuple[int, Floats]] = [(-1, np.full((3, slots.count), np.inf))]
    tables, areas, scenarios, weights = [np.empty((9, 0))], [], [], []
    no_prices = Series.on(slots, 0.0)
    for index, snapshot in enumerate(snapshots):
        limit_of = _add_limits(settings, snapshot, slots, no_prices, nodes)
        forecast = snapshot.forecast
        futures = forecast.scenarios if forecast else ()
        sessions = Sessions.join([snapshot.connected, *futures])
        scenario = np.repeat(
            np.arange(-1, len(futures)), [len(snapshot.connected), *map(len, futures)]
        )
        to_come = (sessions.arrival > now) & (sessions.arrival < slots.end)
        kept = (scenario < 0) | to_come
        tables.append(_from_columns(sessions, snapshot.area, limit_of, v2g)[:, kept])
        scenarios.append(scenario[kept])
        if live := [car for car in snapshot.sessions if car.charger in snapshot.area.chargers]:
            tables.append(_from_live(live, snapshot, limit_of, settings, now))
            scenarios.append(np.full(len(live), -1))
        areas.append(np.full(kept.sum() + len(live), index))
        weights.append(forecast.weights if forecast else np.ones(1))
    start, end, kwh, max_kw, node, discharge_kw, battery_kwh, soc, reserve = np.hstack(tables)
    start, kwh, soc = np.maximum(start, now), np.fmax(kwh, 0.0), np.clip(soc, 0.0, 1.0)
    cars = Cars.of(start, np.maximum(end, start), kwh, max_kw, node=node)
    batteries = car_batteries(settings.planning.v2g, kwh, discharge_kw, battery_kwh, soc, reserve)
    parent, headroom_kw = zip(*nodes, strict=True)
    hard_kw, room_kw, back_kw = np.stack(headroom_kw, axis=1)
    grid = Grid(np.array(parent), room_kw, discharge_room_kw=back_kw)
    area, scenario = (np.concatenate([np.empty(0, np.int64), *x]) for x in (areas, scenarios))
    problem = Problem(slots, cars, 0.0, grid, batteries=batteries)
    return Pool(problem, hard_kw, area, scenario, weights)


def _from_columns(sessions: Sessions, area: Area, limit_of: dict[str, int], v2g: bool) -> Floats:
    """A column for each car, with the rows that `pool_areas` unpacks."""
    cars, root, table = sessions.with_power(), limit_of[area.id], np.zeros((9, len(sessions)))
    table[:4] = cars.arrival, cars.departure, cars.energy_kwh, cars.max_kw
    table[4] = [limit_of.get(site, root) for site in cars.site] if len(area.nodes) > 1 else root
    if v2g:
        chargers = map(area.chargers.get, cars.station)
        table[5] = [charger.max_discharge_kw if charger else 0.0 for charger in chargers]
    table[6], table[7], table[8] = cars.battery_kwh, cars.arrival_soc, np.nan
    return table


def _from_live(
    cars: Sequence[LiveSession],
    snapshot: AreaSnapshot,
    limit_of: dict[str, int],
    settings: Settings,
    now: float,
) -> Floats:
    """The same table as `_from_columns` gives."""
    rows = []
    for car in cars:
        charger, asked = snapshot.area.chargers[car.charger], car.request
        max_kw = car.most_kw(charger)
        here = settings_at(settings, snapshot.area, charger.node)
        expected = expect(car, snapshot.habits, charger.node, here)
        need = learned_need(car, expected, now, max_kw, here)
        done = car.full or asked.stopped
        left_kwh = 0.0 if done else max(0.0, need.energy_kwh - car.delivered_kwh)
        discharge_kw = min(charger.max_discharge_kw, max_kw) * (asked.v2g and not asked.stopped)
        all_at_once = need.hurries(car.delivered_kwh) and need.at_once_kwh >= need.energy_kwh
        urgent = asked.charge_now or need.deadline <= now or all_at_once
        deadline = now + left_kwh / max_kw * HOUR if urgent else need.deadline
        stay = now if urgent else need.earliest, deadline, left_kwh, max_kw, limit_of[charger.node]
        soc = present_soc(settings.planning, car)
        rows.append((*stay, discharge_kw, asked.battery_kwh, soc, asked.reserve_soc))
    return np.array(rows, np.float64).T


def _add_limits(
    settings: Settings,
    snapshot: AreaSnapshot,
    slots: Slots,
    no_prices: Series,
    nodes: list[tuple[int, Floats]],
) -> dict[str, int]:
    """Add the area's limited nodes to `nodes`. Returns the nearest of them for every node, or 0.

    Each has its parent, and three rows of headroom: under hard limits, under soft ones too, and for
    discharge. These are the planner's own. A limit in amperes counts as spread over three phases.
    """
    area = snapshot.area
    known = PlanningInputs(
        no_prices,
        limits=snapshot.inputs.limits,
        base_load_kw=snapshot.inputs.base_load_kw,
        # A short outage at the time of the bid says nothing of tomorrow.
        unsteered_kw=[kept for kept in snapshot.inputs.unsteered_kw if kept.lasting],
    )
    problem, _ = area_problem(settings, area, slots, _NO_CARS, None, known)
    grid = problem.grid
    by_current_kw = problem.by_node(grid.room_a) * area.kw_per_amp
    hard_kw = np.minimum(grid.room_kw, by_current_kw)
    soft_kw = hard_kw.copy()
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
        limit_of[node.id] = parent = 0 if node.parent is None else limit_of[node.parent]
        if room_kw.min() < rated_kw[node.id]:
            limit_of[node.id] = len(nodes)
            nodes.append((parent or -1, room_kw))
    return limit_of
