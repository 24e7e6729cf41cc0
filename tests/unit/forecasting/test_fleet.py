from dataclasses import replace

import holidays
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.synthetic import OSLO, at, commuters
from wattherd.app.forecast import forecast_fleet
from wattherd.domain.grid import Charger, Node, build_areas
from wattherd.domain.products import Products
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings.forecast import ForecastSettings
from wattherd.domain.time import DAY, HOUR, local_hours
from wattherd.forecasting import fleet_energy

NOW = at("2019-11-19", 10)
DEFAULT = ForecastSettings()
STEADY = commuters("2019-10-01", 60)


def medians(history, now=NOW):
    return forecast_fleet(history, now, OSLO, DEFAULT).quantile(0.5)


def test_an_expected_car_on_a_product_is_due_at_the_products_deadline():
    history = replace(STEADY, product=np.full(len(STEADY), "blue", object))
    forecast = forecast_fleet(history, NOW, OSLO, DEFAULT, products=Products(blue_kw=4))
    cars = Sessions.join(forecast.scenarios)
    whole = cars.max_kw == cars.max_kw.max()
    assert cars.stay_hours[whole] == pytest.approx(cars.energy_kwh[whole] / 4)
    assert cars.stay_hours.max() < 3.3 < STEADY.stay_hours.min()


def test_a_steady_fleet_is_expected_again():
    forecast = forecast_fleet(STEADY, NOW, OSLO, DEFAULT)
    assert forecast.day_edges.tolist() == [at(f"2019-11-{day}") for day in range(19, 23)]
    np.testing.assert_allclose(forecast.quantile(0.5), 200, rtol=0.05)
    assert (len(forecast.scenarios), forecast.weights.sum()) == (10, pytest.approx(1))
    cars = Sessions.join(forecast.scenarios)
    assert np.median(local_hours(cars.arrival, OSLO)) == pytest.approx(18, abs=0.2)
    assert np.median(local_hours(cars.departure, OSLO)) == pytest.approx(7, abs=0.2)
    assert cars.energy_kwh.max() <= 13 and cars.max_kw.max() <= 7.2


def test_the_future_and_open_sessions_change_nothing():
    now = at("2019-11-19", 3)
    ended = STEADY.take(STEADY.departure <= now)
    told_all, told_past = (forecast_fleet(each, now, OSLO, DEFAULT) for each in (STEADY, ended))
    np.testing.assert_equal(told_all.daily_kwh, told_past.daily_kwh)
    np.testing.assert_equal(vars(told_all.scenarios[0]), vars(told_past.scenarios[0]))


def test_cars_that_are_still_plugged_in_do_not_drag_the_forecast_down():
    stay_days = commuters("2019-10-01", 60, lambda n, day: 10, leave=7 + 48)
    history = Sessions.join([commuters("2019-10-01", 60, lambda n, day: 15), stay_days])
    forecast = forecast_fleet(history, NOW, OSLO, DEFAULT)
    np.testing.assert_allclose(forecast.quantile(0.5), 250, rtol=0.04)
    assert (Sessions.join(forecast.scenarios).stay_hours > 48).mean() == pytest.approx(
        0.4, abs=0.04
    )


def test_a_workplace_is_empty_at_weekends_and_on_holidays():
    def cars(number, day):
        return 0 if day.weekday() >= 5 or day in holidays.NO(years=2019) else 30

    history = commuters("2019-02-15", 110, cars)
    np.testing.assert_allclose(medians(history, at("2019-04-05", 10)), [300, 0, 0], atol=25)
    # Ascension Day is a Thursday.
    np.testing.assert_allclose(medians(history, at("2019-05-29", 10)), [300, 0, 300], atol=30)


def test_growth_is_followed(monkeypatch):
    history = commuters("2019-10-01", 60, lambda number, day: round(20 * 1.02**number))
    tomorrow_kwh, followed = 200 * 1.02**50, medians(history)[1]
    monkeypatch.setattr(fleet_energy, "_GROWTH_DAMPING", 0.0)
    assert abs(tomorrow_kwh - followed) < abs(tomorrow_kwh - medians(history)[1]) / 2


def test_lost_days_are_skipped_but_a_fleet_that_has_gone_is_not_bought_for():
    outage = STEADY.take(STEADY.arrival < at("2019-11-15"))
    np.testing.assert_allclose(medians(outage), medians(STEADY, at("2019-11-15", 10)), rtol=0.06)
    assert medians(outage, NOW + 40 * DAY).max() < 20


def test_with_no_history_no_cars_are_expected():
    forecast = forecast_fleet(Sessions.join([]), NOW, OSLO, DEFAULT)
    assert (forecast.method, forecast.expected_kwh()) == ("cold-start", 0)
    assert len(forecast.expected_after(NOW)) == 0


def test_cars_arrive_only_while_the_fleet_takes_them():
    window = {"arrivals_from": at("2019-11-20"), "arrivals_until": at("2019-11-21", 18)}
    forecast = forecast_fleet(STEADY, NOW, OSLO, ForecastSettings(**window))
    arrival = Sessions.join(forecast.scenarios).arrival
    assert window["arrivals_from"] < arrival.min() < arrival.max() < window["arrivals_until"]
    np.testing.assert_allclose(forecast.quantile(0.5), [0, 200, 100], rtol=0.15)
    with pytest.raises(ValueError, match="must be after"):
        ForecastSettings(arrivals_from=NOW, arrivals_until=NOW)


@pytest.mark.parametrize("hours", [0, 8, 12.5, 33, 100])
def test_the_expected_cars_hold_the_expected_energy(hours):
    forecast, after = forecast_fleet(STEADY, NOW, OSLO, DEFAULT), NOW + hours * HOUR
    energies = [cars.energy_kwh.sum() for cars in forecast.scenarios_after(after)]
    cars = forecast.expected_after(after)
    assert cars.energy_kwh.sum() == pytest.approx(forecast.weights @ energies)
    assert (cars.arrival > after).all() and len(cars) <= 150


def test_cars_are_placed_on_the_grid_as_it_is_now():
    nodes = [Node(id="area"), Node(id="garage", parent="area")]
    area = build_areas(nodes, [Charger(id="c1", node="garage", max_kw=3.68, phases=1)])["area"]
    history = Sessions.join(
        [commuters("2019-11-01", 18, station=name, site="gone", max_kw=11) for name in ("c1", "c2")]
    )
    cars = Sessions.join(forecast_fleet(history, NOW, OSLO, DEFAULT, area).scenarios)
    assert {site: cars.max_kw[cars.site == site].max() for site in set(cars.site)} == {
        "garage": 3.68,
        "area": 11,
    }


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 60), st.floats(0.1, 200), st.integers(0, 72))
def test_any_history_gives_cars_that_can_be_charged(seed, count, days, hour):
    rng, now = np.random.default_rng(seed), at("2019-03-29") + hour * HOUR
    arrival = now - rng.uniform(0, days * DAY, count)
    stay_s = rng.lognormal(9.5, 1.5, count)
    history = Sessions.of(arrival, arrival + stay_s, rng.lognormal(2, 1.5, count))
    forecast = forecast_fleet(history, now, OSLO, DEFAULT)
    cars = Sessions.join(forecast.scenarios)
    assert ((cars.arrival > forecast.start) & (cars.arrival < forecast.end)).all()
    assert (
        (cars.energy_kwh > 0) & (cars.energy_kwh <= cars.max_kw * cars.stay_hours * 1.001)
    ).all()
    assert (np.diff(forecast.daily_kwh, axis=0) >= 0).all() and (forecast.daily_kwh >= 0).all()
