"""A fleet's nights under one objective, programme and tariff."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from wattherd.app.plan.hindsight import stay_before
from wattherd.domain.arrays import Floats
from wattherd.domain.errors import InputError
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.tariffs import Tariff, TariffKind
from wattherd.domain.time import HOUR, Slots, local_day, local_instant
from wattherd.planning import Batteries, Cars, Grid, Plan, Problem, TimeLimitError, plan
from wattherd.planning.contracts import contract_restraint
from wattherd.planning.flex_battery import with_assumed_batteries
from wattherd.planning.problem import Objective
from wattherd.studies.own import wall_days
from wattherd.studies.parameters import Guzman
from wattherd.studies.result import Row, ratio

OBJECTIVES: dict[int, tuple[str, Objective]] = {
    1: ("on arrival", "arrival"),
    2: ("cost", "cost"),
    3: ("cost, comfort", "comfort"),
    4: ("cost, car peak", "car-peak"),
    5: ("cost, total peak", "total-peak"),
    6: ("V2G", "cost"),
    7: ("opportunity", "cost"),
}
PROGRAMMES: tuple[tuple[str, TariffKind], ...] = (
    ("ToU", "bi-hourly"),
    ("ToU", "tri-hourly"),
    ("RTP", "real-time"),
    ("CPL", "bi-hourly"),
    ("CPL", "tri-hourly"),
    ("MSL", "bi-hourly"),
    ("MSL", "tri-hourly"),
    ("PSC", "bi-hourly"),
    ("PSC", "tri-hourly"),
)
_MODELS = ((0.25, 13.0, 3.7), (0.35, 40.0, 7.2), (0.4, 60.0, 7.2))
"""The synthetic fleet's plug-in hybrids, small cars and large cars: share, kWh and kW."""
_MEAN_TRIP_KWH = 20.0
MOST_APART = 300
"""For more stays than this, the planner rounds the directions and uses no binaries."""
_TIME_LIMIT_S = 120


class GuzmanCase(NamedTuple):
    objective: int
    programme: str
    tariff: TariffKind
    target_soc: float
    ahead: bool = False
    """A stay may charge for the trips after the next."""


NON_PARTICIPANT = GuzmanCase(1, "none", "single", 1.0)


@dataclass(frozen=True, eq=False)
class GuzmanFleet:
    sessions: Sessions
    """With every power, battery and state of charge known."""
    last_trip_kwh: Floats


def commuters(given: Guzman, first_day: date, timezone: str, target_soc: float) -> GuzmanFleet:
    """Synthetic: home from 18–20 h to 6–8 h. Each target meets the same cars and trips."""
    rng, shape = np.random.default_rng(given.seed), (given.days, given.cars)
    shares, sizes, powers = np.array(_MODELS).T
    kind = rng.choice(len(shares), given.cars, p=shares)
    size_kwh, max_kw = sizes[kind], np.minimum(powers[kind], given.station_kw)
    days = (first_day + timedelta(days=day) for day in range(given.days + 1))
    midnight = np.array([local_instant(day, timezone) for day in days])[:, None]
    arrival = midnight[:-1] + HOUR * rng.integers(18, 21, shape)
    departure = midnight[1:] + HOUR * rng.integers(6, 9, shape)
    trip_kwh = np.minimum(rng.gamma(4, _MEAN_TRIP_KWH / 4, shape), 0.75 * size_kwh)

    stored_kwh, left_with_kwh = np.empty(shape), size_kwh
    for day in range(given.days):
        stored_kwh[day] = left_with_kwh - trip_kwh[day]
        left_with_kwh = np.maximum(stored_kwh[day], target_soc * size_kwh)
    need_kwh = np.maximum(target_soc * size_kwh - stored_kwh, 0.0) / given.efficiency
    sessions = Sessions.of(
        arrival.ravel(),
        departure.ravel(),
        need_kwh.ravel(),
        max_kw=np.tile(max_kw, given.days),
        user=np.tile(np.arange(given.cars), given.days).astype(str),
        battery_kwh=np.tile(size_kwh, given.days),
        arrival_soc=(stored_kwh / size_kwh).ravel(),
    )
    return GuzmanFleet(sessions, trip_kwh.ravel())


def observed(given: Guzman, sessions: Sessions, target_soc: float) -> GuzmanFleet:
    """Real drivers use the same energy at any target, so a lower one only lowers the level."""
    gained_kwh = sessions.energy_kwh * given.efficiency
    size_kwh, stored_kwh, _ = with_assumed_batteries(
        sessions.battery_kwh, sessions.arrival_soc, gained_kwh, given.battery_kwh, 1.0
    )
    stored_kwh = np.minimum(stored_kwh, np.maximum(target_soc * size_kwh - gained_kwh, 0.0))
    known = replace(sessions, battery_kwh=size_kwh, arrival_soc=stored_kwh / size_kwh)
    return GuzmanFleet(known.with_power(given.station_kw), gained_kwh)


