"""What the backtest compares with, learns from, and charges for."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from tests.support.backtest_cases import FLEET, case_of
from tests.support.synthetic import OSLO, at, prices
from tests.unit.simulation.backtest.test_strategies import PLAIN, one_car, played
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import HOUR, Slots
from wattherd.files.write import write_prices, write_sessions
from wattherd.simulation.backtest import baselines
from wattherd.simulation.backtest.balanced import balanced
from wattherd.simulation.backtest.garage import Garage
from wattherd.simulation.backtest.steering import _MonthPeaks, steer
from wattherd.simulation.backtest.view import PastView

DAY = (date(2019, 11, 19),) * 2


@pytest.fixture
def run(cli_json, tmp_path):
    def ran(sessions, *more, market=PLAIN, command="backtest"):
        ids = np.arange(len(sessions)).astype(str).astype(object)
        write_sessions(tmp_path / "sessions.csv", replace(sessions, id=ids))
        write_prices(tmp_path / "prices.csv", market)
        files = "--sessions", tmp_path / "sessions.csv", "--prices", tmp_path / "prices.csv"
        return cli_json(command, *files, "--timezone", OSLO, *more)

    return ran


def test_balanced_shares_the_room_equally_from_plug_in():
    cars = Sessions.join([one_car(leaves=19), one_car(leaves=19, max_kw=2), one_car()])
    account = played(balanced, case_of(cars, PLAIN, limit_kw=10))
    assert account.delivered_kwh == pytest.approx([4, 2, 14.4])
    assert account.peak_kw == pytest.approx(10) and account.cost_per_mwh == pytest.approx(50)


def test_balanced_bids_the_mean_of_the_days_before_and_pays_for_its_miss():
    usual = [one_car(18 - 24 * back, 31 - 24 * back, kwh=7.2) for back in range(21, 0, -1)]
    case = case_of(Sessions.join([*usual, one_car()]), PLAIN, days=DAY, market="day-ahead")
    account = played(balanced, case)
    assert account.position_kw.sum() / 4 == pytest.approx(7.2, abs=0.01)
    assert account.costs["imbalance"] == pytest.approx(7.2 * 0.2 * 0.05, abs=1e-3)


def test_a_learned_bid_buys_for_the_hours_in_which_the_cars_will_charge():
    """Nobody is seen twice, so all charge on arrival, though they stay for the cheap night."""
    strangers = replace(FLEET, user=FLEET.id, site=FLEET.id)
    case = case_of(
        strangers, days=DAY, needs="learned", market="day-ahead", portfolio={"bidding": {}}
    )
    account = played(steer, case)
    night = (case.slots.starts >= at("2019-11-20", 1)) & (case.slots.starts < at("2019-11-20", 5))
    assert account.position_kw.sum() / 4 == pytest.approx(60, rel=0.15)
    assert account.position_kw[night].sum() == account.kw[night].sum() == 0


def test_stated_needs_are_believed_and_the_car_leaves_when_it_really_did():
    said = {"stated_departure": at("2019-11-19", 31), "stated_energy_kwh": 14.4}
    cars = Sessions.join([one_car(leaves=26, **said), one_car(leaves=26)])
    account = played(steer, case_of(cars, PLAIN, needs="stated"))
    assert account.delivered_kwh == pytest.approx([7.2, 14.4])
    assert account.cost == pytest.approx([7.2 * 0.02, 14.4 * 0.05])


def test_history_holds_only_what_was_delivered():
    case = case_of(one_car(), PLAIN, needs="learned")
    past = PastView(case, at("2019-11-21"), np.array([5.0])).finished_sessions()
    assert (past.energy_kwh[0], past.left_short[0]) == (5, 1)


def test_plans_know_the_peak_of_earlier_days_only(monkeypatch):
    case = case_of(one_car(), PLAIN, portfolio={"tariffs": [{"peak_per_kw_month": 1}]})
    monkeypatch.setattr(Garage, "metered", lambda _: baselines.direct(case))
    peaks = _MonthPeaks(case)
    known = [peaks.kw(Garage(case, at("2019-11-19", hour)))["area"] for hour in (23, 25)]
    assert known == pytest.approx([0, 7.2])


def test_each_site_pays_its_peak_for_the_days_that_are_played(run):
    """The last car charges in December, and still belongs to November's three days."""
    cars = [
        one_car(18 + 24 * 9, 31 + 24 * 9, site="a"),
        one_car(23.5 + 24 * 11, 31 + 24 * 11, site="b"),
    ]
    market = prices("2019-11-01", "2019-12-05", noise=0)

    def peak(*more):
        result = run(Sessions.join(cars), "--peak-charge", 10, *more, market=market)
        return result["strategies"]["direct"]["costs"]["peak"]

    assert peak() == pytest.approx(2 * 7.2 * 10 * 3 / 30)
    assert peak("--limit-kw", 50) == pytest.approx(7.2 * 10 * 3 / 30)


