"""What a backtest replays: the sessions on their grid, the prices, and the rules of the game."""

from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from functools import cached_property

import numpy as np

from wattherd.app.area.snapshot import PlanningInputs
from wattherd.app.needs.expected import Needs as Needs
from wattherd.app.needs.expected import with_stated
from wattherd.app.plan.problem import area_problem
from wattherd.domain.arrays import Bools, Floats, Ints, Texts
from wattherd.domain.grid import Area, Charger, Node, build_areas
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import MINUTE, Slots, local_day, local_instant
from wattherd.planning import Cars, Problem

MOST_KW = 5000.0
"""The most that a request can state."""


@dataclass(frozen=True, eq=False)
class Case:
    """Build it with `Case.of`."""

    settings: Settings
    """With one portfolio, one area, and a charger for every session."""
    sessions: Sessions
    """The history too, by arrival. `site` is the node, and `station` the charger if it is known."""
    site_name: Texts
    charger: Texts
    played: Ints
    first_day: date
    last_day: date
    prices: Prices
    needs: Needs = "declared"
    base_load_kw: Series | None = None
    imbalance_prices: ImbalancePrices | None = None
    timer_start: time = time(1)
    peak_nodes: tuple[str, ...] = ()
    """Those that each pay a peak charge: the areas."""

    @classmethod
    def of(
        cls,
        settings: Settings,
        sessions: Sessions,
        prices: Prices,
        *,
        played: Ints | None = None,
        days: tuple[date | None, date | None] = (None, None),
        nodes: Texts | None = None,
        needs: Needs = "declared",
    ) -> "Case":
        """`sessions` are by arrival. The `played` rows, all by default, arrive on `days`.

        A session is on the charger that its station names, else on its entry in `nodes`, else on
        the node that its site names, else on the area. Several areas are joined into one tree.
        """
        played = np.arange(len(sessions)) if played is None else played
        first, last = (local_day(t, settings.timezone) for t in sessions.arrival[played[[0, -1]]])
        first, last = days[0] or first, days[1] or last
        tree = _one_tree(settings.nodes)
        chargers, own = _chargers(settings, tree, sessions, nodes)
        rating_kw = np.array([charger.max_kw for charger in own])
        charger = np.array([charger.id for charger in own], object)
        known = np.isin(rating_kw, MOST_KW, invert=True) & np.isnan(sessions.max_kw)
        powered = replace(sessions, max_kw=np.where(known, rating_kw, sessions.max_kw)).with_power()
        placed = replace(
            powered,
            max_kw=np.minimum(powered.max_kw, rating_kw),
            site=np.array([charger.node for charger in own], object),
            station=np.where(sessions.station == "", "", charger),
        )
        window = {
            "arrivals_from": local_instant(first, settings.timezone),
            "arrivals_until": local_instant(last + timedelta(days=1), settings.timezone),
        }
        changed = {
            "nodes": tree,
            "chargers": chargers,
            "portfolios": settings.portfolios[:1],
            "forecast": settings.forecast.model_copy(update=window),
        }
        areas = tuple(node.id for node in settings.nodes if node.parent is None)
        settings = settings.model_copy(update=changed)
        case = cls(settings, placed, sessions.site, charger, played, first, last, prices, needs)
        return replace(case, peak_nodes=areas)

    def with_limit(self, limit_kw: float | None) -> "Case":
        root, *below = self.area.nodes.values()
        nodes = (root.model_copy(update={"limit_kw": limit_kw}), *below)
        return replace(self, settings=self.settings.model_copy(update={"nodes": nodes}))

    def with_risk(self, risk: float) -> "Case":
        forecast = self.settings.forecast.model_copy(update={"shortfall_risk": risk})
        return replace(self, settings=self.settings.model_copy(update={"forecast": forecast}))

    @property
    def portfolio(self) -> Portfolio:
        return self.settings.portfolios[0]

    @property
    def bids(self) -> bool:
        return self.portfolio.market == "day-ahead"

    @property
    def round_trip(self) -> float:
        """The share of a charged kWh that a car can give back."""
        v2g = self.settings.planning.v2g
        return v2g.charge_efficiency * v2g.discharge_efficiency

    @cached_property
    def discharges(self) -> Bools:
        """By played session. The objective stands for consent, where the departure is stated."""
        planning, cars = self.settings.planning, self.cars
        able = [self.area.chargers[id].max_discharge_kw > 0 for id in self.charger[self.played]]
        known = ~np.isnan(cars.battery_kwh + cars.arrival_soc + cars.stated_departure)
        return np.asarray(known & able & (planning.objective == "v2g" and planning.v2g.enabled))

    @cached_property
    def node(self) -> Ints:
        """Each played session's, as numbered in `terms`."""
        number = {id: k for k, id in enumerate(self.area.nodes)}
        return np.array([number[site] for site in self.cars.site])

    @cached_property
    def area(self) -> Area:
        settings = self.settings
        [area] = build_areas(settings.nodes, settings.chargers, settings.timezone).values()
        return area

    @cached_property
    def told(self) -> Sessions:
        """The sessions, with what their drivers state under `needs`."""
        return with_stated(self.sessions, self.needs)

    @cached_property
    def cars(self) -> Sessions:
        return self.told.take(self.played)

    @cached_property
    def slots(self) -> Slots:
        """Whole market days, from the first day until the last car has left."""
        timezone, zone = self.settings.timezone, self.portfolio.market_timezone
        start = local_instant(self.first_day, timezone)
        end = local_instant(self.last_day + timedelta(days=1), timezone)
        last = local_day(max(end, self.cars.departure.max()) - 1, zone)
        return Slots.covering(
            local_instant(local_day(start, zone), zone),
            local_instant(last + timedelta(days=1), zone),
            self.settings.planning.step_minutes * MINUTE,
        )

    @property
    def hindsight(self) -> PlanningInputs:
        load = {} if self.base_load_kw is None else {self.area.id: self.base_load_kw}
        return PlanningInputs(
            self.prices,
            base_load_kw=load,
            peaks_so_far_kw=dict.fromkeys(self.peak_nodes, 0.0),
            billed_days=(self.first_day, self.last_day),
        )

    @cached_property
    def terms(self) -> Problem:
        """The whole period's prices, limits and charges, as they turned out. It has no cars."""
        nobody = Cars.of([], [], [], [], amps_per_kw=np.empty((0, 3)))
        return area_problem(self.settings, self.area, self.slots, nobody, None, self.hindsight)[0]

    @cached_property
    def fuses(self) -> list[tuple[Bools, Floats]]:
        """For each node with a hard limit, lowest first: the cars below it, and their headroom.

        A limit in amperes counts as spread evenly over three phases.
        """
        area, terms = self.area, self.terms
        names, node = np.unique(self.cars.site.astype(str), return_inverse=True)
        paths = [area.path(name) for name in names]
        by_current_kw = terms.by_node(terms.grid.room_a) * area.kw_per_amp
        headroom_kw = np.minimum(terms.grid.room_kw, by_current_kw)
        return [
            (np.array([id in path for path in paths])[node], np.maximum(room_kw, 0.0))
            for id, room_kw in zip(area.nodes, headroom_kw, strict=True)
            if np.isfinite(room_kw).any()
        ][::-1]

    @property
    def cars_interact(self) -> bool:
        """False if each car's best plan is the same whatever the others do."""
        terms = self.terms
        return bool(
            self.bids
            or terms.baselines
            or terms.peak_charges
            or terms.objective in ("car-peak", "total-peak")
            or np.isfinite(terms.grid.room_kw).any()
            or np.isfinite(terms.grid.room_a).any()
        )


