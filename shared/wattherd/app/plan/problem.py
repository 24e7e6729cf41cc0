"""From settings, a grid tree and what is known of the coming hours to a planning problem."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from wattherd.app.area.snapshot import PlanningInputs
from wattherd.app.plan.batteries import car_batteries
from wattherd.domain import base_load
from wattherd.domain.arrays import Bools, Floats, Ints, Texts
from wattherd.domain.grid import Area, profile_at
from wattherd.domain.grid_events import surcharges
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.settings.planning import PlanningSettings
from wattherd.domain.tariffs import Hours, Tariff, within
from wattherd.domain.time import DAY, QUARTER_HOUR, Slots, local_day, to_wall
from wattherd.planning import Baseline, Batteries, Cars, Grid, PeakCharge, Problem, Restraint
from wattherd.planning.contracts import contract_restraint
from wattherd.planning.problem import operator_limit_kw
from wattherd.settlement.billing.months import days_of
from wattherd.trading.imbalance import spread_prices


@dataclass(frozen=True, eq=False)
class CarTerms:
    """What is known of each car beyond its need. An unknown number is NaN."""

    battery_kwh: Floats
    soc: Floats
    reserve_soc: Floats
    discharge_kw: Floats
    """0 unless the driver has opted in and the charger is able."""
    strike_per_mwh: Floats
    last_trip_kwh: Floats
    contract: Texts
    follows: Ints
    full: Bools
    """The car takes no more, whatever its state of charge."""


class _Timeline:
    """Profiles and tariffs change by the quarter-hour, so longer slots are read in parts."""

    def __init__(self, slots: Slots, timezone: str, now: float | None) -> None:
        self.slots, self.timezone = slots, timezone
        self.is_live = now is not None
        self.now = slots.start if now is None else now
        parts = max(1, slots.step_s // QUARTER_HOUR)
        self.fine = Slots(slots.start, slots.step_s // parts, slots.count * parts)
        self.instants = self.fine.starts

    def mean(self, fine: Floats) -> Floats:
        return fine if self.fine == self.slots else np.asarray(self._parts(fine).mean(axis=-1))

    def least(self, fine: Floats) -> Floats:
        return fine if self.fine == self.slots else np.asarray(self._parts(fine).min(axis=-1))

    def _parts(self, fine: Floats) -> Floats:
        return fine.reshape(*fine.shape[:-1], self.slots.count, -1)

    def profile(self, profile: float | tuple[float, ...]) -> Floats:
        return profile_at(profile, self.instants, self.timezone)


def area_problem(
    settings: Settings,
    area: Area,
    slots: Slots,
    cars: Cars,
    car_terms: CarTerms | None,
    inputs: PlanningInputs,
    now: float | None = None,
) -> tuple[Problem, list[str]]:
    """The problem, and notes on what it leaves out. Nodes are numbered in the area's order."""
    planning = settings.planning
    time = _Timeline(slots, settings.timezone, now)
    grid, baselines = _grid(planning, area, time, inputs)
    spot = inputs.prices.mean_on(time.fine)
    portfolio = settings.portfolio_of(area)
    tariff = portfolio.prices_on(time.fine, time.timezone, spot)
    price, export = time.mean(tariff.imported), time.mean(tariff.exported)
    if inputs.position_kw is not None:
        with_vat = 1 + time.mean(tariff.vat)
        baselines.append(_position(portfolio, slots, time.mean(spot), with_vat, inputs))
    for node, added in surcharges(inputs.node_prices, time.fine, tariff.energy).items():
        if node in area.nodes:
            slope = time.mean(added * (1 + tariff.vat))
            baselines.append(Baseline("event", 0.0, slope, -slope, list(area.nodes).index(node)))

    notes: list[str] = []
    batteries = restraint = None
    if car_terms is not None:
        batteries = _batteries(planning, cars, car_terms, price, notes)
        in_force = portfolio.tariff_on(local_day(time.now, time.timezone))
        restraint = _restraint(planning, in_force, cars, car_terms, time, notes)
    discharges = planning.objective == "v2g" or (
        batteries is not None and batteries.max_discharge_kw.any()
    )
    if (export < price).any():
        sites = np.flatnonzero(grid.parent == 0).tolist() if planning.metered_at == "site" else []
        exports = (np.min(grid.other_kw, axis=1) < 0) | discharges
        baselines += [Baseline.export(price, export, n) for n in sites or [0] if exports[n]]

    aim = planning.objective
    problem = Problem(
        slots,
        cars,
        price,
        grid,
        tuple(baselines),
        _peak_charges(planning, portfolio, area, time, inputs),
        "cost" if aim == "v2g" or aim == "opportunity" else aim,
        batteries,
        restraint,
        now=now,
    )
    return problem, notes


