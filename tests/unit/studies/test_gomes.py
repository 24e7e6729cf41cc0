"""Gomes's golden values: the paper's battery over four hours, solved by the bidder."""

from datetime import date

import numpy as np
import pytest

from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, Slots, local_instant
from wattherd.planning.highs import Highs
from wattherd.studies.gomes.bids import Aggregator, battery_of
from wattherd.studies.gomes.scenarios import Day, Driving, reduce
from wattherd.studies.gomes.study import run
from wattherd.studies.own import UserData
from wattherd.studies.parameters import Gomes
from wattherd.studies.workers import Workers

DRIVING, AVAILABLE = np.array([0, 0, 3.0, 0]), np.array([1, 1, 0, 1.0])
A, B = (Day(np.array(p, float), DRIVING, AVAILABLE) for p in ([20, 30, 50, 80], [30, 20, 50, 10]))
EVEN = np.array([0.5, 0.5])


def aggregator(cars=1000, initial_soc=0.2, **changes):
    given = Gomes(**{"efficiency": 1} | changes)
    return Aggregator(given, battery_of(given, cars, 10, initial_soc))


@pytest.mark.parametrize(
    ("day", "changes", "bid_mw", "profit"),
    [
        (A, {}, [10, 3, 0, -10], 625),
        (A, {"efficiency": 0.9}, [10, 5.679, 0, -10], 535.923),
        (B, {}, [0, 3, 0, 0], 120),
        # Not from the golden values: worked by hand.
        (A, {"least_kw": 4000}, [9, 4, 0, -10], 615),
        (A, {"purchase_share": 0.5}, [10, 3, 0, -10], 770),
    ],
)
def test_one_day(day, changes, bid_mw, profit):
    best = aggregator(**changes).foresee(day)
    assert best.profit[0] == pytest.approx(profit, abs=0.001)
    assert best.bid_mw == pytest.approx(bid_mw, abs=0.001)
    assert best.soc[0, -1] == pytest.approx(0.2)


def test_a_million_cars_earn_in_proportion():
    day = Day(A.price, 1000 * DRIVING, AVAILABLE)
    assert aggregator(cars=10**6).foresee(day).profit[0] == pytest.approx(625_000)


def test_the_day_ends_no_lower_than_it_began_unless_that_is_allowed():
    ends = [aggregator(initial_soc=0.5, end_anywhere=free).foresee(A) for free in (False, True)]
    assert [schedule.soc[0, -1] for schedule in ends] == pytest.approx([0.5, 0.2])


def test_one_bid_earns_less_than_foresight():
    foresight = np.mean([aggregator().foresee(day).profit[0] for day in (A, B)])
    firm = aggregator().bid([A, B], EVEN, firm=True)
    assert (foresight, firm.profit.mean()) == pytest.approx((372.5, 240), abs=0.001)
    assert (firm.bid_mw.clip(0).sum(), firm.bid_mw[-1]) == pytest.approx((13, -10))
    loose = aggregator().bid([A, B], EVEN)
    assert 240 < loose.profit.mean() < 372.5
    assert loose.bid_mw == pytest.approx(loose.net_mw.mean(axis=0))
    followed = aggregator(imbalance_spread=100).follow(A, firm.bid_mw)
    assert followed.profit[0] == pytest.approx(firm.profit[0])


@pytest.mark.parametrize(("relaxed", "profit"), [(False, 0), (True, 67.5)])
def test_only_the_binaries_forbid_buying_and_selling_at_once(monkeypatch, relaxed, profit):
    if relaxed:
        monkeypatch.setattr(Highs, "binaries", lambda solver, count: solver.columns(count, 0, 1))
    hour = Day(np.array([40.0]), np.zeros(1), np.ones(1))
    best = aggregator(purchase_share=0.5).foresee(hour)
    assert best.profit[0] == pytest.approx(profit, abs=0.001)


def test_degradation_is_refunded_on_driving():
    [wear] = aggregator().foresee(A).degradation
    assert (wear[2], wear.sum()) == pytest.approx((-9.75, 65))


def test_different_driving_needs_imbalance():
    other = Day(A.price, np.zeros(4), np.ones(4))
    heavy = Day(A.price, np.array([0, 5.0, 0, 5]), np.array([1, 0, 1, 0.0]))
    assert aggregator(max_soc=0.4).bid([other, heavy], EVEN, firm=True) is None
    assert aggregator(max_soc=0.4).bid([other, heavy], EVEN) is not None


def test_a_held_out_day_has_the_prices_and_the_sessions_of_that_day():
    start = local_instant(date(2026, 3, 1), "UTC")
    arrival = start + DAY * np.arange(3) + HOUR
    sessions = Sessions.of(arrival, arrival + 8 * HOUR, 5, max_kw=10)
    prices = Prices.on(Slots(start - DAY, DAY, 5), [900, 10, 10, 20, 900])
    given = Gomes(draws=10, scenarios=1, efficiency=1)
    [held] = run(given, UserData(sessions, prices), Workers())["held_out"].rows
    assert (held["day"], held["foresight"]) == ("2026-03-03", pytest.approx(0.005 * (60 - 20)))


def test_scenarios_keep_whole_hours_of_driving_and_the_mean_price():
    rng = np.random.default_rng(0)
    prices, history = rng.normal(50, 10, (1000, 24)), Driving.synthetic(60, 1000, 6, rng)
    days, shares = reduce(prices, history.drawn(1000, rng), 10, rng)
    assert (len(days), shares.sum()) == (10, pytest.approx(1))
    assert shares @ np.array([day.price for day in days]) == pytest.approx(prices.mean(axis=0))
    assert all((day.available == (day.driving_mwh == 0)).all() for day in days)
