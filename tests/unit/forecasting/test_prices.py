from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.synthetic import OSLO, at, prices
from wattherd.app.forecast import forecast_base_load, forecast_prices, horizon_prices
from wattherd.domain.forecasts import QUANTILES
from wattherd.domain.series import Prices, Series
from wattherd.domain.settings.forecast import ForecastSettings
from wattherd.domain.time import DAY, HOUR, QUARTER_HOUR, Slots, local_hours
from wattherd.forecasting.calendar import FRIDAY, SATURDAY, SUNDAY, Calendar
from wattherd.forecasting.scenarios import centroids, cluster, draw_kde
from wattherd.forecasting.scores import Score

NOW = at("2019-11-19", 10)
KNOWN = prices("2019-09-01", "2019-11-20")
DEFAULT = ForecastSettings()
METHODS = pytest.mark.parametrize("method", ["regression", "kde"])


def true_shape(slots):
    hours = local_hours(slots.starts, OSLO)
    return np.where((hours >= 1) & (hours < 5), 20.0, 50.0)


def without(series, start, end):
    kept = (series.start < start) | (series.start >= end)
    return Prices(series.start[kept], series.end[kept], series.value[kept])


@METHODS
@pytest.mark.parametrize("step_s", [HOUR, QUARTER_HOUR])
@pytest.mark.parametrize(
    ("today", "tomorrow", "slots"),
    [
        ("2019-03-30", "2019-03-31", 92),
        ("2019-06-04", "2019-06-05", 96),
        ("2019-10-26", "2019-10-27", 100),
    ],
)
def test_the_shape_keeps_to_the_wall_clock(method, step_s, today, tomorrow, slots):
    history = prices("2019-01-01", tomorrow, step_s)
    history = without(history, at(today) - 9 * DAY, at(today) - 6.5 * DAY)
    chosen = ForecastSettings(price_method=method, days=2)
    forecast = forecast_prices(history, at(today, 10), OSLO, chosen)
    assert (forecast.method, forecast.slots.count) == (method, 96 + slots)
    assert forecast.published.tolist() == [True] * 96 + [False] * slots
    assert np.abs(forecast.mean.value - true_shape(forecast.slots))[96:].max() < 4
    assert forecast.scenarios.shape == (10, 96 + slots)
    assert forecast.weights.sum() == pytest.approx(1)
    assert (np.diff(forecast.quantiles, axis=0)[:, 96:] > 0).all()


@METHODS
def test_asking_again_on_the_same_day_gives_the_same_forecast(method):
    chosen = ForecastSettings(price_method=method)
    first, again = (forecast_prices(KNOWN, NOW + s, OSLO, chosen) for s in (0, HOUR))
    np.testing.assert_equal(vars(first), vars(again))


def test_regression_follows_a_new_level_sooner_than_the_kernel_density():
    wander = np.random.default_rng(3).normal(0, 2, len(KNOWN) // 24 + 1).cumsum().repeat(24)
    history = replace(KNOWN, value=KNOWN.value + wander[: len(KNOWN)])
    history.value[-48:] += 25
    level = history.value[-24:].mean()
    misses = [
        abs(forecast_prices(history, NOW, OSLO, chosen).mean.value[96:192].mean() - level)
        for chosen in (DEFAULT, ForecastSettings(price_method="kde"))
    ]
    assert misses[0] < misses[1] / 2


def test_the_method_steps_down_as_history_shrinks():
    def method(days):
        return forecast_prices(KNOWN.between(NOW - days * DAY, np.inf), NOW, OSLO, DEFAULT).method

    assert [method(days) for days in (30, 5, 0)] == ["regression", "kde", "cold-start"]
    assert forecast_prices(KNOWN, NOW + 40 * DAY, OSLO, DEFAULT).method == "kde"
    assert forecast_prices(KNOWN, NOW - 9 * DAY, OSLO, DEFAULT).method == "published"
    cold = forecast_prices(
        Prices.empty(), NOW, OSLO, ForecastSettings(cold_start_price_per_mwh=600)
    )
    assert cold.mean.value.mean() == pytest.approx(600)
    assert (cold.quantile(0.9) - cold.quantile(0.1)).min() > 300


@METHODS
@pytest.mark.parametrize("price", [0.0, -5.0, 4000.0])
def test_a_flat_price_stays_flat(method, price):
    flat = replace(KNOWN, value=np.full(len(KNOWN), price))
    forecast = forecast_prices(flat, NOW, OSLO, ForecastSettings(price_method=method))
    np.testing.assert_allclose(forecast.scenarios, price, atol=1e-6)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 1900), st.floats(0, 0.5))
