"""Profit with foresight, as printed, beside that of one bid, in and out of sample."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.errors import InputError
from wattherd.forecasting.scenarios import draw_kde, quantiles_of
from wattherd.simulation import synthetic
from wattherd.studies.gomes.model import Battery, Day, Schedule, solve
from wattherd.studies.gomes.scenarios import Driving, reduce
from wattherd.studies.own import Own, by_day_and_hour
from wattherd.studies.parameters import Gomes
from wattherd.studies.result import Row, Source, Study, Table, beside, by_row
from wattherd.studies.workers import Workers

CITATION = (
    "I. Gomes, R. Melicio and V. Mendes, “Electric Vehicles Aggregation in Market Environment: A "
    "Stochastic Grid-to-Vehicle and Vehicle-to-Grid Management”, DoCEIS 2019, "
    "DOI 10.1007/978-3-030-17771-3_30"
)
PRINTED_PROFIT = 338.0
CARS, CAR_KW = 1000, 10.0
_FIRST_SYNTHETIC_DAY = date(2026, 1, 1)
_HOURS = np.arange(24)
CAVEATS = (
    "The paper's €338 and its two figures cannot be reproduced: its prices, driving, driving "
    "tariff, purchase price, efficiencies and least powers are not given. The driving tariff alone "
    "can move the profit to any value, so matching €338 would prove nothing.",
    "The printed model gives each scenario a schedule of its own, which is perfect foresight. A "
    "market takes one bid. Settling what differs from it as imbalance is our extension.",
    "On a held-out day the bid is fixed, and the battery is then run knowing that day's prices "
    "and driving.",
)


@dataclass(frozen=True, eq=False)
class _Scorer:
    battery: Battery
    spread: float
    bid_mw: Floats

    def __call__(self, day: Day) -> tuple[Schedule | None, Schedule | None]:
        """With foresight, and with the bid."""
        battery = self.battery
        return solve(battery, [day]), solve(battery, [day], spread=self.spread, bid_mw=self.bid_mw)


def run(given: Gomes, own: Own, workers: Workers) -> Study:
    rng = np.random.default_rng(given.seed)
    dates, prices, price_source = _prices(given, own)
    driving, battery, driving_source = _fleet(given, own, rng)
    tested = min(given.test_days, len(prices) // 3, len(driving.mwh) // 3)
    if not tested:
        raise InputError("this study needs at least three days of prices and of sessions")
    learn, test = slice(-tested - given.history_days, -tested), slice(-tested, None)

    draws = draw_kde(prices[learn], np.ones(len(prices[learn])), given.draws, rng)
    days, weights = reduce(draws, driving.take(learn).drawn(given.draws, rng), given.scenarios, rng)
    weights = np.full(len(days), 1 / len(days)) if given.equal_weights else weights
    foresight = [_feasible(battery, day, number) for number, day in enumerate(days, 1)]
    shared = solve(battery, days, weights, spread=given.imbalance_spread)
    assert shared is not None  # Imbalance makes up for any bid.
    strict = solve(battery, days, weights)

    real = zip(prices[test], driving.mwh[test], driving.available[test], strict=True)
    scorer = _Scorer(battery, given.imbalance_spread, shared.bid_mw)
    scores = workers.map(scorer, [Day(*day) for day in real])
    held_out = [
        {"day": str(day), "foresight": best.profit[0], "one_bid": bid.profit[0]}
        for day, (best, bid) in zip(dates[test], scores, strict=True)
        if best and bid
    ]
    left_out = f"{tested - len(held_out)} days on which the driving is infeasible are left out."
    held = Table.of_plot("held_out", "Profit on each held-out day", held_out)

    best_profit = np.array([schedule.profit[0] for schedule in foresight])
    expected = {
        "Perfect foresight, as printed": weights @ best_profit,
        "One bid, followed exactly": weights @ strict.profit if strict else None,
        "One bid, with imbalance": weights @ shared.profit,
        "Held out: perfect foresight": held["foresight"].mean() if held_out else None,
        "Held out: the one bid": held["one_bid"].mean() if held_out else None,
    }
    scenarios = by_row(
        scenario=np.arange(1, len(days) + 1),
        probability=weights,
        mean_price=[day.price.mean() for day in days],
        driving_mwh=[day.driving_mwh.sum() for day in days],
        degradation=[_wear(battery, *pair) for pair in zip(days, foresight, strict=True)],
        foresight=best_profit,
        one_bid=shared.profit,
    )
    low, median, high = quantiles_of(draws, (0.05, 0.5, 0.95))
    bids = by_row(
        hour=_HOURS,
        bid_mw=shared.bid_mw,
        soc=weights @ shared.soc,
        foresight_mw=weights @ np.array([schedule.bid_mw for schedule in foresight]),
        foresight_soc=weights @ np.array([schedule.soc[0] for schedule in foresight]),
        price_p5=low,
        price_median=median,
        price_p95=high,
    )
    currency = own.currency("EUR")
    shown = [(name, profit) for name, profit in expected.items() if "exactly" not in name]
    return Study(
        "Day-ahead bids for a fleet as one battery",
        CITATION,
        currency,
        [
            (f"{name}, {currency}", f"{profit:z,.0f}")
            for name, profit in shown
            if profit is not None
        ],
        [*_sources(given, battery), price_source, driving_source],
        [*CAVEATS, *([left_out] if len(held_out) < tested else [])],
        [
            _profits(expected, len(prices[learn]), tested, compare=own.sessions is None),
            Table("scenarios", f"{given.draws:,} draws, reduced by k-means", scenarios),
            Table.of_plot("bids", "The bid and the expected state of charge", bids),
            Table.of_plot("scenario_hours", "Each scenario", _by_hour(days, foresight, shared)),
            held,
        ],
    )


def _prices(given: Gomes, own: Own) -> tuple[list[date], Floats, Source]:
    if own.prices is None:
        last = _FIRST_SYNTHETIC_DAY + timedelta(days=_days_needed(given) - 1)
        series = synthetic.prices(_FIRST_SYNTHETIC_DAY, last, "UTC", given.seed)
        source = Source("Prices", "synthetic", "Cheap nights and dear evenings.")
        return *by_day_and_hour(series, "UTC", "prices"), source
    dates, prices = by_day_and_hour(own.prices, own.timezone, "prices")
    return (
        dates,
        prices,
        Source("Prices", "yours", f"The last days up to {dates[-1]}, by the hour."),
    )


def _days_needed(given: Gomes) -> int:
    return max(given.history_days + given.test_days, 3 * given.test_days)


def _fleet(given: Gomes, own: Own, rng: np.random.Generator) -> tuple[Driving, Battery, Source]:
    if own.sessions is None:
        cars, car_kw, soc = given.cars or CARS, CAR_KW, given.min_soc
        driving = Driving.synthetic(_days_needed(given), cars, given.km_per_kwh, rng)
        source = Source("Driving", "synthetic", "To work and back, and sometimes out at noon.")
    else:
        driving, most = Driving.observed(own.sessions, own.timezone)
        cars, soc = given.cars or most, (given.min_soc + given.max_soc) / 2
        driving = Driving(driving.mwh * cars / most, driving.available)
        car_kw = float(np.median(own.sessions.with_power().max_kw))
        source = own.sessions_source(
            "Power follows the share that is plugged in, and energy leaves with each car. As one "
            "battery, they are more flexible than they are one by one."
        )
    battery = Battery(
        capacity_mwh=cars * given.battery_kwh / 1000,
        max_mw=cars * (given.car_kw or car_kw) / 1000,
        min_mw=given.least_kw / 1000,
        min_soc=given.min_soc,
        max_soc=given.max_soc,
        initial_soc=soc if given.initial_soc is None else given.initial_soc,
        end_anywhere=given.end_anywhere,
        efficiency=given.efficiency,
        cost_per_kwh=given.battery_cost_per_kwh,
        life_slope=given.life_slope,
        driving_tariff_per_mwh=given.driving_tariff_per_mwh,
        purchase_share=given.purchase_share,
    )
    return driving, battery, source


def _sources(given: Gomes, battery: Battery) -> list[Source]:
    size = (
        f"{battery.capacity_mwh:,.4g} MWh and {battery.max_mw:,.4g} MW, from {battery.min_soc:.0%} "
        f"to {battery.max_soc:.0%}, starting at {battery.initial_soc:.0%}. "
        f"Wear is {battery.wear_per_mwh:.2f} a MWh each way."
    )
    terms = (
        f"Drivers pay {given.driving_tariff_per_mwh:g} a MWh. Purchases cost "
        f"{given.purchase_share:.0%} of the price. Efficiency is {given.efficiency:.0%} each way. "
        f"Imbalance costs {given.imbalance_spread:.0%} of the price."
    )
    printed = Battery(
        efficiency=given.efficiency,
        driving_tariff_per_mwh=given.driving_tariff_per_mwh,
        purchase_share=given.purchase_share,
    )
    return [
        Source("Battery", "printed" if battery == printed else "yours", size),
        Source("Terms", "assumed", terms),
    ]


def _feasible(battery: Battery, day: Day, number: int) -> Schedule:
    if (schedule := solve(battery, [day])) is None:
        raise InputError(
            f"scenario {number} is infeasible: the battery cannot supply its "
            f"{day.driving_mwh.sum():,.3g} MWh of driving in time. Raise --initial-soc, "
            "--battery-kwh or --car-kw, or allow --end-anywhere"
        )
    return schedule


def _wear(battery: Battery, day: Day, schedule: Schedule) -> float:
    charge_mw, discharge_mw = np.maximum(schedule.bid_mw, 0), np.maximum(-schedule.bid_mw, 0)
    return float(battery.degradation(charge_mw, discharge_mw, day.driving_mwh).sum())


def _profits(expected: dict[str, float | None], learned: int, tested: int, compare: bool) -> Table:
    rows = []
    for number, (name, profit) in enumerate(expected.items()):
        bound = list(expected.values())[3 if name.startswith("Held") else 0]
        gap = None if profit is None or bound is None else bound - profit
        theirs = {"profit": None if number else PRINTED_PROFIT} if compare else {}
        ours = {"profit": profit, "below_foresight": gap}
        rows.append({"case": name, **beside(ours, theirs, "profit")})
    note = f"Learned from {learned} days, and tested on the {tested} after them."
    if rows[1]["profit"] is None:
        note += " No one schedule can be followed exactly in every scenario."
    return Table("profit", "Expected profit a day", rows, note)


def _by_hour(days: list[Day], foresight: list[Schedule], shared: Schedule) -> Iterator[Row]:
    for number, (day, best) in enumerate(zip(days, foresight, strict=True)):
        yield from by_row(
            scenario=number + 1,
            hour=_HOURS,
            price=day.price,
            driving_mwh=day.driving_mwh,
            available=day.available,
            foresight_mw=best.bid_mw,
            foresight_soc=best.soc[0],
            one_bid_mw=shared.net_mw[number],
            one_bid_soc=shared.soc[number],
        )