def _other_loads(area: Area, time: _Timeline, inputs: PlanningInputs) -> tuple[Floats, ...]:
    """By node, with those below: expected kW; the kW and the amps that take headroom; and how
    many of those kW are kept for connectors that cannot be steered.
    """
    forecasts = {id: series.mean_on(time.fine) for id, series in inputs.base_load_kw.items()}
    expected_kw = _by_node(base_load.base_load_kw(area, time.instants, forecasts))
    worst_kw = _by_node(base_load.base_load_kw(area, time.instants)) if forecasts else expected_kw
    worst_a = _by_node(base_load.base_load_a(area, time.instants))
    # Only a node that lends lets chargers use what a forecast leaves below its declared worst case.
    declared = np.ones(worst_kw.shape, bool)
    for k, node in enumerate(area.nodes.values()):
        if node.lends and node.id in forecasts:
            declared[k] = np.isnan(forecasts[node.id])
    unsteered_kw, unsteered_a = _unsteered(area, time, inputs)
    return (
        expected_kw,
        np.maximum(worst_kw * declared, expected_kw) + unsteered_kw,
        np.maximum(worst_a * declared, expected_kw / area.kw_per_amp) + unsteered_a,
        unsteered_kw,
    )


def _unsteered(area: Area, time: _Timeline, inputs: PlanningInputs) -> tuple[Floats, Floats]:
    """By node, with those below: the kW, and the amps on the phase that carries most."""
    if not inputs.unsteered_kw:
        return np.zeros((len(area.nodes), 1)), np.zeros((len(area.nodes), 1))
    own = {id: np.zeros((4, len(time.instants))) for id in area.nodes}
    for kept in inputs.unsteered_kw:
        kw = kept.kw * (time.instants < kept.until)
        own[kept.charger.node] += np.outer([1.0, *kept.charger.amps_per_kw()], kw)
    load = _by_node(area.summed_up(lambda node: own[node.id]))
    return load[:, 0], load[:, 1:].max(axis=1)


def _by_node(figures: Mapping[str, Floats]) -> Floats:
    return np.array(list(figures.values()))


def counted_base_kw(area: Area, slots: Slots, inputs: PlanningInputs) -> Floats:
    """By slot, the other load that counts against a limit on the whole area."""
    time = _Timeline(slots, area.timezone, None)
    return -time.least(-_other_loads(area, time, inputs)[1][0])


def _grid(
    planning: PlanningSettings, area: Area, time: _Timeline, inputs: PlanningInputs
) -> tuple[Grid, list[Baseline]]:
    nodes = list(area.nodes.values())
    number = {node.id: k for k, node in enumerate(nodes)}
    expected_kw, worst_kw, worst_a, unsteered_kw = _other_loads(area, time, inputs)
    solar_kw = _by_node(base_load.solar_kw(area, time.instants))

    limits = np.array([(n.limit_kw, n.limit_a, n.export_limit_kw) for n in nodes], float)
    limit_kw, limit_a, export_kw = np.where(np.isnan(limits), np.inf, limits).T[:, :, None]
    room_kw = limit_kw - worst_kw
    for limit in inputs.limits:
        if limit.node in number and limit.end > time.now:
            k = number[limit.node]
            during = (time.instants < limit.end) & (time.instants + time.fine.step_s > limit.start)
            left_kw = limit.limit_kw - (worst_kw if limit.whole_load else unsteered_kw)[k]
            room_kw[k, during] = np.minimum(room_kw[k], left_kw)[during]

    soft = [
        Baseline.soft_limit(
            time.mean(time.profile(node.soft_limit_kw)), node.soft_penalty_per_mwh, k
        )
        for k, node in enumerate(nodes)
        if node.soft_limit_kw is not None
    ]
    if (rule := planning.operator_limit) is not None:
        day = time.now + np.arange(0.0, DAY, QUARTER_HOUR)
        base_kw = np.r_[expected_kw[0], base_load.base_load_kw(area, day)[area.id]]
        level_kw = operator_limit_kw(base_kw, rule.factor)
        # With no base load there is nothing to derive a limit from.
        if level_kw > 0 and rule.hard:
            room_kw[0] = np.minimum(room_kw[0], level_kw - worst_kw[0])
        elif level_kw > 0:
            soft.append(Baseline.soft_limit(level_kw, area.root.soft_penalty_per_mwh))
    # The dispatcher counts on no load to take up discharge, so a plan for it must not either.
    back_kw = np.minimum(limit_kw, export_kw) if time.is_live else limit_kw
    grid = Grid(
        np.array([-1 if node.parent is None else number[node.parent] for node in nodes]),
        room_kw=time.least(room_kw),
        room_a=time.least(limit_a - worst_a),
        discharge_room_kw=time.least(back_kw - solar_kw),
        export_room_kw=time.least(export_kw + expected_kw - solar_kw),
        other_kw=time.mean(expected_kw - solar_kw),
        names=tuple(number),
    )
    return grid, soft


