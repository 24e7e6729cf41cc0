"""Expected cars get the needs that they will be planned with."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.synthetic import OSLO, at, commuters, prices
from tests.unit.app.plan.test_area import T0, car, hourly, replan
from wattherd.app.forecast import forecast_fleet, learn_habits
from wattherd.app.needs import expected
from wattherd.app.needs.expected import (
    as_planned,
    shortfall_costs,
    with_stated,
    with_usual_statements,
)
from wattherd.app.needs.learned import ShortfallCost
from wattherd.domain.forecasts import PastSessions
from wattherd.domain.grid import build_areas
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, Slots

NOW = at("2019-11-19", 11.5)
PRICES = prices("2019-10-01", "2019-11-25", noise=0)
REGULARS = commuters("2019-10-22", 28, lambda number, day: 6, max_kw=7.2)
STRANGERS = replace(REGULARS, user=REGULARS.id)


def share_at_once(history, **tables):
    """Of tonight's energy: what cannot wait for the low prices from 01:00."""
    settings = Settings(timezone=OSLO, **tables)
    area = build_areas(settings.nodes, settings.chargers)["default"]
    drawn = forecast_fleet(history, NOW, OSLO, settings.forecast, area)
    habits = learn_habits(replace(history, site=history.id), NOW, OSLO, settings.forecast)
    shortfall_cost_at = shortfall_costs(settings, settings.portfolios[0], PRICES, PRICES)
    planned = as_planned(settings, area, drawn, habits, shortfall_cost_at, NOW)
    assert planned.expected_kwh() == pytest.approx(drawn.expected_kwh())
    cars = Sessions.join(planned.scenarios_after(NOW, NOW + 24 * HOUR))
    assert (cars.energy_kwh <= cars.max_kw * cars.stay_hours + 1e-6).all()
    return np.average(cars.departure < at("2019-11-20", 1), weights=cars.energy_kwh)


@pytest.mark.parametrize("worked_out", [300, 10])
def test_cars_wait_only_as_far_as_their_plans_will_dare(monkeypatch, worked_out):
    monkeypatch.setattr(expected, "_MOST_WORKED_OUT", worked_out)
    assert share_at_once(STRANGERS) == 1
    assert share_at_once(REGULARS) < 0.1
    assert share_at_once(REGULARS, forecast={"shortfall_risk": 0}) == 1


def test_the_mix_of_stated_and_learned_needs_is_the_fleets():
    declared = with_stated(STRANGERS, "declared")
    assert share_at_once(declared) == 0
    assert share_at_once(declared, needs={"at_once_kwh": 4}) == pytest.approx(0.4, abs=0.05)
    odd = np.arange(len(declared)) % 2 == 1
    mixed = Sessions.join([declared.take(odd), STRANGERS.take(~odd)])
    assert share_at_once(mixed) == pytest.approx(0.5, abs=0.15)


def test_imported_sessions_state_their_needs_as_often_as_the_watched_ones():
    imported = PastSessions.like(REGULARS)
    assert np.isnan(with_usual_statements(imported).stated_departure).all()
    left_short, stated = imported.left_short.copy(), imported.stated_departure.copy()
    left_short[-4:], stated[-3:] = 0, imported.departure[-3:]
    filled = with_usual_statements(
        replace(imported, left_short=left_short, stated_departure=stated)
    )
    assert (filled.stated_departure == filled.departure).mean() == pytest.approx(0.75, abs=0.02)
    assert np.isnan(filled.stated_energy_kwh).all()


def test_a_guessed_need_sees_the_imbalance_price_where_the_plan_misses_the_position():
    position_kw = hourly([20, 0, 0, 0, 0, 0])
    shortage = replan([car()]).shortage(position_kw)
    assert shortage.value == pytest.approx([-1, 0, 1, 0, 0, 0])
    flat = Prices.on(Slots(T0, HOUR, 48), 50.0)
    shortfall_cost = ShortfallCost.of(flat, flat, T0, Settings(), shortage=shortage)
    assert shortfall_cost.premium_per_mwh[:16:4] == pytest.approx([-10, 0, 10, 0])


def test_a_plan_does_not_run_up_a_sure_imbalance_for_one_that_may_not_come():
    """By the forecast alone, both hours are 5 kWh long, and the later is a little cheaper."""
    coming = Sessions.of([T0 + HOUR], T0 + 2 * HOUR, 100, max_kw=100)
    inputs = {
        "prices": hourly([50, 48], kind=Prices),
        "position_kw": hourly([5, 105], kind=Series),
    }
    plan = replan([car(kwh=5, until=2)], inputs=inputs, expected=coming)
    assert plan.kw_of("a") == pytest.approx([5, 0])