def _one_tree(nodes: tuple[Node, ...]) -> tuple[Node, ...]:
    roots = [node for node in nodes if node.parent is None]
    if len(roots) == 1:
        return (roots[0].model_copy(update={"portfolio": None}), *(n for n in nodes if n.parent))
    top = Node(id=_unused("all areas", {node.id for node in nodes}))
    below = (n.model_copy(update={"parent": n.parent or top.id, "portfolio": None}) for n in nodes)
    return (top, *below)


def _chargers(
    settings: Settings, tree: tuple[Node, ...], sessions: Sessions, nodes: Texts | None
) -> tuple[tuple[Charger, ...], list[Charger]]:
    """All chargers, and each session's. One that the config lacks takes whatever its cars do."""
    stated, known = {charger.id: charger for charger in settings.chargers}, {n.id for n in tree}
    taken, made, own = set(stated), dict[tuple[str, str], Charger](), []
    places = sessions.site if nodes is None else nodes
    for site, station, node in zip(sessions.site, sessions.station, places, strict=True):
        if station not in stated and (site, station) not in made:
            made[site, station] = Charger(
                id=_unused(f"charger {len(made) + 1}", taken),
                node=node if node in known else tree[0].id,
                max_kw=MOST_KW,
                max_discharge_kw=MOST_KW * (settings.planning.objective == "v2g"),
            )
        own.append(stated.get(station) or made[site, station])
    return (*settings.chargers, *made.values()), own


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "+"
    return name
