"""What a driver can be promised, and at what price.

Each offer is tried on the planner, beside the cars that share a hard limit with this one. It is
made only if the car gets its energy and no driver with a quote or a stated need gets less.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from wattherd.app.area.snapshot import PlanningInputs
from wattherd.app.needs.risk import is_stated
from wattherd.app.plan.area import ConnectedCar, plan_area
from wattherd.domain.arrays import Floats
from wattherd.domain.grid import Area
from wattherd.domain.grid_events import surcharges
from wattherd.domain.needs import Need
from wattherd.domain.node_needs import settings_at
from wattherd.domain.offers import VALID_S, ChargingOffer, Kind
from wattherd.domain.plans import AreaPlan
from wattherd.domain.products import PRODUCTS, Product
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, MINUTE, Slots
from wattherd.planning import SolverError

Cause = Literal["done", "full", "stay", "contract", "limit", "busy"]

_ROUND_S = 5 * MINUTE
_TOLERANCE_KWH = 0.01
_TIME_LIMIT_S = 3.0


@dataclass(frozen=True)
class NoOffer:
    kind: Kind
    cause: Cause


class Quoter:
    """For one car at one instant. Prices are for the energy that is still to come."""

    def __init__(
        self,
        settings: Settings,
        area: Area,
        now: float,
        car: ConnectedCar,
        others: Sequence[ConnectedCar],
        inputs: PlanningInputs,
    ) -> None:
        self._area, self._now, self._inputs = area, now, replace(inputs, position_kw=None)
        self._settings = _for_trials(settings)
        self._car = _charge_only(car)
        shared = _nodes_that_compete(settings, area, car, inputs)
        self._rivals = [
            _charge_only(other)
            for other in others
            if area.chargers[other.session.charger].node in shared and not other.session.full
        ]
        self._slack_s = max(VALID_S, settings.planning.margin_minutes * MINUTE)
        self._horizon = now + settings.planning.horizon_hours * HOUR
        self._trials: dict[tuple[float, float, bool], float | Cause] = {}

    def offer(
        self, kind: Kind, energy_kwh: float, departure: float = math.inf
    ) -> ChargingOffer | NoOffer:
        if kind in PRODUCTS:
            energy_kwh = max(energy_kwh, self._settings.products.minimum_kwh)
        if self._remaining_kwh(energy_kwh) < 0.1:
            return NoOffer(kind, "done")
        try:
            return self._offer(kind, energy_kwh, departure)
        except SolverError:
            return NoOffer(kind, "busy")

    def can_keep(self, offer: ChargingOffer) -> bool:
        """Whether an earlier offer still fits."""
        by = offer.ready_by
        try:
            if offer.at_once and (by := self._earliest(offer.energy_kwh)) > offer.ready_by:
                return False
            by = min(by, self._horizon)
            return by > self._now and not isinstance(
                self._try(offer.energy_kwh, by, offer.at_once), str
            )
        except SolverError:
            return False

    def _offer(self, kind: Kind, energy_kwh: float, departure: float) -> ChargingOffer | NoOffer:
        products, remaining_kwh = self._settings.products, self._remaining_kwh(energy_kwh)
        at_once = kind == "now" or (kind == "red" and not products.red_waits)
        earliest = self._earliest(energy_kwh) if at_once else None
        if kind == "departure":
            ready_by = departure
        elif kind == "now":
            ready_by = _rounded_up(min(earliest or math.inf, self._horizon) + self._slack_s)
        else:
            ready_by = self._product_deadline(kind, remaining_kwh)
        by = min(ready_by, self._horizon) - self._slack_s
        if by + 1 < self._now + remaining_kwh / self._max_kw * HOUR:
            return NoOffer(kind, "stay")
        if earliest and earliest > by + 1:
            return NoOffer(kind, "limit")
        cost = self._try(energy_kwh, earliest or by, at_once)
        if isinstance(cost, str):
            return NoOffer(kind, cost)
        if not at_once:
            cost = self._with_first_energy(cost, energy_kwh)
        average_kw = remaining_kwh / (ready_by - self._now) * HOUR
        price = 1000 * cost / remaining_kwh + self._margin(kind, average_kw)
        # In whole tenths of a cent a kWh, so that the price shown is the price billed.
        price = float(math.ceil(round(price, 6)))
        return ChargingOffer(kind, energy_kwh, ready_by, price, at_once)

    def _with_first_energy(self, cost: float, energy_kwh: float) -> float:
        """The energy that every car here gets at once is priced at the hours that it falls in."""
        node = self._area.chargers[self._car.session.charger].node
        first_kwh = min(settings_at(self._settings, self._area, node).needs.at_once_kwh, energy_kwh)
        if (left_kwh := self._remaining_kwh(first_kwh)) < 0.1 or not first_kwh:
            return cost
        plan = self._plan([self._asking(first_kwh, self._horizon, at_once=True)])
        return self._cost(plan, plan.kw[0]) + cost * (
            1 - left_kwh / self._remaining_kwh(energy_kwh)
        )

    def _product_deadline(self, product: Product, remaining_kwh: float) -> float:
        """Energy ÷ the product's average power, or the car's own if that is less."""
        start = self._settings.products.window(product, self._now, 0.0)[0]
        by_product = start + remaining_kwh / self._settings.products.average_kw(product) * HOUR
        by_car = start + remaining_kwh / self._max_kw * HOUR + self._slack_s
        return _rounded_up(min(max(by_product, by_car), self._horizon))

    def _margin(self, kind: Kind, average_kw: float) -> float:
        """A departure time pays the margin of the product that it amounts to."""
        margins, products = self._settings.console.margin_per_mwh, self._settings.products
        if kind != "departure":
            return float(getattr(margins, "red" if kind == "now" else kind))
        points = sorted((products.average_kw(name), getattr(margins, name)) for name in PRODUCTS)
        return float(np.interp(average_kw, *zip(*points, strict=True)))

    def _remaining_kwh(self, energy_kwh: float) -> float:
        return energy_kwh - self._car.session.delivered_kwh

    @cached_property
    def _max_kw(self) -> float:
        session = self._car.session
        return session.most_kw(self._area.chargers[session.charger])

    def _earliest(self, energy_kwh: float) -> float:
        """When it is done if it takes all the headroom that the limits leave, as a boost does."""
        plan = self._plan([self._asking(energy_kwh, self._horizon, at_once=True)])
        kw, edges = plan.total_kw, np.maximum(plan.slots.edges, self._now)
        if plan.shortfall_kwh[0] > _TOLERANCE_KWH:
            return math.inf
        if not (kw > 0).any():
            return self._now + 1
        last = int(np.flatnonzero(kw > 0)[-1])
        share = min(1.0, kw[last] / max(kw[last - 1], 1e-9)) if last else 1.0
        return float(edges[last] + share * (edges[last + 1] - edges[last]))

    def _try(self, energy_kwh: float, by: float, at_once: bool) -> float | Cause:
        """What the promise adds to the cost of all the cars' energy, or why it cannot be made."""
        key = energy_kwh, by, at_once
        if key not in self._trials:
            plan = self._plan([self._asking(*key), *self._rivals])
            self._trials[key] = self._judge(plan, by)
        return self._trials[key]

    def _judge(self, plan: AreaPlan, by: float) -> float | Cause:
        if plan.shortfall_kwh[0] > _TOLERANCE_KWH:
            return "contract" if plan.reasons[0] == "contract" else "limit"
        own_cost = self._cost(plan, plan.kw[0], by)
        if not self._rivals:
            return own_cost
        without = self._without
        owed = np.array([car.quoted or is_stated(car.need) for car in self._rivals])
        lost_kwh = (plan.shortfall_kwh[1:] - without.shortfall_kwh)[owed]
        if lost_kwh.clip(0).sum() > _TOLERANCE_KWH:
            return "limit"
        # Its own hours may be cheap only because other cars were moved out of them.
        return max(
            own_cost, self._cost(plan, plan.total_kw) - self._cost(without, without.total_kw)
        )

    @cached_property
    def _without(self) -> AreaPlan:
        return self._plan(self._rivals)

    def _asking(self, energy_kwh: float, by: float, at_once: bool) -> ConnectedCar:
        session = self._car.session
        request = session.request.model_copy(update={"charge_now": at_once})
        need = Need(energy_kwh, self._now, by, "driver", energy_is_stated=True)
        session = replace(session, request=request, full=False)
        return replace(self._car, session=session, need=need, quoted=True)

    def _plan(self, cars: Sequence[ConnectedCar]) -> AreaPlan:
        return plan_area(self._settings, self._area, self._now, cars, self._inputs)

    def _cost(self, plan: AreaPlan, kw: Floats, until: float = math.inf) -> float:
        hours = np.diff(np.clip(plan.slots.edges, self._now, until)) / HOUR
        return float((kw * hours) @ self._prices(plan.slots)) / 1000

    def _prices(self, slots: Slots) -> Floats:
        """What the site pays for a MWh, with fees, taxes and grid operators' surcharges."""
        portfolio = self._settings.portfolio_of(self._area)
        spot = self._inputs.prices.mean_on(slots)
        tariff = portfolio.prices_on(slots, self._settings.timezone, spot)
        above = self._area.path(self._area.chargers[self._car.session.charger].node)
        events = surcharges(self._inputs.node_prices, slots, tariff.energy)
        return tariff.imported + (1 + tariff.vat) * sum(events.get(node, 0.0) for node in above)


