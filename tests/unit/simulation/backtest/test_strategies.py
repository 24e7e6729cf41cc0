from dataclasses import replace
from datetime import date, time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.backtest_cases import DAYS, FLEET, PRICES, by_arrival, case_of
from tests.support.synthetic import OSLO, at, prices
from wattherd.domain.positions import ImbalancePrices
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, Slots, local_hours
from wattherd.planning import SolverError
from wattherd.simulation.backtest import baselines, run
from wattherd.simulation.backtest.alignment import align_together
from wattherd.simulation.backtest.costs import settle
from wattherd.simulation.backtest.metered import StrategyLoad
from wattherd.simulation.backtest.steering import steer

PLAIN = prices("2019-10-20", "2019-11-30", noise=0)
"""20 from 01:00 to 05:00, and 50 otherwise."""


def one_car(arrives=18.0, leaves=31.0, kwh=14.4, **more):
    day = "2019-11-19"
    return Sessions.of([at(day, arrives)], at(day, leaves), kwh, **{"max_kw": 7.2, **more})


def played(play, case):
    return settle(case, play(case))


@pytest.mark.parametrize(
    ("play", "car", "needs", "cost", "short_kwh"),
    [
        (baselines.direct, one_car(), "declared", 0.72, 0),
        (baselines.direct, one_car(leaves=19.5), "declared", 0.54, 3.6),
        (baselines.timer, one_car(), "declared", 0.288, 0),
        (baselines.timer, one_car(arrives=2, leaves=9), "declared", 0.288, 0),
        (baselines.timer, one_car(leaves=26), "declared", 0.504, 0),
        (baselines.timer, one_car(leaves=26), "learned", 0.144, 7.2),
        (baselines.timer, one_car(leaves=22), "learned", 0, 14.4),
        (baselines.oracle, one_car(), "learned", 0.288, 0),
        (steer, one_car(arrives=18.1), "declared", 0.288, 0),
        (steer, one_car(arrives=18.1, leaves=19.6), "declared", 0.54, 3.6),
        (steer, one_car(product="red"), "declared", 0.72, 0),
    ],
)
def test_one_car_costs_what_can_be_worked_out_by_hand(play, car, needs, cost, short_kwh):
    account = played(play, case_of(car, PLAIN, needs=needs))
    assert (account.cost[0], account.shortfall_kwh[0]) == pytest.approx((cost, short_kwh))


def test_the_timer_starts_when_it_is_told():
    case = replace(case_of(one_car(), PLAIN), timer_start=time(0, 30))
    assert played(baselines.timer, case).cost[0] == pytest.approx(3.6 * 0.05 + 10.8 * 0.02)


def test_a_car_is_planned_again_when_prices_are_published():
    """It comes at 08:00, and at 12:55 learns that the next forenoon is free."""
    free = (PLAIN.start >= at("2019-11-20", 9)) & (PLAIN.start < at("2019-11-20", 11))
    case = case_of(one_car(8, 36), replace(PLAIN, value=np.where(free, 0, PLAIN.value)))
    account = played(steer, case)
    assert (account.cost[0], account.delivered_kwh[0]) == pytest.approx((0, 14.4))


def test_a_stranger_who_needs_more_than_was_guessed_gets_it():
    account = played(steer, case_of(one_car(leaves=44, kwh=70), PLAIN, needs="learned"))
    assert account.delivered_kwh[0] == pytest.approx(70)


def test_learned_needs_wait_for_the_night_unless_no_risk_is_taken():
    case = case_of(market_prices=PLAIN, needs="learned")
    waiting, hurried = played(steer, case), played(steer, case.with_risk(0))
    assert waiting.cost_per_mwh < 23 and waiting.shortfall_share == 0
    assert hurried.cost_per_mwh == pytest.approx(50)


@settings(max_examples=8)
@given(
    st.lists(st.tuples(st.floats(0, 47), st.floats(0.05, 60), st.floats(0.1, 60)), min_size=1),
    st.sampled_from([None, 0.0, 5.0, 11.0]),
    st.sampled_from([5, 15, 60]),
)
def test_no_car_and_no_limit_is_ever_overdrawn(stays, limit_kw, step_minutes):
    arrives, hours, kwh = np.array(stays[:6]).T
    arrival = at("2019-11-19") + (arrives * HOUR).round()
    cars = by_arrival(Sessions.of(arrival, arrival + (hours * HOUR).round(), kwh, max_kw=7.2))
    case = case_of(cars, limit_kw=limit_kw, planning={"step_minutes": step_minutes})
    drawn, edges = steer(case), case.slots.edges
    there_s = np.diff(np.clip(edges, cars.arrival[:, None], cars.departure[:, None]))
    kwh = np.zeros_like(there_s)
    np.add.at(kwh, (drawn.car, drawn.slot), drawn.kwh)
    assert (kwh <= 7.2 * there_s / HOUR + 1e-6).all()
    ours, best = settle(case, drawn), played(baselines.oracle, case)
    assert ours.delivered_kwh + ours.shortfall_kwh == pytest.approx(cars.energy_kwh, abs=1e-4)
    assert ours.delivered_kwh.sum() <= best.delivered_kwh.sum() + 1e-4
    if limit_kw is None:
        assert ours.delivered_kwh == pytest.approx(best.delivered_kwh, abs=1e-4)
        assert ours.cost.sum() >= best.cost.sum() - 1e-6
    else:
        assert ours.peak_kw <= limit_kw + 1e-6 and ours.limit_exceeded_kwh == 0


