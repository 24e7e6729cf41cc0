"""Profit with foresight, as printed, beside that of one bid, in and out of sample."""

from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.errors import InputError
from wattherd.domain.time import local_day
from wattherd.forecasting.scenarios import draw_kde, quantiles_of
from wattherd.simulation import synthetic
from wattherd.studies.gomes.bids import Aggregator, Schedule, battery_of
from wattherd.studies.gomes.scenarios import Day, Driving, reduce
from wattherd.studies.own import UserData, by_day_and_hour
from wattherd.studies.parameters import Gomes
from wattherd.studies.result import Provenance, Row, Study, StudyTable, beside, by_row
from wattherd.studies.workers import Workers
from wattherd.trading.one_battery import Battery

CITATION = (
    "I. Gomes, R. Melicio and V. Mendes, “Electric Vehicles Aggregation in Market Environment: A "
    "Stochastic Grid-to-Vehicle and Vehicle-to-Grid Management”, DoCEIS 2019, "
    "DOI 10.1007/978-3-030-17771-3_30"
)
PRINTED_PROFIT = 338.0
CARS, CAR_KW = 1000, 10.0
_FIRST_SYNTHETIC_DAY = date(2026, 1, 1)
_HOURS = np.arange(24)
QUESTION = (
    "What does an aggregator earn a day, if it trades its fleet day-ahead as one battery and sells "
    "drivers their energy? Profit is sales and drivers' payments, less purchases and battery wear."
)
CAVEATS = (
    "The paper's €338 and its two figures cannot be reproduced: its prices, driving, driving "
    "tariff, purchase price, efficiencies and least powers are not given. The driving tariff alone "
    "can move the profit to any value, so matching €338 would prove nothing.",
    "The printed model gives each scenario a schedule of its own, which is perfect foresight. A "
    "market takes one bid. Ours is for the expected load, as a live bid is, and settling what "
    "differs from it as imbalance is our extension.",
    "On a held-out day the bid is fixed, and the battery is then run knowing that day's prices "
    "and driving. Imbalance costs a share of the price, so it is nearly free at prices near 0.",
)
_HEADLINES = {
    "Profit a day with foresight": "Perfect foresight, as printed",
    "With one bid": "One bid, with imbalance",
    "Held out, with foresight": "Held out: perfect foresight",
    "Held out, with that bid": "Held out: the one bid",
}


