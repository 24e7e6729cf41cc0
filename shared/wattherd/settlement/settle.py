"""A day's statement, from sessions' raw meter readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.base_load import base_load_kw, solar_kw
from wattherd.domain.grid import Area, profile_at
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import Slots
from wattherd.settlement.costs import DayRecord, LimitCompliance, MeteredSession, settle_day
from wattherd.settlement.demand_response import ReportLine
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.statement import Statement


@dataclass(frozen=True, eq=False)
class MarketDay:
    """What the market says about a day."""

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


def settle(
    portfolio: Portfolio,
    market: MarketDay,
    logs: Sequence[MeterLog],
    areas: Sequence[Area],
    now: float,
) -> Statement:
    """The day as far as it has run by `now`. Sessions that do not touch it are left out."""
    whole = portfolio.settlement_slots(market.day)
    slots, position_kw = whole, market.position_kw
    if now < whole.end:
        slots = replace(whole, count=max(0, -int((whole.start - now) // whole.step_s)))
        # The interval that is running has used only part of its position.
        elapsed = np.clip((now - slots.starts) / slots.step_s, 0, 1)
        position_kw = Series.on(slots, position_kw.mean_on(slots) * elapsed)
    logs = sorted((log for log in logs if log.touches(whole)), key=lambda log: log.session)
    sessions = [
        MeteredSession(
            log.session,
            log.area,
            log.imported.on(slots),
            log.exported.on(slots),
            log.user,
            log.quoted_per_mwh,
            log.imported.resets + log.exported.resets,
            log.imported.held + log.exported.held,
        )
        for log in logs
    ]
    record = DayRecord(
        market.day,
        slots,
        market.prices,
        position_kw,
        sessions,
        market.imbalance_prices,
        _operator_limits(portfolio, slots, areas, logs, sessions),
        market.month_peak_kw,
        running=now < whole.end,
        readings_missing=any(not log.ended and log.last < whole.end for log in logs),
        timezone=areas[0].timezone if areas else portfolio.timezone,
        base_load_kw=_base_loads(portfolio, market, slots, areas),
        month_base_peak_kw=market.month_base_peak_kw,
        events=market.events,
    )
    return settle_day(portfolio, record)


def _base_loads(
    portfolio: Portfolio, market: MarketDay, slots: Slots, areas: Sequence[Area]
) -> dict[str, Floats]:
    """What shares a peak charge with the chargers: as metered, or with no meter as declared."""
    if portfolio.peak_tariff(market.day).peak_on != "whole-load" or not slots.count:
        return {}
    return {
        # Across a gap nothing is known, and a declared worst case would set a false peak.
        area.id: np.nan_to_num(metered.mean_on(slots))
        if (metered := market.base_load_kw.get(area.id)) is not None
        else base_load_kw(area, slots.starts)[area.id]
        for area in areas
    }


def _operator_limits(
    portfolio: Portfolio,
    slots: Slots,
    areas: Sequence[Area],
    logs: Sequence[MeterLog],
    sessions: Sequence[MeteredSession],
) -> list[LimitCompliance]:
    """The chargers under each soft limit, against the headroom beside the declared base load."""
    limited = {
        area.id: area
        for area in areas
        if any(node.soft_limit_kw is not None for node in area.nodes.values())
    }
    load_kw: dict[str, Floats] = {}
    for log, metered in zip(logs, sessions, strict=True):
        if area := limited.get(log.area):
            kw = (metered.import_kwh - metered.export_kwh) / slots.hours
            for above in area.path(log.node if log.node in area.nodes else area.id):
                load_kw[above] = load_kw.get(above, 0.0) + kw
    payments = {paid.node: paid.per_hour for paid in portfolio.charges.limit_payments}
    limits, starts = [], slots.starts
    for area in limited.values():
        base_kw, generated_kw = base_load_kw(area, starts), solar_kw(area, starts)
        for node in area.nodes.values():
            if node.soft_limit_kw is not None:
                headroom_kw = (
                    profile_at(node.soft_limit_kw, starts, area.timezone) - base_kw[node.id]
                )
                headroom_kw += generated_kw[node.id]
                drawn_kw = load_kw.get(node.id, np.zeros(slots.count))
                terms = (node.soft_penalty_per_mwh, payments.get(node.id, 0.0))
                limits.append(LimitCompliance(drawn_kw, np.maximum(headroom_kw, 0), *terms))
    return limits
