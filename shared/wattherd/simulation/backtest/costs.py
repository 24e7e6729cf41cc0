"""What a strategy's energy cost. Every strategy is billed by this one rule."""

from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.series import Series
from wattherd.domain.time import MINUTE, Slots, to_wall
from wattherd.settlement.costs import market_costs
from wattherd.settlement.statement import AT_SPOT, WITH_VAT
from wattherd.simulation.backtest.case import Case
from wattherd.simulation.backtest.metered import StrategyLoad

_NOTICEABLE_KWH = 1e-5
_REPORTED_AS = {"penalty": "imbalance"}


@dataclass(frozen=True, eq=False)
class StrategyCosts:
    """The first three are by played session."""

    delivered_kwh: Floats
    shortfall_kwh: Floats
    cost: Floats
    """Its own energy, and a share by kWh of the other costs."""
    costs: dict[str, float]
    kw: Floats
    """The chargers' load in each slot of the case."""
    peak_kw: float
    """Base load included."""
    limit_exceeded_kwh: float
    position_kw: Floats | None
    imbalance_kwh: float
    discharged_kwh: float

    @property
    def cost_per_mwh(self) -> float | None:
        return per_mwh(self.cost.sum(), self.delivered_kwh.sum())

    @property
    def shortfall_share(self) -> float:
        short_kwh = self.shortfall_kwh.sum()
        return float(short_kwh / max(short_kwh + self.delivered_kwh.sum(), 1e-9))

    @property
    def under_half_share(self) -> float:
        """Of the sessions."""
        return float((self.delivered_kwh < self.shortfall_kwh).mean())

    def saving_per_mwh(self, other: "StrategyCosts") -> float | None:
        ours, theirs = self.cost_per_mwh, other.cost_per_mwh
        return None if ours is None or theirs is None else theirs - ours


def per_mwh(cost: float, kwh: float) -> float | None:
    return float(1000 * cost / kwh) if kwh > _NOTICEABLE_KWH else None


def months(instants: Floats, timezone: str) -> Ints:
    """Local months since 1970."""
    wall = to_wall(instants, timezone).astype("datetime64[s]")
    return wall.astype("datetime64[M]").astype(np.int64)


def settle(case: Case, metered: StrategyLoad) -> StrategyCosts:
    terms, slots, count = case.terms, case.slots, len(case.cars)
    fed_kwh = np.bincount(metered.car, np.maximum(-metered.kwh, 0.0), count)
    # Discharge takes more from the need than the meter gets back.
    delivered_kwh = np.bincount(metered.car, metered.kwh, count) - fed_kwh * (
        1 / case.round_trip - 1
    )
    wear = fed_kwh * case.settings.planning.v2g.wear_per_mwh / 1000
    price = np.nan_to_num(terms.by_slot(terms.price_per_mwh))
    energy_cost = np.bincount(metered.car, metered.kwh * price[metered.slot], count) / 1000
    node_kw = by_node_kw(case, metered)
    lines, imbalance_kwh = _market(case, metered, node_kw[0])
    lines |= _grid_charges(case, node_kw)
    lines = {name: by_slot for name, by_slot in lines.items() if by_slot.any()}
    other = _shared(case, metered, sum(lines.values(), np.zeros(slots.count)))
    lines |= {"wear": wear} if wear.any() else {}

    over_kw = np.maximum(node_kw - np.maximum(terms.by_node(terms.grid.room_kw), 0.0), 0.0)
    for node in range(len(over_kw) - 1, -1, -1):
        # Energy that is over two limits at once counts once.
        over_kw[node] = np.maximum(over_kw[node], over_kw[terms.grid.parent == node].sum(axis=0))
    short_kwh = case.cars.energy_kwh - delivered_kwh
    in_use = slice(
        slots.index(case.cars.arrival[0]), slots.index(case.cars.departure.max() - 1) + 1
    )
    return StrategyCosts(
        delivered_kwh,
        np.where(short_kwh > _NOTICEABLE_KWH, short_kwh, 0.0),
        energy_cost + wear + other,
        {"energy": float(energy_cost.sum())} | {k: float(v.sum()) for k, v in lines.items()},
        node_kw[0],
        float((node_kw[0] + terms.other_kw[0])[in_use].max(initial=0.0)),
        round(float(over_kw[0].sum() * slots.hours), 4),
        None if metered.position_kw is None else np.nan_to_num(metered.position_kw.mean_on(slots)),
        imbalance_kwh,
        float(fed_kwh.sum()),
    )