def test_each_area_of_a_config_pays_its_own_peak():
    cars = Sessions.join([one_car(site="a"), one_car(22, site="b")])
    terms = {"tariffs": [{"peak_per_kw_month": 10}]}
    case = case_of(cars, PLAIN, portfolio=terms, nodes=[{"id": "a"}, {"id": "b"}])
    assert played(baselines.direct, case).costs["peak"] == pytest.approx(2 * 72 * 2 / 30)


def test_v2g_is_valued_with_its_losses_and_wear(run):
    dear = replace(PLAIN, value=np.where(PLAIN.value > 20, 300.0, 20.0))
    flags = "--objective", "v2g", "--battery-kwh", 40, "--target-soc", 0.8
    # It comes with 22 kWh, and may give all above 12: 9.2 kWh at the meter.
    car, bought_kwh = one_car(leaves=29, kwh=10), 10 + 9.2 / 0.92**2
    cost = (bought_kwh * 20 - 9.2 * 300 + 9.2 * 30) / 1000
    strategies = run(car, *flags, market=dear)["strategies"]
    for figures in (
        strategies["oracle"],
        strategies["wattherd"],
        run(car, *flags, market=dear, command="plan"),
    ):
        assert figures["discharged_kwh"] == pytest.approx(9.2, abs=0.01)
        assert figures["cost"] == pytest.approx(cost, abs=0.01) and figures["shortfall_kwh"] < 0.01


def test_imbalance_prices_move_with_the_day_ahead_prices(run, tmp_path):
    hours = Slots.covering(at("2022-11-01"), at("2023-12-01"), HOUR)
    spot = Prices.on(hours, np.where(hours.starts < at("2023-01-01"), 40.0, 90.0))
    # The nearest Tuesday lacks an imbalance price, so another stands in for both series.
    lost = (hours.starts >= at("2022-11-22", 3)) & (hours.starts < at("2022-11-22", 4))
    write_prices(
        tmp_path / "imbalance.csv", Prices.on(hours, np.where(lost, np.nan, spot.value * 3))
    )
    flags = "--market", "day-ahead", "--imbalance-prices", tmp_path / "imbalance.csv"
    result = run(one_car(), *flags, "--align-prices", "--price-year", 2022, market=spot)
    assert result["strategies"]["balanced"]["cost_per_mwh"] == pytest.approx(120)


def test_a_report_gives_money_per_charger_and_warns_of_a_higher_peak(run):
    result = run(Sessions.join([one_car(station="a"), one_car(21, station="b")]))
    ours = result["strategies"]["wattherd"]
    assert result["chargers"] == 2
    assert ours["saving_per_charger_year"] == pytest.approx(14.4 * 0.03 * 365)
    assert "the peak rises from 7 kW, charging on arrival, to 14 kW" in result["notes"][-1]


@pytest.mark.parametrize("command", ["backtest", "plan"])
def test_a_report_says_when_the_rates_are_the_papers(run, command):
    def notes(*more):
        return " ".join(run(one_car(), "--tariff", "single", *more, command=command)["notes"])

    assert "Guzmán's paper" in notes()
    assert "paper" not in notes("--set", "tariff.rates=[{price_per_mwh=200}]")
