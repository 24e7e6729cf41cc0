"""A day's statement, in whole cents, from sessions' raw meter readings."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.grid import Area
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.tariffs import TariffPrices
from wattherd.settlement.costs import MarketDay, MeteredDay, cost_lines, market_costs, tidy
from wattherd.settlement.metering import MeterLog
from wattherd.settlement.money import apportion, to_cents, to_money
from wattherd.settlement.statement import DayTotals, IntervalLine, Open, SessionLine, Statement


def settle(
    portfolio: Portfolio,
    day: MarketDay,
    logs: Sequence[MeterLog],
    areas: Sequence[Area],
    now: float,
    timezone: str | None = None,
) -> Statement:
    """The day as far as it has run by `now`. Sessions that do not touch it are left out.

    `timezone` is that of the tariff's hours: by default the areas'.
    """
    whole = portfolio.settlement_slots(day.day)
    slots, position_kw = whole, day.position_kw
    if now < whole.end:
        slots = replace(whole, count=max(0, -int((whole.start - now) // whole.step_s)))
        # The interval that is running has used only part of its position.
        elapsed = np.clip((now - slots.starts) / slots.step_s, 0, 1)
        position_kw = Series.on(slots, position_kw.mean_on(slots) * elapsed)
    logs = sorted((log for log in logs if log.touches(whole)), key=lambda log: log.session)
    shape = len(logs), slots.count
    imports = np.array([log.imported.on(slots) for log in logs]).reshape(shape)
    exports = np.array([log.exported.on(slots) for log in logs]).reshape(shape)
    metered = MeteredDay(slots, areas, logs, imports, exports)
    price = day.prices.mean_on(slots) if slots.count else np.empty(0)
    timezone = timezone or (areas[0].timezone if areas else portfolio.timezone)
    tariff = portfolio.prices_on(slots, timezone, np.nan_to_num(price))
    energy = {"import_kwh": imports.sum(axis=0), "export_kwh": exports.sum(axis=0)}
    market = market_costs(
        portfolio, slots, price, position_kw, published=day.imbalance_prices, **energy
    )
    energy |= {"position_kwh": market.position_kwh, "imbalance_kwh": market.imbalance_kwh}
    lines, peaks = cost_lines(portfolio, day, metered, market, tariff)
    cents = {name: apportion(amounts) for name, amounts in lines.items()}
    cents["cost"] = np.sum(list(cents.values()), axis=0)

    cost_cents = int(cents["cost"].sum())
    sessions = _session_lines(portfolio, metered, tariff, cost_cents)
    needs_spot = portfolio.market == "day-ahead" or portfolio.tariff_on(day.day).follows_spot
    waiting: dict[Open, bool] = {
        "day": now < whole.end,
        "prices": bool(np.isnan(price).any()) and needs_spot,
        "imbalance-prices": market.estimated,
        "meter-readings": any(not log.ended and log.last < whole.end for log in logs),
    }
    totals = DayTotals(
        portfolio=portfolio.id,
        day=day.day,
        currency=portfolio.currency,
        waiting_for=tuple(cause for cause, applies in waiting.items() if applies),
        short_kwh=tidy(np.maximum(market.imbalance_kwh, 0).sum()),
        long_kwh=tidy(np.maximum(-market.imbalance_kwh, 0).sum()),
        unallocated_cost=to_money(cost_cents) - sum(line.cost for line in sessions),
        **peaks,
        **{name: tidy(kwh.sum()) for name, kwh in energy.items()},
        **{name: to_money(amounts.sum()) for name, amounts in cents.items()},
    )
    intervals = tuple(
        IntervalLine(
            start=start,
            end=start + slots.step_s,
            price=_known(price[slot]),
            imbalance_price=_known(market.imbalance_price[slot]),
            **{name: tidy(kwh[slot]) for name, kwh in energy.items()},
            **{name: to_money(amounts[slot]) for name, amounts in cents.items()},
        )
        for slot, start in enumerate(slots.starts.tolist())
    )
    return Statement(totals=totals, intervals=intervals, sessions=sessions)


def _session_lines(
    portfolio: Portfolio, metered: MeteredDay, tariff: TariffPrices, cost_cents: int
) -> tuple[SessionLine, ...]:
    imports, exports = metered.import_kwh, metered.export_kwh
    import_kwh, export_kwh = imports.sum(axis=1), exports.sum(axis=1)
    energy_cents = apportion((imports @ tariff.imported - exports @ tariff.exported) / 1000)
    shared_cents = _share(cost_cents - int(energy_cents.sum()), import_kwh, export_kwh)
    lines = []
    for row, log in enumerate(metered.logs):
        cost = energy_cents[row] + shared_cents[row]
        credit = to_cents(export_kwh[row] * portfolio.charges.v2g_credit_per_mwh / 1000)
        charge, before_quote, slots = cost, 0, metered.slots
        if log.quotes:
            before_quote = to_cents(log.cost_before_quote(slots, tariff))
            quoted_kwh = log.kwh_by_quote(slots.start, slots.end)[1:]
            prices = [quote.price_per_mwh for quote in log.quotes]
            charge = before_quote + to_cents(float(quoted_kwh @ prices) / 1000)
        lines.append(
            SessionLine(
                session=log.session,
                area=log.area,
                user=log.user,
                import_kwh=tidy(import_kwh[row]),
                export_kwh=tidy(export_kwh[row]),
                energy_cost=to_money(energy_cents[row]),
                shared_cost=to_money(shared_cents[row]),
                cost=to_money(cost),
                quoted_per_mwh=log.quoted_per_mwh,
                v2g_credit=to_money(credit),
                billed=to_money(charge - credit),
                meter_resets=log.imported.resets + log.exported.resets,
                held_readings=log.imported.held + log.exported.held,
                before_quote_cost=to_money(before_quote),
            )
        )
    return tuple(lines)


def _share(cents: int, import_kwh: Floats, export_kwh: Floats) -> Ints:
    weights = import_kwh if import_kwh.any() else export_kwh
    if not weights.any():
        return np.zeros(len(weights), np.int64)
    return apportion(weights / weights.sum() * cents / 100, cents)


def _known(price: float) -> float | None:
    return None if math.isnan(price) else tidy(price)
