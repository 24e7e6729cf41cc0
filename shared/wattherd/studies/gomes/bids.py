"""The paper's case, put to the bidder. Steps are hours, so MW equal MWh."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.errors import InputError
from wattherd.domain.settings.market import ImbalanceSettings
from wattherd.planning import SolverError
from wattherd.studies.gomes.scenarios import Day
from wattherd.studies.parameters import Gomes
from wattherd.trading.imbalance import spread_prices
from wattherd.trading.one_battery import Battery, OneBattery, solve_for_batteries
from wattherd.trading.programme import BidProgramme

_ANY_PRICE = np.zeros(1)
"""A curve with one knot buys the same at any price."""


@dataclass(frozen=True, eq=False)
class Schedule:
    bid_mw: Floats
    """Purchases are positive, and sales negative."""
    profit: Floats
    """By day (2)."""
    net_mw: Floats
    soc: Floats
    degradation: Floats
    """These three are by day and hour."""


def battery_of(given: Gomes, cars: int, car_kw: float, initial_soc: float) -> Battery:
    return Battery(
        capacity_kwh=cars * given.battery_kwh,
        max_kw=cars * car_kw,
        min_soc=given.min_soc,
        max_soc=given.max_soc,
        initial_soc=initial_soc,
        final_soc=given.min_soc if given.end_anywhere else initial_soc,
        min_kw=given.least_kw,
        efficiency=given.efficiency,
        wear_per_mwh=abs(given.life_slope) / 100 * given.battery_cost_per_kwh * 1000,
    )


@dataclass(frozen=True)
class Aggregator:
    """Each method gives None if the battery cannot supply the driving."""

    given: Gomes
    battery: Battery

    def foresee(self, day: Day) -> Schedule | None:
        """As printed: a bid of its own for a day that is known."""
        return self.bid([day], np.ones(1), firm=True)

    def bid(self, days: Sequence[Day], weights: Floats, *, firm: bool = False) -> Schedule | None:
        """One bid for all days. Unless it is `firm`, a day may depart from it as imbalance."""
        return self._schedule(days, weights, np.empty(0), firm)

    def follow(self, day: Day, bid_mw: Floats) -> Schedule | None:
        """What a bid that was made beforehand earns on this day."""
        if (held := self._schedule([day], np.ones(1), 1000 * bid_mw, firm=False)) is None:
            return None
        return replace(held, bid_mw=bid_mw, profit=held.profit - day.price @ bid_mw)

    def _schedule(
        self, days: Sequence[Day], weights: Floats, held_kwh: Floats, firm: bool
    ) -> Schedule | None:
        given, hours = self.given, len(days[0].price)
        rule, rebate = ImbalanceSettings(spread=given.imbalance_spread), 1 - given.purchase_share
        fleets = [
            OneBattery(self.battery, day.available, 1000 * day.driving_mwh, rebate * day.price)
            for day in days
        ]
        price, knots = np.array([day.price for day in days]), [_ANY_PRICE] * (hours - len(held_kwh))
        short, long = spread_prices(price, rule)
        programme = BidProgramme(weights, price, short, long, np.arange(hours), held_kwh, knots)
        try:
            found = solve_for_batteries(programme, fleets, firm=firm)
        except SolverError as error:
            raise InputError(f"no bid was found ({error}); use fewer --scenarios") from None
        if found is None:
            return None
        paid = given.driving_tariff_per_mwh * np.array([day.driving_mwh.sum() for day in days])
        loads = list(zip(fleets, found.load_kwh, strict=True))
        return Schedule(
            _mw(np.ravel(found.bid_kwh)),
            paid - found.cost,
            _mw(found.load_kwh),
            np.array([fleet.soc(kwh) for fleet, kwh in loads]),
            np.array([fleet.degradation(kwh) for fleet, kwh in loads]),
        )


def _mw(kwh: Floats) -> Floats:
    """Without the solver's noise, and without −0."""
    return (kwh / 1000).round(9) + 0.0
