"""Plan known sessions in one go, with hindsight: what `wattherd plan` does."""

from dataclasses import dataclass, replace

import numpy as np

from wattherd.app.plan.problem import CarTerms, PlanningInputs, area_problem
from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Area, build_areas
from wattherd.domain.products import PRODUCTS
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, MINUTE, Slots, to_iso
from wattherd.planning import Cars, Grid, Plan, SolverError, plan, violations
from wattherd.planning.problem import MAX_NODE_SLOTS

_MAX_SLOTS = 500_000


@dataclass(frozen=True, eq=False)
class PlannedArea:
    sessions: Sessions
    plan: Plan
    direct: Plan
    """Charging on arrival, with no limit, contract or position."""


@dataclass(frozen=True, eq=False)
class Totals:
    sessions: int
    delivered_kwh: float
    shortfall_kwh: float
    energy_cost: float

    @property
    def cost_per_mwh(self) -> float | None:
        return 1000 * self.energy_cost / self.delivered_kwh if self.delivered_kwh > 0 else None


@dataclass(frozen=True, eq=False)
class FleetPlan:
    """Each area's plan, all on the same slots."""

    slots: Slots
    areas: tuple[PlannedArea, ...]
    notes: tuple[str, ...]

    def summed(self, figure: str, *, direct: bool = False) -> float:
        """A figure of `Plan`, over all cars and areas."""
        plans = (area.direct if direct else area.plan for area in self.areas)
        return float(sum(np.sum(getattr(each, figure)) for each in plans))

    def charging_kw(self, *, direct: bool = False) -> Floats:
        plans = (area.direct if direct else area.plan for area in self.areas)
        return np.asarray(np.sum([each.total_kw for each in plans], axis=0))

    @property
    def other_kw(self) -> Floats:
        return np.asarray(np.sum([area.plan.problem.other_kw[0] for area in self.areas], axis=0))

    def peak_kw(self, *, direct: bool = False) -> float:
        return float((self.charging_kw(direct=direct) + self.other_kw).max())

    @property
    def requested_kwh(self) -> float:
        return float(sum(area.plan.problem.cars.energy_kwh.sum() for area in self.areas))

    @property
    def costs(self) -> dict[str, float]:
        costs: dict[str, float] = {}
        for area in self.areas:
            for heading, cost in area.plan.costs.items():
                costs[heading] = costs.get(heading, 0.0) + cost
        return costs

    @property
    def engine(self) -> str:
        return "lp" if any(area.plan.engine == "lp" for area in self.areas) else "flow"

    @property
    def method(self) -> str:
        return "; ".join(dict.fromkeys(area.plan.method for area in self.areas))

    def by_product(self) -> dict[str, Totals]:
        product = np.concatenate([area.sessions.product for area in self.areas])
        figures = [
            np.concatenate([getattr(area.plan, name) for area in self.areas])
            for name in ("delivered_kwh", "shortfall_kwh", "energy_cost")
        ]
        return {
            name: Totals(int(rows.sum()), *(float(figure[rows].sum()) for figure in figures))
            for name in PRODUCTS
            if (rows := product == name).any()
        }

    def shortfalls(self) -> list[tuple[str, float, str]]:
        """Session, kWh and reason, the largest first."""
        short = [
            (area.sessions.id[row], float(area.plan.shortfall_kwh[row]), area.plan.reasons[row])
            for area in self.areas
            for row in np.flatnonzero(area.plan.shortfall_kwh)
        ]
        return sorted(short, key=lambda item: -item[1])


def plan_sessions(
    settings: Settings, sessions: Sessions, inputs: PlanningInputs, *, trips: bool = False
) -> FleetPlan:
    """Each session is on the charger that its station names, else its site's node, else the first.

    With `trips`, what one of a user's stays takes beyond its need is there for the next.
    """
    step_s = settings.planning.step_minutes * MINUTE
    slots = Slots.covering(sessions.arrival.min(), sessions.departure.max(), step_s)
    if slots.count > _MAX_SLOTS or slots.count * len(settings.nodes) > MAX_NODE_SLOTS:
        raise InputError(
            f"the sessions run from {to_iso(slots.start)} to {to_iso(slots.end)}, which is too "
            "long to plan at once; choose days with --from and --to, or a longer step"
        )
    if any(portfolio.follows_spot for portfolio in settings.portfolios):
        _refuse_unpriced(sessions, inputs)
    areas = list(build_areas(settings.nodes, settings.chargers, settings.timezone).values())
    place = {node: (a, k) for a, area in enumerate(areas) for k, node in enumerate(area.nodes)}
    node_of = {charger.id: charger.node for charger in settings.chargers}
    nodes = [node_of.get(*pair) for pair in zip(sessions.station, sessions.site, strict=True)]
    area_of, node = np.array([place.get(name, (0, 0)) for name in nodes]).T

    planned, notes = [], []
    if len(place) > 1 and (unplaced := sum(name not in place for name in nodes)):
        notes.append(
            f"{unplaced:,} sessions name no known charger or node, and are put on {areas[0].id!r}"
        )
    order = np.argsort(area_of, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(area_of[order])) + 1):
        area, here = areas[area_of[rows[0]]], sessions.take(rows)
        cars, terms = _fleet(settings, area, here, node[rows], trips)
        problem, left_out = area_problem(settings, area, slots, cars, terms, inputs)
        on_arrival = replace(
            problem,
            cars=replace(cars, start=here.arrival, end=here.departure),
            grid=Grid(problem.grid.parent, other_kw=problem.grid.other_kw),
            baselines=tuple(baseline for baseline in problem.baselines if baseline.whole_load),
            objective="arrival",
            batteries=None,
            restraint=None,
        )
        direct = plan(on_arrival)  # First, so that loading the kernels is not timed as solving.
        best = plan(problem, settings.planning.engine, settings.planning.time_limit_s)
        if broken := violations(best):
            raise SolverError(f"the plan failed its check: {broken[0]}")
        planned.append(PlannedArea(here, best, direct))
        notes += left_out
    return FleetPlan(slots, tuple(planned), tuple(notes))