def test_any_history_gives_finite_ordered_prices(seed, hours, missing):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random(hours) < missing, np.nan, 40 + 10 * rng.standard_cauchy(hours))
    history = Prices.on(Slots(at("2019-11-20") - hours * HOUR, HOUR, hours), values)
    forecast = forecast_prices(history, NOW, OSLO, DEFAULT)
    assert np.isfinite(forecast.scenarios).all()
    assert (np.diff(forecast.quantiles, axis=0) >= -1e-9).all()


def test_a_horizon_is_published_then_forecast_then_repeated():
    forecast, slots = forecast_prices(KNOWN, NOW, OSLO, DEFAULT), Slots(at("2019-11-19"), 900, 384)
    newer = prices("2019-09-01", "2019-11-21")
    days = horizon_prices(newer, forecast, slots).value.reshape(4, 96)
    np.testing.assert_equal(days[:2].ravel(), newer.mean_on(slots)[:192])
    np.testing.assert_equal(days[2:], [forecast.mean.value[192:]] * 2)
    np.testing.assert_equal(horizon_prices(newer, None, slots).value[-96:], days[1])
    assert np.ptp(horizon_prices(Prices.empty(), None, slots).value) == 0


def test_the_kernel_density_keeps_mean_and_covariance_and_makes_new_points():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(50, 2)) @ [[3.0, 2.0], [0.0, 1.0]] + 10
    draws = draw_kde(points, np.ones(50), 20_000, rng)
    np.testing.assert_allclose(draws.mean(axis=0), points.mean(axis=0))
    np.testing.assert_allclose(np.cov(draws.T), np.cov(points.T, bias=True), rtol=0.03)
    assert len(np.unique(draws[:, 0])) == len(draws)


def test_clusters_are_weighted_by_their_size():
    draws = np.repeat([[1.0, 1.0], [9.0, 5.0]], [25, 75], axis=0)
    centres, weights = centroids(draws, cluster(draws, 10, np.random.default_rng(0)))
    assert (centres.tolist(), weights.tolist()) == ([[9, 5], [1, 1]], [0.75, 0.25])


@pytest.mark.parametrize(
    "zone", [OSLO, "America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu"]
)
def test_the_calendar_agrees_with_the_time_zone_database(zone):
    calendar = Calendar(zone)
    starts = [Slots.of_day(date.fromordinal(719163 + d), zone).start for d in range(17897, 18262)]
    np.testing.assert_equal(calendar.edges(17897, 364), starts)


def test_holidays_come_from_the_time_zone_unless_named():
    easter_2019 = np.arange(18003, 18010)  # Wednesday to Tuesday
    assert Calendar(OSLO).kind(easter_2019).tolist() == [FRIDAY, *[SATURDAY] * 4, SUNDAY, 1]
    assert Calendar(OSLO, "US-NY").kind(easter_2019).tolist() == [2, 3, 4, 5, 6, 0, 1]


def test_a_score_worked_by_hand():
    quantiles = np.tile(np.array(QUANTILES)[:, None] * 100, 3)
    score = Score.of(np.array([60, 100, np.nan]), quantiles, np.array([61, 90, 0]))
    assert (score.count, score.error, score.naive_error, score.covered) == (2, 60, 11, 1)
    at_60 = 2.75 + 5 + 8.75 + 5 + 3.75 + 3 + 1.75
    at_100 = 4.75 + 9 + 18.75 + 25 + 18.75 + 9 + 4.75
    assert (score + score).summary()["pinball_loss"] == pytest.approx((at_60 + at_100) / 14)
    assert Score().summary()["mae"] is None


def test_base_load_follows_days_of_the_same_kind_and_ignores_the_future():
    slots = Slots.covering(at("2019-11-01"), at("2019-12-10"), HOUR)
    weekend = ((slots.starts - at("2019-11-02")) // DAY) % 7 < 2
    friday = at("2019-11-29", 9)
    load = Series.on(slots, np.where(weekend, 5, true_shape(slots)) + 99 * (slots.starts > friday))
    days = forecast_base_load(load, friday, OSLO, DEFAULT).value.reshape(3, 96)
    assert (days[0].min(), days[0].max(), set(days[1:].ravel())) == (20, 50, {5})
    assert not forecast_base_load(Series.empty(), friday, OSLO, DEFAULT)
