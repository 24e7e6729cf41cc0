"""What a portfolio's day cost, by interval and by session."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from wattherd.domain.arrays import Floats, Ints
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.series import Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.tariffs import TariffPrices
from wattherd.domain.time import Slots
from wattherd.settlement.demand_response import ReportLine, event_money
from wattherd.settlement.money import apportion, to_cents, to_money
from wattherd.settlement.statement import DayTotals, IntervalLine, Open, SessionLine, Statement
from wattherd.trading.imbalance import settlement_prices

_KEPT_WITHIN_KW = 0.01


@dataclass(frozen=True, eq=False)
class MeteredSession:
    """One session's energy in each of the settlement slots."""

    session: str
    area: str
    import_kwh: Floats
    export_kwh: Floats
    user: str = ""
    quoted_per_mwh: float | None = None
    meter_resets: int = 0
    held_readings: int = 0


@dataclass(frozen=True, eq=False)
class LimitCompliance:
    """A node's load against what its grid operator asked, in each slot."""

    load_kw: Floats
    limit_kw: Floats
    """NaN where nothing was asked."""
    fine_per_mwh: float = 0.0
    payment_per_hour: float = 0.0


@dataclass(frozen=True, eq=False)
class DayRecord:
    """What happened on a day, in `slots`: all its settlement slots, or the first so many."""

    day: date
    slots: Slots
    prices: Series
    position_kw: Series
    sessions: Sequence[MeteredSession]
    imbalance_prices: ImbalancePrices | None = None
    limits: Sequence[LimitCompliance] = ()
    month_peak_kw: Mapping[str, float] = field(default_factory=dict)
    """Each area's peak on the month's earlier days, which is paid for already."""
    running: bool = False
    """The day is not over."""
    readings_missing: bool = False
    timezone: str = "UTC"
    """Of the tariff's hours."""
    base_load_kw: Mapping[str, Floats] = field(default_factory=dict)
    """By area and slot, where the peak charge is on the whole load."""
    month_base_peak_kw: Mapping[str, float] = field(default_factory=dict)
    events: Sequence[ReportLine] = ()
    """What the reports on grid operators' events say."""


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


def settle_day(portfolio: Portfolio, record: DayRecord) -> Statement:
    """The same record gives the same statement, whatever the order of its sessions."""
    slots = record.slots
    sessions = sorted(record.sessions, key=lambda metered: metered.session)
    shape = (len(sessions), slots.count)
    imports = np.array([metered.import_kwh for metered in sessions]).reshape(shape)
    exports = np.array([metered.export_kwh for metered in sessions]).reshape(shape)
    price = record.prices.mean_on(slots) if slots.count else np.empty(0)
    energy = {"import_kwh": imports.sum(axis=0), "export_kwh": exports.sum(axis=0)}
    market = market_costs(
        portfolio,
        slots,
        price,
        record.position_kw,
        energy["import_kwh"],
        energy["export_kwh"],
        record.imbalance_prices,
    )
    energy |= {"position_kwh": market.position_kwh, "imbalance_kwh": market.imbalance_kwh}
    peak_charge, peaks = _peak_charge(portfolio, record, sessions)
    fines, payments = _operator_money(record)
    tariff = portfolio.prices_on(slots, record.timezone, np.nan_to_num(price))
    event_payments, event_fines, event_fees = event_money(record.events, slots)
    lines = market.lines | {"peak_charge": peak_charge, "fees": market.lines["fees"] + event_fees}
    lines |= _tariff_lines(tariff, lines, energy["import_kwh"], energy["export_kwh"])
    lines["limit_payment"] = -payments - event_payments
    lines["fines"] = lines["fines"] + fines + event_fines
    cents = {name: apportion(amounts) for name, amounts in lines.items()}
    cents["cost"] = np.sum(list(cents.values()), axis=0)

    cost_cents = int(cents["cost"].sum())
    session_lines = _session_lines(portfolio, sessions, imports, exports, tariff, cost_cents)
    waiting: dict[Open, bool] = {
        "day": record.running,
        "prices": bool(np.isnan(price).any()) and _needs_spot(portfolio, record.day),
        "imbalance-prices": market.estimated,
        "meter-readings": record.readings_missing,
    }
    totals = DayTotals(
        portfolio=portfolio.id,
        day=record.day,
        currency=portfolio.currency,
        waiting_for=tuple(cause for cause, applies in waiting.items() if applies),
        short_kwh=_tidy(np.maximum(market.imbalance_kwh, 0).sum()),
        long_kwh=_tidy(np.maximum(-market.imbalance_kwh, 0).sum()),
        unallocated_cost=to_money(cost_cents) - sum(line.cost for line in session_lines),
        **peaks,
        **{name: _tidy(kwh.sum()) for name, kwh in energy.items()},
        **{name: to_money(amounts.sum()) for name, amounts in cents.items()},
    )
    intervals = tuple(
        IntervalLine(
            start=start,
            end=start + slots.step_s,
            price=_known(price[slot]),
            imbalance_price=_known(market.imbalance_price[slot]),
            **{name: _tidy(kwh[slot]) for name, kwh in energy.items()},
            **{name: to_money(amounts[slot]) for name, amounts in cents.items()},
        )
        for slot, start in enumerate(slots.starts.tolist())
    )
    return Statement(totals=totals, intervals=intervals, sessions=session_lines)


