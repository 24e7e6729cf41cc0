"""Guzmán's golden values. Those for one car are in tests/planning/test_papers.py."""

from datetime import date

import numpy as np
import pytest

from wattherd.domain.errors import InputError
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.tariffs import Tariff
from wattherd.domain.time import HOUR, Slots
from wattherd.studies.guzman import model, printed
from wattherd.studies.guzman.model import Experiment, GuzmanCase, GuzmanFleet, commuters
from wattherd.studies.guzman.study import run
from wattherd.studies.own import UserData
from wattherd.studies.parameters import Guzman
from wattherd.studies.workers import Workers


@pytest.fixture(scope="module")
def study():
    return run(Guzman(**Guzman.quick), UserData(), Workers())


def cases(study, programme, tariff, target=100):
    return study["cases"].where(programme=programme, tariff=tariff, target_percent=target)


def test_the_energy_that_the_printed_baseline_implies(study):
    single = Tariff(kind="single").price_at(np.zeros(1), "UTC")[0] / 1000
    assert printed.NON_PARTICIPANT_COST / single == pytest.approx(16_837.1, abs=0.1)
    baseline = study["baseline"].rows[0]
    assert baseline["cost"] / single == pytest.approx(baseline["energy_kwh"])


@pytest.mark.parametrize(
    ("tariff", "floor", "paper"), [("bi-hourly", 0.6828, 0.6944), ("tri-hourly", 0.6621, 0.6765)]
)
def test_least_cost_lies_between_the_tariffs_floor_and_the_paper(study, tariff, floor, paper):
    row = study["table_ii"].where(programme="ToU", tariff=tariff, objective="2 cost").rows[0]
    assert row["ratio_paper"] == pytest.approx(paper, abs=5e-5)
    assert round(row["ratio"], 4) >= floor
    assert abs(row["ratio_difference"]) <= 0.015
    assert row["shortfall_kwh"] == 0


def test_tri_hourly_over_bi_hourly(study):
    bi, tri = (cases(study, "ToU", tariff)["cost"][1] for tariff in ("bi-hourly", "tri-hourly"))
    assert tri / bi == pytest.approx(0.9742, abs=0.006)
    assert tri / bi == pytest.approx(0.9697, abs=5e-5)


def test_every_objective_programme_and_target(study):
    table = study["cases"]
    assert len(table.rows) == 7 * 9 * 2
    cost, peak_kw = (table[figure].reshape(-1, 7) for figure in ("cost", "peak_kw"))
    assert np.ptp(cost[:, 1:5], axis=1).max() <= 0.01
    assert (cost[:, 0] >= cost[:, 1]).all()
    assert (cost[:, 5] < cost[:, 1]).all()
    assert (peak_kw[:, 4] <= peak_kw[:, 1:4].min(axis=1) + 1e-6).all()
    assert (cost[9:, :5] < cost[:9, :5]).all()


def test_contracts_move_charging_on_arrival_out_of_the_peak(study):
    table = study["off_peak"]
    assert table.distinct("programme") == ["ToU", "CPL", "MSL", "PSC"]
    ours, paper = table["outside_off_peak_percent"], table["outside_off_peak_percent_paper"]
    assert paper == pytest.approx([55.1, 44.3, 3.7, 33.8], abs=0.05)
    assert ours.argsort().tolist() == paper.argsort().tolist()


def test_the_printed_costs_imply_one_saving_at_80_percent_once_a_misprint_is_mended():
    full, less = (np.array(printed.COSTS[table][1][:2]) for table in ("III", "IV"))
    hours = HOUR * np.arange(24.0)
    off_peak = [Tariff(kind=k).price_at(hours, "UTC").min() for k in ("bi-hourly", "tri-hourly")]
    assert 1000 * (full - less - [0, 500]) / off_peak == pytest.approx([882, 882], abs=1)


def test_synthetic_spot_prices_never_make_rtp_the_headline(study):
    assert dict(study.headlines)["Cheapest without V2G or RTP"] == "ToU, tri-hourly"


def test_a_lower_target_saves_the_same_energy_on_both_tariffs(study):
    def saved_kwh(tariff):
        full, less = (cases(study, "ToU", tariff, soc)["energy_kwh"][0] for soc in (100, 80))
        return full - less

    assert saved_kwh("bi-hourly") == pytest.approx(saved_kwh("tri-hourly"))
    assert saved_kwh("bi-hourly") > 0


def test_opportunity_cost_reports_what_is_left_in_the_batteries(study):
    least, opportunity = study["opportunity"].rows
    assert opportunity["cost"] > least["cost"]
    assert opportunity["left_over_kwh"] > least["left_over_kwh"] == 0


def test_opportunity_cost_strikes_at_each_days_own_mean():
    # At 10 h a cheap day is above its mean, and a dear day below. The period's mean is between.
    spot = np.repeat([20.0, 100], 24)
    spot[[10, 34]] = 30, 90
    arrival = HOUR * np.array([10.0, 34])
    stays = Sessions.of(arrival, arrival + HOUR, 1, max_kw=7, battery_kwh=40, arrival_soc=0.5)
    prices = Series.on(Slots(0, HOUR, 48), spot)
    experiment = Experiment(Guzman(), {1.0: GuzmanFleet(stays, np.zeros(2))}, prices, "UTC")
    _, load_kw = experiment(GuzmanCase(7, "RTP", "real-time", 1.0))
    assert load_kw[[0, -1]] == pytest.approx([1, 7])


def v2g(**changes):
    given = Guzman(cars=8, days=1, **changes)
    fleets = {1.0: commuters(given, date(2026, 1, 5), "UTC", 1.0)}
    return Experiment(given, fleets, Series.empty(), "UTC")(GuzmanCase(6, "ToU", "bi-hourly", 1.0))[
        0
    ]


def test_paying_the_dearest_rate_rewards_cycling():
    usual, printed_way = v2g(), v2g(pay_highest=True)
    assert printed_way["discharged_kwh"] > usual["discharged_kwh"]
    assert printed_way["energy_kwh"] == pytest.approx(usual["energy_kwh"])
    assert printed_way["cost"] < 0 < usual["cost"]


def test_a_plan_that_runs_out_of_time_names_the_cause(monkeypatch):
    monkeypatch.setattr(model, "_TIME_LIMIT_S", 0)
    with pytest.raises(InputError, match="leave out --pay-highest"):
        v2g(pay_highest=True, limit_kw=40)