def _rounded_up(instant: float) -> float:
    return float(math.ceil(instant / _ROUND_S) * _ROUND_S)


def _for_trials(settings: Settings) -> Settings:
    """Least cost, with nothing that is optional: what fits then fits under any objective."""
    planning = settings.planning
    plain = {
        "objective": "cost",
        "engine": "auto",
        "margin_minutes": 0.0,
        "time_limit_s": _TIME_LIMIT_S,
        "v2g": planning.v2g.model_copy(update={"enabled": False}),
    }
    portfolios = []
    for portfolio in settings.portfolios:
        tariffs = tuple(t.model_copy(update={"peak_per_kw_month": 0.0}) for t in portfolio.tariffs)
        portfolios.append(portfolio.model_copy(update={"tariffs": tariffs}))
    planning = planning.model_copy(update=plain)
    return settings.model_copy(update={"planning": planning, "portfolios": tuple(portfolios)})


def _charge_only(car: ConnectedCar) -> ConnectedCar:
    if car.session.request.strike_price_per_mwh is None:
        return car
    request = car.session.request.model_copy(update={"strike_price_per_mwh": None})
    return replace(car, session=replace(car.session, request=request))


def _nodes_that_compete(
    settings: Settings, area: Area, car: ConnectedCar, inputs: PlanningInputs
) -> set[str]:
    """Those at or below the highest hard limit above the car."""
    limited = {limit.node for limit in inputs.limits}
    if settings.planning.operator_limit and settings.planning.operator_limit.hard:
        limited.add(area.id)
    above = [
        id
        for id in area.path(area.chargers[car.session.charger].node)
        if id in limited or (area.nodes[id].limit_kw, area.nodes[id].limit_a) != (None, None)
    ]
    return {id for id in area.nodes if above[-1] in area.path(id)} if above else set()
