"""Gomes's golden values: the paper's battery over four hours."""

import numpy as np
import pytest

from wattherd.studies.gomes.model import Battery, Day, solve
from wattherd.studies.gomes.scenarios import Driving, reduce

DRIVING, AVAILABLE = np.array([0, 0, 3.0, 0]), np.array([1, 1, 0, 1.0])
A, B = (Day(np.array(p, float), DRIVING, AVAILABLE) for p in ([20, 30, 50, 80], [30, 20, 50, 10]))


@pytest.mark.parametrize(
    ("day", "efficiency", "bid_mw", "profit"),
    [
        (A, 1, [10, 3, 0, -10], 625),
        (A, 0.9, [10, 5.679, 0, -10], 535.923),
        (B, 1, [0, 3, 0, 0], 120),
    ],
)
def test_one_day(day, efficiency, bid_mw, profit):
    best = solve(Battery(efficiency=efficiency), [day])
    assert best.profit[0] == pytest.approx(profit, abs=0.001)
    assert best.bid_mw == pytest.approx(bid_mw, abs=0.001)
    assert best.soc[0, -1] == pytest.approx(0.2)


def test_one_bid_earns_less_than_foresight():
    foresight = np.mean([solve(Battery(), [day]).profit[0] for day in (A, B)])
    shared = solve(Battery(), [A, B])
    assert (foresight, shared.profit.mean()) == pytest.approx((372.5, 240), abs=0.001)
    assert (shared.bid_mw.clip(0).sum(), shared.bid_mw[-1]) == pytest.approx((13, -10))
    assert 240 < solve(Battery(), [A, B], spread=0.2).profit.mean() < 372.5
    assert solve(Battery(), [A], bid_mw=shared.bid_mw).profit[0] == pytest.approx(shared.profit[0])


def test_binaries_forbid_buying_and_selling_at_once():
    battery, hour = Battery(purchase_share=0.5), Day(np.array([40.0]), np.zeros(1), np.ones(1))
    assert solve(battery, [hour]).profit[0] == pytest.approx(0, abs=0.001)
    assert solve(battery, [hour], spread=0.0).profit[0] == pytest.approx(0, abs=0.001)
    # What a relaxed model would earn by 5 MW each way.
    half_mw = np.array([5.0])
    assert 5 * (40 - 20) - battery.degradation(half_mw, half_mw, 0)[0] == pytest.approx(67.5)


def test_degradation_is_refunded_on_driving():
    wear = Battery().degradation(np.array([10, 3, 0, 0]), np.array([0, 0, 0, 10]), DRIVING)
    assert (wear[2], wear.sum()) == pytest.approx((-9.75, 65))


def test_different_driving_needs_imbalance():
    other = Day(A.price, np.zeros(4), np.ones(4))
    tight = Battery(max_soc=0.4)
    heavy = Day(A.price, np.array([0, 5.0, 0, 5]), np.array([1, 0, 1, 0.0]))
    assert solve(tight, [other, heavy]) is None
    assert solve(tight, [other, heavy], spread=0.2) is not None


def test_scenarios_keep_whole_hours_of_driving_and_the_mean_price():
    rng = np.random.default_rng(0)
    prices, history = rng.normal(50, 10, (1000, 24)), Driving.synthetic(60, 1000, 6, rng)
    days, shares = reduce(prices, history.drawn(1000, rng), 10, rng)
    assert (len(days), shares.sum()) == (10, pytest.approx(1))
    assert shares @ np.array([day.price for day in days]) == pytest.approx(prices.mean(axis=0))
    assert all((day.available == (day.driving_mwh == 0)).all() for day in days)