@dataclass(frozen=True, eq=False)
class Experiment:
    given: Guzman
    fleets: dict[float, GuzmanFleet]
    """By target."""
    spot: Series
    timezone: str

    @property
    def slots(self) -> Slots:
        sessions = self.fleets[1.0].sessions
        return Slots.covering(sessions.arrival.min(), sessions.departure.max(), HOUR)

    def __call__(self, case: GuzmanCase) -> tuple[Row, Floats]:
        """The case's figures, and its load."""
        problem = self.problem(case)
        plans, price = self._plans(case, problem), problem.by_slot(problem.price_per_mwh)
        bought_kwh = np.sum([np.maximum(each.kw, 0.0).sum(axis=0) for each in plans], axis=0)
        load_kw = np.sum([each.total_kw for each in plans], axis=0)
        dear_share = ratio(bought_kwh[price > price.min()].sum(), bought_kwh.sum())
        delivered_kwh = sum(each.delivered_kwh.sum() for each in plans)
        shortfall_kwh = sum(each.shortfall_kwh.sum() for each in plans)
        beyond_kwh = delivered_kwh + shortfall_kwh - problem.cars.energy_kwh.sum()
        figures = {
            "cost": sum(each.cost for each in plans),
            "shortfall_kwh": shortfall_kwh,
            "energy_kwh": delivered_kwh,
            "discharged_kwh": sum(each.discharged_kwh.sum() for each in plans),
            "left_over_kwh": round(beyond_kwh, 6),
            "peak_kw": load_kw.max(),
            "outside_off_peak_percent": 100 * dear_share if "hourly" in case.tariff else None,
        }
        return figures, load_kw

    def _plans(self, case: GuzmanCase, problem: Problem) -> list[Plan]:
        """The dearest rate rewards cycling, which takes binaries. Those of many like cars stall a
        solver, so a small fleet whose cars share nothing is planned stay by stay."""
        given, stays = self.given, len(problem.cars)
        cycles = given.pay_highest and case.objective == 6
        apart = cycles and given.limit_kw is None and not given.no_export and stays <= MOST_APART
        parts = [problem.take(np.array([row])) for row in range(stays)] if apart else [problem]
        try:
            return [plan(part, time_limit_s=_TIME_LIMIT_S) for part in parts]
        except TimeLimitError:
            remedy = "leave out --pay-highest or the limits" if cycles else "use fewer cars or days"
            raise InputError(
                f"objective {case.objective} on {case.programme}, {case.tariff} found no plan in "
                f"{_TIME_LIMIT_S} s; {remedy}"
            ) from None

    def strike_prices(self, tariff: Tariff) -> Floats:
        """By slot: the mean price of its whole day, as far as that is known."""
        slots, zone = self.slots, self.timezone
        first = local_instant(local_day(slots.start, zone), zone)
        last = local_instant(local_day(slots.end, zone) + timedelta(days=1), zone)
        hours = Slots.covering(first, last, HOUR)
        price = tariff.price_at(hours.starts, zone, self.spot.mean_on(hours))
        days, wanted = wall_days(hours.starts, zone), wall_days(slots.starts, zone).tolist()
        means = {day: np.nanmean(price[days == day]) for day in set(wanted)}
        return np.array([means[day] for day in wanted])

    def problem(self, case: GuzmanCase) -> Problem:
        given, fleet, slots = self.given, self.fleets[case.target_soc], self.slots
        factor = 1 / given.spot_share if case.tariff == "real-time" else None
        stays, tariff = fleet.sessions, Tariff(kind=case.tariff, spot_factor=factor)
        price = tariff.price_at(slots.starts, self.timezone, self.spot.mean_on(slots))
        stored_kwh = stays.arrival_soc * stays.battery_kwh
        restraint = batteries = extra = None
        if case.programme in ("CPL", "MSL", "PSC"):
            peak = tariff.peak_at(slots.starts, self.timezone)
            assert peak is not None
            restraint, _ = contract_restraint(
                np.full(len(stays), case.programme.lower(), object),
                peak,
                stays.battery_kwh,
                stored_kwh,
                fleet.last_trip_kwh,
                cpl_power_share=given.cpl_power_share,
                msl_soc=given.msl_soc,
                charge_efficiency=given.efficiency,
            )
        if case.objective == 7:
            # The strike differs by day, so it comes off the price, and spare energy is worth 0.
            extra = np.broadcast_to(-self.strike_prices(tariff), (len(stays), slots.count))
        if case.objective >= 6 or case.ahead:
            batteries = Batteries.of(
                stays.battery_kwh,
                stored_kwh,
                reserve_kwh=given.reserve_soc * stays.battery_kwh,
                max_discharge_kw=stays.max_kw * (case.objective == 6),
                charge_efficiency=given.efficiency,
                discharge_efficiency=given.efficiency,
                wear_per_mwh=given.wear_per_mwh,
                strike_per_mwh=0.0 if case.objective == 7 else np.nan,
                follows=stay_before(stays) if case.ahead else -1,
            )
        grid = Grid.single(None if case == NON_PARTICIPANT else given.limit_kw)
        reward = price.max() - price + given.wear_per_mwh if given.pay_highest else 0.0
        return Problem(
            slots,
            Cars.of(stays.arrival, stays.departure, stays.energy_kwh, stays.max_kw),
            price,
            replace(grid, export_room_kw=0.0) if given.no_export else grid,
            objective=OBJECTIVES[case.objective][1],
            batteries=batteries,
            restraint=restraint,
            extra_per_mwh=extra,
            discharge_reward_per_mwh=reward,
        )
