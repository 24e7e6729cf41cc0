"""The cost lines of a portfolio's day, unrounded. The backtest uses the market's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.base_load import base_load_kw, solar_kw
from wattherd.domain.grid import Area, profile_at
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.tariffs import TariffPrices
from wattherd.domain.time import Slots
from wattherd.settlement.demand_response import ReportLine, event_money
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.statement import AT_SPOT, WITH_VAT
from wattherd.trading.imbalance import settlement_prices

_KEPT_WITHIN_KW = 0.01
Peaks = dict[str, dict[str, float]]
"""By the name of a field of `DayTotals`, and by area."""


@dataclass(frozen=True, eq=False)
class MarketDay:
    """What a day is settled by, beside the sessions."""

    day: date
    prices: Series
    position_kw: Series
    imbalance_prices: ImbalancePrices | None = None
    month_peak_kw: Mapping[str, float] = field(default_factory=dict)
    """Each area's peak on the month's earlier days."""
    month_base_peak_kw: Mapping[str, float] = field(default_factory=dict)
    base_load_kw: Mapping[str, Series] = field(default_factory=dict)
    """By area, as metered."""
    events: Sequence[ReportLine] = ()


@dataclass(frozen=True, eq=False)
class MeteredDay:
    """The sessions in `slots`: all the day's settlement slots, or the first so many."""

    slots: Slots
    areas: Sequence[Area]
    logs: Sequence[MeterLog]
    import_kwh: Floats
    export_kwh: Floats
    """Both by session and slot."""

    @cached_property
    def kw(self) -> Floats:
        return (self.import_kwh - self.export_kwh) / self.slots.hours


@dataclass(frozen=True, eq=False)
class MarketCosts:
    """Unrounded figures for each slot. `lines` holds money by the name of its cost line."""

    position_kwh: Floats
    imbalance_kwh: Floats
    imbalance_price: Floats
    lines: dict[str, Floats]
    estimated: bool
    """The spread stands in for imbalance prices that are not published yet."""

    @property
    def cost(self) -> Floats:
        total: Floats = np.sum(list(self.lines.values()), axis=0)
        return total


def market_costs(
    portfolio: Portfolio,
    slots: Slots,
    price: Floats,
    position_kw: Series,
    import_kwh: Floats,
    export_kwh: Floats | float = 0.0,
    published: ImbalancePrices | None = None,
) -> MarketCosts:
    """The market's part of what a portfolio's summed energy costs, before its tariff.

    The slots may have any span. No position is a position of nothing.
    """
    rule, charges = portfolio.imbalance, portfolio.charges
    metered_kwh = import_kwh - export_kwh
    bids = portfolio.market == "day-ahead"
    position_kwh = np.nan_to_num(position_kw.mean_on(slots)) * slots.hours if bids else metered_kwh
    imbalance_kwh = metered_kwh - position_kwh
    short, long, estimated = settlement_prices(slots, price, rule, published)
    imbalance_price = np.where(imbalance_kwh < 0, long, short)
    beyond_kwh = np.maximum(0, np.abs(imbalance_kwh) - rule.tolerance * np.abs(position_kwh))
    lines = {
        "day_ahead_cost": position_kwh * price,
        "imbalance_cost": imbalance_kwh * price,
        "penalty": imbalance_kwh * (imbalance_price - price),
        "fines": beyond_kwh * rule.fine_per_mwh,
        "fees": np.abs(position_kwh) * charges.trade_fee_per_mwh
        + np.abs(imbalance_kwh) * charges.imbalance_fee_per_mwh,
    }
    money = {name: np.nan_to_num(amounts) / 1000 for name, amounts in lines.items()}
    return MarketCosts(position_kwh, imbalance_kwh, imbalance_price, money, estimated and bids)