def test_the_limit_holds_over_base_load_that_nobody_foresaw():
    hours = Slots.covering(at("2019-11-10"), at("2019-11-25"), HOUR)
    surge = (hours.starts >= at("2019-11-20", 2)) & (hours.starts < at("2019-11-20", 4))
    case = case_of(limit_kw=20, base_load_kw=Series.on(hours, np.where(surge, 19.0, 4.0)))
    ours, direct = played(steer, case), played(baselines.direct, case)
    assert ours.peak_kw == pytest.approx(20) and ours.shortfall_share == 0
    assert direct.peak_kw > 25 and direct.limit_exceeded_kwh > 1


def test_results_do_not_depend_on_parts_or_workers(monkeypatch):
    case = case_of(days=(date(2019, 11, 17), date(2019, 11, 20)))
    whole = played(steer, case)
    monkeypatch.setattr(run, "_DAYS_A_PART", 1)
    alone, shared = (
        settle(case, run.play_wattherd(case, workers, lambda *_: None)) for workers in (1, 2)
    )
    assert np.array_equal(alone.cost, shared.cost) and np.array_equal(alone.kw, shared.kw)
    assert alone.cost == pytest.approx(whole.cost, rel=1e-3)


def test_imbalance_fees_and_peaks_are_billed_as_the_ledger_does():
    """Bought: 5 kW from 18:00 to 21:00. Used: 7.2 kW from 18:00 to 20:00."""
    tariff = {"grid_fees": [{"price_per_mwh": 10}], "peak_per_kw_month": 2}
    terms = {"charges": {"imbalance_fee_per_mwh": 1}, "tariffs": [tariff]}
    nodes = [{"id": "area", "soft_limit_kw": 7, "soft_penalty_per_mwh": 1000}]
    case = case_of(one_car(), PLAIN, market="day-ahead", portfolio=terms, nodes=nodes)
    bought = Series.on(Slots(at("2019-11-19", 18), HOUR, 3), 5.0)
    drawn = replace(baselines.direct(case), position_kw=bought)
    account, missed_kwh = settle(case, drawn), 2 * 2.2 + 5
    wanted = {"energy": 14.4 * 0.06, "imbalance": missed_kwh * 0.01, "fees": missed_kwh * 0.001}
    assert account.costs == pytest.approx(wanted | {"penalty": 0.4, "peak": 14.4 * 2 / 30})
    assert account.cost.sum() == pytest.approx(sum(account.costs.values()))
    assert "imbalance" not in played(baselines.direct, case).costs

    dear = replace(PLAIN, value=PLAIN.value + 100)
    published = case_of(
        one_car(), PLAIN, market="day-ahead", portfolio={"imbalance": {"source": "published"}}
    )
    published = replace(published, imbalance_prices=ImbalancePrices(dear, dear))
    assert settle(published, drawn).costs["imbalance"] == pytest.approx((2 * 2.2 - 5) * 0.1)


def test_a_position_with_no_energy_is_still_paid_for():
    case = case_of(one_car(), PLAIN, market="day-ahead")
    nothing = np.empty(0, np.int64)
    bought = Series.on(Slots(at("2019-11-19", 18), HOUR, 2), 5.0)
    account = settle(case, StrategyLoad(nothing, nothing, np.empty(0), bought))
    assert account.cost.sum() == pytest.approx(0.1) and account.cost_per_mwh is None


def test_a_bid_that_fails_is_a_safe_one(monkeypatch):
    def fail(*args):
        raise SolverError("no")

    monkeypatch.setattr("wattherd.app.bid.decide.decide_bid", fail)
    drawn = steer(case_of(market="day-ahead"))
    assert "safe" in drawn.notes[0] and drawn.position_kw.value.any()


def test_a_peak_charge_flattens_the_load():
    charged = case_of(days=(DAYS[0],) * 2, portfolio={"tariffs": [{"peak_per_kw_month": 10}]})
    assert played(steer, charged).peak_kw < 10 < played(steer, case_of()).peak_kw


def test_a_large_fleet_is_planned_in_batches_and_still_served(monkeypatch):
    monkeypatch.setattr("wattherd.simulation.backtest.steering._CARS_PER_MINUTE_OF_WAIT", 1)
    rush = replace(FLEET, arrival=FLEET.arrival // DAY * DAY + 17 * HOUR + FLEET.arrival % 200)
    assert played(steer, case_of(by_arrival(rush), limit_kw=20)).shortfall_share == 0


def test_aligned_prices_keep_weekday_season_and_clock():
    """The source's prices spell out their own day and hour; the target spans a change of clock."""
    source = Slots.covering(at("2023-01-01"), at("2024-01-01"), HOUR)
    clock = local_hours(source.starts, OSLO)
    day = (source.starts + 3 * HOUR - clock * HOUR) // DAY
    [moved] = align_together(
        [Prices.on(source, 100 * day + clock)], at("2019-10-20"), at("2019-11-03"), OSLO
    )
    assert (moved.start[0], moved.end[-1], moved.gaps()) == (at("2019-10-20"), at("2019-11-04"), [])
    from_day, from_clock = np.divmod(moved.value, 100)
    clock = local_hours(moved.start, OSLO)
    assert np.array_equal(from_clock, clock // 1)
    apart = from_day - (moved.start + 3 * HOUR - clock * HOUR) // DAY
    assert set(apart) == {209 * 7}
    assert align_together([PRICES], at("2021-07-01"), at("2021-07-09"), OSLO)[0].gaps() == []