def _position(
    portfolio: Portfolio, slots: Slots, spot: Floats, with_vat: Floats, inputs: PlanningInputs
) -> Baseline:
    def given_or(given: Series | None, otherwise: Floats) -> Floats:
        known = otherwise if given is None else given.mean_on(slots)
        return np.where(np.isnan(known), otherwise, known)

    short, long = spread_prices(spot, portfolio.imbalance)
    fee = portfolio.charges.imbalance_fee_per_mwh
    return Baseline.position(
        given_or(inputs.position_kw, np.full(slots.count, np.nan)),
        with_vat * spot,
        with_vat * (given_or(inputs.short_price, short) + fee),
        with_vat * (given_or(inputs.long_price, long) - fee),
    )


def _peak_charges(
    planning: PlanningSettings,
    portfolio: Portfolio,
    area: Area,
    time: _Timeline,
    inputs: PlanningInputs,
) -> tuple[PeakCharge, ...]:
    """One for each calendar month of the slots. Only the first has a peak so far."""
    if not any(tariff.peak_per_kw_month for tariff in portfolio.tariffs):
        return ()
    starts = time.slots.starts
    day = to_wall(starts, time.timezone).astype("datetime64[s]").astype("M8[D]")
    if inputs.billed_days:
        first, last = np.array(inputs.billed_days, "M8[D]")
        day, billed = np.clip(day, first, last), np.arange(first, last + 1).astype("M8[M]")
    month, charges = day.astype("M8[M]"), []
    so_far_kw = inputs.peaks_so_far_kw or {area.id: inputs.peak_so_far_kw}
    for each in np.unique(month):
        tariff = portfolio.peak_tariff(each.item())
        per_kw = tariff.peak_per_kw_month * (1 + tariff.vat)
        if inputs.billed_days:
            per_kw *= (billed == each).sum() / len(days_of(each.item()))
        charges += [
            PeakCharge(
                per_kw,
                max(planning.peak.expected_kw, kw if each == month[0] else 0.0),
                list(area.nodes).index(node),
                month == each,
                tariff.peak_on == "whole-load",
            )
            for node, kw in so_far_kw.items()
            if per_kw
        ]
    return tuple(charges)


def _batteries(
    planning: PlanningSettings,
    cars: Cars,
    car_terms: CarTerms,
    price: Floats,
    notes: list[str],
) -> Batteries | None:
    v2g, strike = planning.v2g, car_terms.strike_per_mwh
    if planning.objective == "opportunity":
        usual = planning.strike_per_mwh
        strike = np.where(np.isnan(strike), np.nanmean(price) if usual is None else usual, strike)
    unknown = np.isnan(car_terms.soc * car_terms.battery_kwh)
    discharges = (car_terms.discharge_kw > 0) & v2g.enabled
    for name, asked in (("V2G", discharges), ("a strike price", ~np.isnan(strike))):
        _note(notes, cars, unknown & asked, f"{name} needs the battery's size and state of charge")
    return car_batteries(
        v2g,
        cars.energy_kwh,
        car_terms.discharge_kw,
        car_terms.battery_kwh,
        car_terms.soc,
        car_terms.reserve_soc,
        strike_per_mwh=strike,
        follows=car_terms.follows,
        full=car_terms.full,
    )


def _restraint(
    planning: PlanningSettings,
    tariff: Tariff,
    cars: Cars,
    car_terms: CarTerms,
    time: _Timeline,
    notes: list[str],
) -> Restraint | None:
    terms = planning.contracts
    contract = np.where(car_terms.contract == "", terms.default or "", car_terms.contract)
    if (contract == "").all():
        return None
    peak = None if terms.peak_hours else tariff.peak_at(time.instants, time.timezone)
    if peak is None:
        hours = terms.peak_hours or (Hours(from_hour=17, to_hour=21),)
        peak = within(hours, time.instants, time.timezone)
    restraint, unknown = contract_restraint(
        contract,
        time.mean(peak.astype(float)) > 0,
        car_terms.battery_kwh,
        car_terms.soc * car_terms.battery_kwh,
        car_terms.last_trip_kwh,
        cpl_power_share=terms.cpl_power_share,
        msl_soc=terms.msl_soc,
        charge_efficiency=planning.v2g.charge_efficiency,
    )
    _note(
        notes,
        cars,
        unknown & (contract == "msl"),
        "MSL needs the battery's size and state of charge",
    )
    _note(
        notes,
        cars,
        unknown & (contract == "psc"),
        "PSC needs the battery's size and the last trip's energy",
    )
    return restraint


def _note(notes: list[str], cars: Cars, affected: Bools, cause: str) -> None:
    """Cars without an id are expected ones, of which nothing more can be known yet."""
    if cars.id is not None and len(ids := cars.id[affected & (cars.id != "")]):
        more = f" and {len(ids) - 1} more" if len(ids) > 1 else ""
        notes.append(f"{cause}, so it is not applied to session {str(ids[0])!r}{more}")