def by_node_kw(case: Case, metered: StrategyLoad) -> Floats:
    nodes, slots = len(case.area.nodes), case.slots
    place = case.node[metered.car] * slots.count + metered.slot
    kwh = np.bincount(place, metered.kwh, nodes * slots.count)
    return case.terms.grid.summed_up(kwh.reshape(nodes, -1) / slots.hours)


def _market(case: Case, metered: StrategyLoad, kw: Floats) -> tuple[dict[str, Floats], float]:
    """The ledger's lines beyond the price of the energy, by slot; and the imbalance."""
    portfolio, slots = case.portfolio, case.slots
    market_kind = "spot" if metered.position_kw is None else "day-ahead"
    periods = Slots.covering(slots.start, slots.end, portfolio.imbalance.period_minutes * MINUTE)
    market = market_costs(
        portfolio.model_copy(update={"market": market_kind}),
        periods,
        case.prices.mean_on(periods),
        metered.position_kw or Series.empty(),
        np.nan_to_num(Series.on(slots, kw).mean_on(periods)) * periods.hours,
        published=case.imbalance_prices,
    )
    slot = np.maximum((periods.starts - slots.start) // slots.step_s, 0).astype(np.int64)
    vat = portfolio.prices_on(slots, case.settings.timezone).vat
    lines = {
        _REPORTED_AS.get(name, name): np.bincount(slot, money, slots.count)
        * (1 + vat * (name in WITH_VAT))
        for name, money in market.lines.items()
        if name not in AT_SPOT
    }
    return lines, float(np.abs(market.imbalance_kwh).sum())


def _grid_charges(case: Case, node_kw: Floats) -> dict[str, Floats]:
    """What the chargers add to soft limits' penalties, lost export and peak charges, by slot."""
    terms, slots = case.terms, case.slots
    lines: dict[str, Floats] = {}
    for level in terms.baselines:
        without_kw = terms.other_kw[level.node] - level.kw
        with_cars, without = (
            np.maximum(kw, 0) * level.above_per_mwh + np.maximum(-kw, 0) * level.below_per_mwh
            for kw in (without_kw + node_kw[level.node], without_kw)
        )
        added = np.nan_to_num(with_cars - without) * slots.hours / 1000
        lines[level.name] = lines.get(level.name, 0.0) + added
    for charge in terms.peak_charges:
        billed = np.arange(slots.count) if charge.slots is None else np.flatnonzero(charge.slots)
        other_kw = terms.other_kw[charge.node, billed] * charge.whole_load
        whole_kw = other_kw + node_kw[charge.node, billed]
        added_kw = whole_kw.max() - other_kw.max()
        lines.setdefault("peak", np.zeros(slots.count))[billed[whole_kw.argmax()]] += (
            charge.per_kw * added_kw
        )
    return lines


def _shared(case: Case, metered: StrategyLoad, by_slot: Floats) -> Floats:
    """By session: each month's costs, shared by its kWh. What that leaves is shared evenly."""
    count = len(case.cars)
    if not by_slot.any():
        return np.zeros(count)
    month = months(case.slots.starts, case.settings.timezone)
    month -= month[0]
    cost = np.bincount(month, by_slot)
    charged_kwh = np.maximum(metered.kwh, 0.0)
    kwh = np.bincount(month[metered.slot], charged_kwh, len(cost))
    per_kwh = np.divide(cost, kwh, out=np.zeros_like(cost), where=kwh > 0)
    shares = np.bincount(metered.car, charged_kwh * per_kwh[month[metered.slot]], count)
    return np.asarray(shares + cost[kwh <= 0].sum() / count)