def _needs_spot(portfolio: Portfolio, day: date) -> bool:
    return portfolio.market == "day-ahead" or portfolio.tariff_on(day).follows_spot


def _tariff_lines(
    tariff: TariffPrices, lines: Mapping[str, Floats], import_kwh: Floats, export_kwh: Floats
) -> dict[str, Floats]:
    """What the tariff adds to `lines`. VAT is on all that is bought, and not on fines or export."""
    energy, earned = import_kwh * tariff.energy / 1000, export_kwh * tariff.exported / 1000
    grid_fees, tax = import_kwh * tariff.grid_fee / 1000, import_kwh * tariff.tax / 1000
    bought = energy + grid_fees + tax + lines["penalty"] + lines["fees"] + lines["peak_charge"]
    markup = energy - earned - lines["day_ahead_cost"] - lines["imbalance_cost"]
    return {
        "markup": np.round(markup, 9),
        "grid_fees": grid_fees,
        "tax": tax,
        "vat": bought * tariff.vat,
    }


def _peak_charge(
    portfolio: Portfolio, record: DayRecord, sessions: Sequence[MeteredSession]
) -> tuple[Floats, dict[str, dict[str, float]]]:
    """Each interval pays for what it adds to an area's peak of the month.

    What the base load adds to its own peak is taken off, since it would be paid with no chargers.
    """
    slots, rate = record.slots, portfolio.peak_tariff(record.day).peak_per_kw_month
    charge = np.zeros(slots.count)
    peaks: dict[str, dict[str, float]] = {"peak_kw": {}, "peak_at": {}, "base_peak_kw": {}}
    if not rate or not slots.count:
        return charge, peaks

    def rise_kw(so_far_kw: float, kw: Floats) -> Floats:
        return np.diff(np.maximum.accumulate(np.r_[so_far_kw, kw]))

    loads_kw = dict(record.base_load_kw)
    for area, kw in record.base_load_kw.items():
        charge -= rate * rise_kw(record.month_base_peak_kw.get(area, 0.0), kw)
        peaks["base_peak_kw"][area] = _tidy(kw.max(initial=0))
    for metered in sessions:
        kw = (metered.import_kwh - metered.export_kwh) / slots.hours
        loads_kw[metered.area] = loads_kw.get(metered.area, 0.0) + kw
    for area, kw in loads_kw.items():
        charge += rate * rise_kw(record.month_peak_kw.get(area, 0.0), kw)
        peaks["peak_kw"][area] = _tidy(kw.max(initial=0))
        peaks["peak_at"][area] = float(slots.starts[kw.round(6).argmax()])
    return charge, peaks


def _operator_money(record: DayRecord) -> tuple[Floats, Floats]:
    fines, payments = np.zeros((2, record.slots.count))
    for limit in record.limits:
        over_kw = limit.load_kw - limit.limit_kw
        fines += np.fmax(over_kw, 0) * record.slots.hours * limit.fine_per_mwh / 1000
        payments += (over_kw <= _KEPT_WITHIN_KW) * record.slots.hours * limit.payment_per_hour
    return fines, payments


def _session_lines(
    portfolio: Portfolio,
    sessions: Sequence[MeteredSession],
    imports: Floats,
    exports: Floats,
    tariff: TariffPrices,
    cost_cents: int,
) -> tuple[SessionLine, ...]:
    import_kwh, export_kwh = imports.sum(axis=1), exports.sum(axis=1)
    energy_cents = apportion((imports @ tariff.imported - exports @ tariff.exported) / 1000)
    shared_cents = _share(cost_cents - int(energy_cents.sum()), import_kwh, export_kwh)
    lines = []
    for row, metered in enumerate(sessions):
        cost = energy_cents[row] + shared_cents[row]
        credit = to_cents(export_kwh[row] * portfolio.charges.v2g_credit_per_mwh / 1000)
        charge = cost
        if metered.quoted_per_mwh is not None:
            charge = to_cents((import_kwh[row] - export_kwh[row]) * metered.quoted_per_mwh / 1000)
        lines.append(
            SessionLine(
                session=metered.session,
                area=metered.area,
                user=metered.user,
                import_kwh=_tidy(import_kwh[row]),
                export_kwh=_tidy(export_kwh[row]),
                energy_cost=to_money(energy_cents[row]),
                shared_cost=to_money(shared_cents[row]),
                cost=to_money(cost),
                quoted_per_mwh=metered.quoted_per_mwh,
                v2g_credit=to_money(credit),
                billed=to_money(charge - credit),
                meter_resets=metered.meter_resets,
                held_readings=metered.held_readings,
            )
        )
    return tuple(lines)


def _share(cents: int, import_kwh: Floats, export_kwh: Floats) -> Ints:
    weights = import_kwh if import_kwh.any() else export_kwh
    if not weights.any():
        return np.zeros(len(weights), np.int64)
    return apportion(weights / weights.sum() * cents / 100, cents)


def _tidy(value: float) -> float:
    return round(float(value), 6) + 0.0


def _known(price: float) -> float | None:
    return None if math.isnan(price) else _tidy(price)
