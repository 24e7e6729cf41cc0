"""The paper's MILP, and the same with one bid for all scenarios. Steps are hours: MW equal MWh."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.errors import InputError
from wattherd.domain.settings.market import ImbalanceSettings
from wattherd.market.imbalance import spread_prices
from wattherd.planning import TimeLimitError
from wattherd.planning.highs import Highs

TIME_LIMIT_S = 300


@dataclass(frozen=True)
class Battery:
    capacity_mwh: float = 25.0
    max_mw: float = 10.0
    min_mw: float = 0.0
    min_soc: float = 0.2
    max_soc: float = 0.8
    initial_soc: float = 0.2
    end_anywhere: bool = False
    efficiency: float = 1.0
    cost_per_kwh: float = 250.0
    life_slope: float = -0.0013
    driving_tariff_per_mwh: float = 60.0
    purchase_share: float = 1.0

    @property
    def wear_per_mwh(self) -> float:
        return abs(self.life_slope) / 100 * self.cost_per_kwh * 1000

    def degradation(self, charge_mw: Floats, discharge_mw: Floats, driving_mwh: Floats) -> Floats:
        """Equation 7. It is negative while the cars drive, which refunds that wear."""
        return self.wear_per_mwh * (charge_mw + discharge_mw - driving_mwh)

    def purchase_price(self, price: Floats) -> Floats:
        return price * self.purchase_share


@dataclass(frozen=True, eq=False)
class Day:
    price: Floats
    driving_mwh: Floats
    available: Floats
    """The share of the fleet that is plugged in: in the paper, 0 or 1 (8)."""


@dataclass(frozen=True, eq=False)
class Schedule:
    bid_mw: Floats
    """Purchases are positive, and sales negative."""
    profit: Floats
    """By day."""
    net_mw: Floats
    soc: Floats
    """By day, at the end of each hour."""


def solve(
    battery: Battery,
    days: Sequence[Day],
    weights: Floats | None = None,
    *,
    spread: float | None = None,
    bid_mw: Floats | None = None,
) -> Schedule | None:
    """The bid with the most expected profit (2), or None if there is none. One day is as printed.

    With a `spread`, a day may depart from the bid at imbalance prices. With `bid_mw`, that bid is
    scored, and none is chosen.
    """
    model, hours = Highs(time.monotonic() + TIME_LIMIT_S), np.arange(len(days[0].price))
    weights = np.full(len(days), 1 / len(days)) if weights is None else weights
    if spread is None:
        always = np.min([day.available for day in days], axis=0)
        buy, sell = _one_way(model, battery.max_mw, battery.min_mw, always)
    else:
        buy, sell = _one_way(model, battery.max_mw, 0.0, np.ones(len(hours)))
    if bid_mw is not None:
        for columns, mw in ((buy, np.maximum(bid_mw, 0)), (sell, np.maximum(-bid_mw, 0))):
            model.bound(columns, mw, mw)
    parts, earnings = [], []
    for day in days:
        most_mw = 0.0 if spread is None else np.inf
        short, long = (model.columns(len(hours), 0.0, most_mw) for _ in range(2))
        charge, discharge = buy, sell
        if spread is not None:
            charge, discharge = _one_way(model, battery.max_mw, battery.min_mw, day.available)
            supplies = [(hours, columns, 1) for columns in (buy, short, discharge)]
            uses = [(hours, columns, -1) for columns in (sell, long, charge)]
            model.rows(len(hours), 0.0, 0.0, *supplies, *uses)
        stored = _stored(model, battery, day, charge, discharge)

        # Imbalance is never better than either market price, so it cannot be aimed at.
        rule, paid = ImbalanceSettings(spread=spread or 0.0), battery.purchase_price(day.price)
        short_price = spread_prices(np.maximum(day.price, paid), rule)[0]
        long_price = spread_prices(np.minimum(day.price, paid), rule)[1]
        wear = np.full(len(hours), -battery.wear_per_mwh)
        earnings.append(
            (
                np.r_[sell, buy, long, short, charge, discharge],
                np.r_[day.price, -paid, long_price, -short_price, wear, wear],
            )
        )
        parts.append((charge, discharge, stored))
    model.aim_at(
        np.concatenate([columns for columns, _ in earnings]),
        np.concatenate([-w * per_mwh for w, (_, per_mwh) in zip(weights, earnings, strict=True)]),
    )
    try:
        if not model.solve():
            return None
    except TimeLimitError:
        raise InputError(f"no bid was found in {TIME_LIMIT_S} s; use fewer --scenarios") from None
    values = model.values
    charge_mw, discharge_mw, stored_mwh = values[np.array(parts)].transpose(1, 0, 2)
    per_driven_mwh = battery.driving_tariff_per_mwh + battery.wear_per_mwh
    driven_mwh = np.array([day.driving_mwh.sum() for day in days])
    traded = np.array([values[columns] @ per_mwh for columns, per_mwh in earnings])
    return Schedule(
        (values[buy] - values[sell]).round(9),
        traded + per_driven_mwh * driven_mwh,
        (charge_mw - discharge_mw).round(9),
        stored_mwh / battery.capacity_mwh,
    )


def _one_way(model: Highs, max_mw: float, min_mw: float, available: Floats) -> tuple[Ints, Ints]:
    """Power in and power out, of which each hour has at most one (3 to 5)."""
    count, hours = len(available), np.arange(len(available))
    powers, switches = [], []
    for _ in range(2):
        mw, on = model.columns(count, 0.0, max_mw * available), model.binaries(count)
        model.rows(count, -np.inf, 0.0, (hours, mw, 1), (hours, on, -max_mw * available))
        model.rows(count, 0.0, np.inf, (hours, mw, 1), (hours, on, -min_mw))
        powers.append(mw)
        switches.append((hours, on, 1))
    model.rows(count, 0.0, available > 0, *switches)
    return powers[0], powers[1]


def _stored(model: Highs, battery: Battery, day: Day, charge: Ints, discharge: Ints) -> Ints:
    """The energy in the battery at the end of each hour (6)."""
    count, hours, size = len(day.price), np.arange(len(day.price)), battery.capacity_mwh
    lowest = np.full(count, battery.min_soc * size)
    lowest[-1] = lowest[-1] if battery.end_anywhere else battery.initial_soc * size
    stored = model.columns(count, lowest, battery.max_soc * size)
    given = (hours == 0) * battery.initial_soc * size - day.driving_mwh
    model.rows(
        count,
        given,
        given,
        (hours, stored, 1),
        (hours[1:], stored[:-1], -1),
        (hours, charge, -battery.efficiency),
        (hours, discharge, 1 / battery.efficiency),
    )
    return stored