def run(given: Gomes, own: UserData, workers: Workers) -> Study:
    rng = np.random.default_rng(given.seed)
    dates, prices = _prices(given, own)
    driving, battery, driving_source = _fleet(given, own, rng)
    dates, prices, driving = _on_the_same_days(own, dates, prices, driving)
    tested = min(given.test_days, len(dates) // 3)
    if not tested:
        raise InputError("this study needs at least three days of prices and of sessions")
    learn, test = slice(-tested - given.history_days, -tested), slice(-tested, None)

    draws = draw_kde(prices[learn], np.ones(len(prices[learn])), given.draws, rng)
    days, weights = reduce(draws, driving.take(learn).drawn(given.draws, rng), given.scenarios, rng)
    weights = np.full(len(days), 1 / len(days)) if given.equal_weights else weights
    aggregator = Aggregator(given, battery)
    foresight = [_feasible(aggregator, day, number) for number, day in enumerate(days, 1)]
    shared, firm = (aggregator.bid(days, weights, firm=firm) for firm in (False, True))
    assert shared is not None  # Each day is feasible, and imbalance makes up for any bid.

    real = zip(prices[test], driving.mwh[test], driving.available[test], strict=True)
    scores = workers.map(partial(_score, aggregator, shared.bid_mw), [Day(*day) for day in real])
    held = StudyTable.of_plot(
        "held_out",
        "Profit on each held-out day",
        ({"day": str(day), **row} for day, row in zip(dates[test], scores, strict=True) if row),
    )
    best_profit = np.array([schedule.profit[0] for schedule in foresight])
    expected = {
        "Perfect foresight, as printed": weights @ best_profit,
        "One bid, followed exactly": weights @ firm.profit if firm else None,
        "One bid, with imbalance": weights @ shared.profit,
        "Held out: perfect foresight": held["foresight"].mean() if held.rows else None,
        "Held out: the one bid": held["one_bid"].mean() if held.rows else None,
    }
    scenarios = by_row(
        scenario=np.arange(1, len(days) + 1),
        probability=weights,
        mean_price=[day.price.mean() for day in days],
        driving_mwh=[day.driving_mwh.sum() for day in days],
        degradation=[schedule.degradation.sum() for schedule in foresight],
        foresight_profit=best_profit,
        one_bid_profit=shared.profit,
    )
    currency, learned = own.currency("EUR"), dates[learn]
    as_printed = given.as_printed and own.sessions is None
    left_out = f"{tested - len(held.rows)} held-out days have infeasible driving, and are left out."
    return Study(
        "Day-ahead bids for a fleet as one battery",
        CITATION,
        QUESTION,
        currency,
        [
            (label, f"{expected[case]:z,.2f} {currency}")
            for label, case in _HEADLINES.items()
            if expected[case] is not None
        ],
        [
            *_sources(given, battery, as_printed),
            _price_source(own, learned[0], dates[-1]),
            driving_source,
        ],
        [*CAVEATS, *([left_out] if len(held.rows) < tested else [])],
        [
            _profits(expected, len(learned), tested, as_printed and currency == "EUR"),
            StudyTable("scenarios", f"{given.draws:,} draws, reduced by k-means", scenarios),
            _bids(draws, weights, foresight, shared),
            StudyTable.of_plot(
                "scenario_hours", "Each scenario", _by_hour(days, foresight, shared)
            ),
            held,
        ],
    )


def _score(aggregator: Aggregator, bid_mw: Floats, day: Day) -> Row:
    best, bid = aggregator.foresee(day), aggregator.follow(day, bid_mw)
    return {"foresight": best.profit[0], "one_bid": bid.profit[0]} if best and bid else {}


def _prices(given: Gomes, own: UserData) -> tuple[list[date], Floats]:
    if own.prices is not None:
        return by_day_and_hour(own.prices, own.timezone, "prices")
    last = _FIRST_SYNTHETIC_DAY + timedelta(days=_days_needed(given) - 1)
    series = synthetic.prices(_FIRST_SYNTHETIC_DAY, last, "UTC", given.seed)
    return by_day_and_hour(series, "UTC", "prices")


def _price_source(own: UserData, first: date, last: date) -> Provenance:
    if own.prices is None:
        return Provenance("Prices", "synthetic", "Cheap nights and dear evenings.")
    return Provenance("Prices", "yours", f"From {first} to {last}, by the hour.")


def _on_the_same_days(
    own: UserData, dates: list[date], prices: Floats, driving: Driving
) -> tuple[list[date], Floats, Driving]:
    """The days that have both prices and sessions. If there are none, the last days of each."""
    if own.sessions is not None and own.prices is not None:
        first = local_day(own.sessions.arrival.min(), own.timezone)
        place = np.array([(day - first).days for day in dates])
        if len(both := np.flatnonzero((place >= 0) & (place < len(driving.mwh)))):
            return [dates[n] for n in both], prices[both], driving.take(place[both])
    last = slice(-min(len(dates), len(driving.mwh)), None)
    return dates[last], prices[last], driving.take(last)


def _days_needed(given: Gomes) -> int:
    return max(given.history_days + given.test_days, 3 * given.test_days)


def _fleet(
    given: Gomes, own: UserData, rng: np.random.Generator
) -> tuple[Driving, Battery, Provenance]:
    if own.sessions is None:
        cars, car_kw, soc = given.cars or CARS, CAR_KW, given.min_soc
        driving = Driving.synthetic(_days_needed(given), cars, given.km_per_kwh, rng)
        source = Provenance("Driving", "synthetic", "To work and back, and sometimes out at noon.")
    else:
        driving, most = Driving.observed(own.sessions, own.timezone)
        cars, soc = given.cars or most, (given.min_soc + given.max_soc) / 2
        # A session's energy was metered before the losses of charging.
        driving = Driving(driving.mwh * given.efficiency * cars / most, driving.available)
        car_kw = float(np.median(own.sessions.with_power().max_kw))
        source = own.sessions_source(
            "Power follows the share that is plugged in, and energy leaves with each car. As one "
            "battery, they are more flexible than they are one by one."
        )
    soc = soc if given.initial_soc is None else given.initial_soc
    return driving, battery_of(given, cars, given.car_kw or car_kw, soc), source


def _sources(given: Gomes, battery: Battery, as_printed: bool) -> list[Provenance]:
    size = (
        f"{battery.capacity_kwh / given.battery_kwh:,.0f} cars of {given.battery_kwh:g} kWh, with "
        f"{battery.max_kw:,.0f} kW in all, from {battery.min_soc:.0%} to {battery.max_soc:.0%}, "
        f"starting at {battery.initial_soc:.0%}. "
        f"Wear is {battery.wear_per_mwh:.2f} a MWh each way."
    )
    terms = (
        f"Drivers pay {given.driving_tariff_per_mwh:g} a MWh. Purchases cost "
        f"{given.purchase_share:.0%} of the price. Efficiency is {given.efficiency:.0%} each way. "
        f"Imbalance costs {given.imbalance_spread:.0%} of the price."
    )
    return [
        Provenance("Battery", "printed" if as_printed else "assumed", size),
        Provenance("Terms", "assumed", terms),
    ]


def _feasible(aggregator: Aggregator, day: Day, number: int) -> Schedule:
    if (schedule := aggregator.foresee(day)) is None:
        raise InputError(
            f"scenario {number} is infeasible: the battery cannot supply its "
            f"{day.driving_mwh.sum():,.3g} MWh of driving in time. Raise --initial-soc, "
            "--battery-kwh or --car-kw, lower --least-kw, or allow --end-anywhere"
        )
    return schedule


def _bids(
    draws: Floats, weights: Floats, foresight: list[Schedule], shared: Schedule
) -> StudyTable:
    low, median, high = quantiles_of(draws, (0.05, 0.5, 0.95))
    rows = by_row(
        hour=_HOURS,
        bid_mw=shared.bid_mw,
        soc=weights @ shared.soc,
        foresight_mw=weights @ np.array([schedule.bid_mw for schedule in foresight]),
        foresight_soc=weights @ np.array([schedule.soc[0] for schedule in foresight]),
        price_p5=low,
        price_median=median,
        price_p95=high,
    )
    return StudyTable.of_plot("bids", "The bid and the expected state of charge", rows)


def _profits(
    expected: dict[str, float | None], learned: int, tested: int, compare: bool
) -> StudyTable:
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
    return StudyTable("profit", "Expected profit a day", rows, note)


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