def cost_lines(
    portfolio: Portfolio,
    day: MarketDay,
    metered: MeteredDay,
    market: MarketCosts,
    tariff: TariffPrices,
) -> tuple[dict[str, Floats], Peaks]:
    """Each of the `COST_LINES` by slot, and the peaks that were charged for."""
    peak_charge, peaks = _peak_charge(portfolio, day, metered)
    fines, payments = _soft_limit_money(portfolio, metered)
    event_payments, event_fines, event_fees = event_money(day.events, metered.slots)
    import_kwh, export_kwh = metered.import_kwh.sum(axis=0), metered.export_kwh.sum(axis=0)
    energy, earned = import_kwh * tariff.energy / 1000, export_kwh * tariff.exported / 1000
    lines = market.lines | {
        "fines": market.lines["fines"] + fines + event_fines,
        "fees": market.lines["fees"] + event_fees,
        "markup": np.round(energy - earned - sum(market.lines[name] for name in AT_SPOT), 9),
        "grid_fees": import_kwh * tariff.grid_fee / 1000,
        "tax": import_kwh * tariff.tax / 1000,
        "peak_charge": peak_charge,
        "limit_payment": -payments - event_payments,
    }
    lines["vat"] = sum((lines[name] for name in WITH_VAT), energy) * tariff.vat
    return lines, peaks


def _peak_charge(portfolio: Portfolio, day: MarketDay, metered: MeteredDay) -> tuple[Floats, Peaks]:
    """Each interval pays for what it adds to an area's peak of the month.

    What the base load adds to its own peak is taken off, since it would be paid with no chargers.
    """
    slots, tariff = metered.slots, portfolio.peak_tariff(day.day)
    charge, rate = np.zeros(slots.count), tariff.peak_per_kw_month
    peaks: Peaks = {"peak_kw": {}, "peak_at": {}, "base_peak_kw": {}}
    if not rate or not slots.count:
        return charge, peaks

    def rise_kw(so_far_kw: float, kw: Floats) -> Floats:
        return np.diff(np.maximum.accumulate(np.r_[so_far_kw, kw]))

    loads_kw: dict[str, Floats] = {}
    for area in metered.areas if tariff.peak_on == "whole-load" else ():
        if (measured := day.base_load_kw.get(area.id)) is None:
            kw = base_load_kw(area, slots.starts)[area.id]
        else:  # Across a gap nothing is known, and a declared worst case would set a false peak.
            kw = np.nan_to_num(measured.mean_on(slots))
        charge -= rate * rise_kw(day.month_base_peak_kw.get(area.id, 0.0), kw)
        loads_kw[area.id], peaks["base_peak_kw"][area.id] = kw, tidy(kw.max(initial=0))
    for log, kw in zip(metered.logs, metered.kw, strict=True):
        loads_kw[log.area] = loads_kw.get(log.area, 0.0) + kw
    for id, kw in loads_kw.items():
        charge += rate * rise_kw(day.month_peak_kw.get(id, 0.0), kw)
        peaks["peak_kw"][id] = tidy(kw.max(initial=0))
        peaks["peak_at"][id] = float(slots.starts[kw.round(6).argmax()])
    return charge, peaks


def _soft_limit_money(portfolio: Portfolio, metered: MeteredDay) -> tuple[Floats, Floats]:
    """Fines and payments. The chargers under a limit have what the declared base load leaves."""
    limited = {
        area.id: area
        for area in metered.areas
        if any(node.soft_limit_kw is not None for node in area.nodes.values())
    }
    load_kw: dict[str, Floats] = {}
    for log, kw in zip(metered.logs, metered.kw, strict=True):
        if area := limited.get(log.area):
            for above in area.path(log.node if log.node in area.nodes else area.id):
                load_kw[above] = load_kw.get(above, 0.0) + kw
    per_hour = {paid.node: paid.per_hour for paid in portfolio.charges.limit_payments}
    starts, hours = metered.slots.starts, metered.slots.hours
    fines, payments = np.zeros((2, metered.slots.count))
    for area in limited.values():
        base_kw, generated_kw = base_load_kw(area, starts), solar_kw(area, starts)
        for id, node in area.nodes.items():
            if node.soft_limit_kw is not None:
                limit_kw = profile_at(node.soft_limit_kw, starts, area.timezone)
                headroom_kw = np.maximum(limit_kw - base_kw[id] + generated_kw[id], 0)
                over_kw = load_kw.get(id, 0.0) - headroom_kw
                fines += np.fmax(over_kw, 0) * hours * node.soft_penalty_per_mwh / 1000
                payments += (over_kw <= _KEPT_WITHIN_KW) * hours * per_hour.get(id, 0.0)
    return fines, payments


def tidy(value: float) -> float:
    return round(float(value), 6) + 0.0