def _refuse_unpriced(sessions: Sessions, inputs: PlanningInputs) -> None:
    next_gap = inputs.prices.next_gaps(sessions.arrival)
    if len(rows := np.flatnonzero(next_gap < sessions.departure)):
        row = rows[0]
        raise InputError(
            f"the prices do not cover session {sessions.id[row]!r} "
            f"({to_iso(sessions.arrival[row])} to {to_iso(sessions.departure[row])}): "
            f"there is none for {to_iso(next_gap[row])}"
            + (f"; nor do they cover {len(rows) - 1:,} more" if len(rows) > 1 else "")
            + ". Add prices, choose days with --from and --to, or use --fill-gaps"
        )


def _fleet(
    settings: Settings, area: Area, sessions: Sessions, node: Ints, trips: bool
) -> tuple[Cars, CarTerms]:
    chargers = [area.chargers.get(station) for station in sessions.station]
    rating_kw = np.array([charger.max_kw if charger else np.nan for charger in chargers])
    max_kw = replace(sessions, max_kw=np.fmin(sessions.max_kw, rating_kw)).with_power().max_kw
    start, end = sessions.arrival.copy(), sessions.departure.copy()
    energy_kwh, products = sessions.energy_kwh.copy(), settings.products
    for name in PRODUCTS:
        rows = sessions.product == name
        energy_kwh[rows] = np.maximum(energy_kwh[rows], products.minimum_kwh)
        start[rows] = np.minimum(start[rows] + products.window(name, 0.0, 0.0)[0], end[rows])
        hours = energy_kwh[rows] / products.average_kw(name)
        end[rows] = np.minimum(end[rows], start[rows] + hours * HOUR)
    amps = None
    if any(each.limit_a is not None for each in area.nodes.values()):
        balanced = (1000 / (3 * area.voltage_v),) * 3
        amps = np.array([charger.amps_per_kw() if charger else balanced for charger in chargers])
    cars = Cars.of(start, end, energy_kwh, max_kw, node=node, amps_per_kw=amps, id=sessions.id)

    # A file says nothing of consent, so the objective stands for it.
    able_kw = np.fmin(max_kw, [c.max_discharge_kw if c else np.nan for c in chargers])
    before = stay_before(sessions)
    stored_kwh = sessions.arrival_soc * sessions.battery_kwh
    left_with_kwh = stored_kwh + energy_kwh * settings.planning.v2g.charge_efficiency
    trip_kwh = np.where(before >= 0, np.maximum(left_with_kwh[before] - stored_kwh, 0.0), np.nan)
    unknown = np.full(len(sessions), np.nan)
    return cars, CarTerms(
        battery_kwh=sessions.battery_kwh,
        soc=sessions.arrival_soc,
        reserve_soc=unknown,
        discharge_kw=able_kw * (settings.planning.objective == "v2g"),
        strike_per_mwh=unknown,
        last_trip_kwh=trip_kwh,
        contract=np.full(len(sessions), "", object),
        follows=before if trips else np.full(len(sessions), -1),
        full=np.zeros(len(sessions), bool),
    )


def stay_before(sessions: Sessions) -> Ints:
    """The row of the same car's last stay, or −1: the same user with the same, known battery."""
    before, last = np.full(len(sessions), -1), dict[tuple[str, float], int]()
    known = (sessions.user != "") & ~np.isnan(sessions.battery_kwh + sessions.arrival_soc)
    for row in np.flatnonzero(known).tolist():
        car = sessions.user[row], sessions.battery_kwh[row]
        if car in last and sessions.departure[last[car]] <= sessions.arrival[row]:
            before[row] = last[car]
        last[car] = row
    return before
