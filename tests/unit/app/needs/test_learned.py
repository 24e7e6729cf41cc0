from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.synthetic import OSLO, at, commuters, prices
from wattherd.app.forecast import learn_habits
from wattherd.app.needs.learned import ShortfallCost, expect, learned_need, learned_stages
from wattherd.domain.needs import LiveSession, Request, resolve_need
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, local_hours
from wattherd.forecasting.distribution import Joint
from wattherd.forecasting.waiting import UNDER_HALF_KWH, best_slots, stage_ends

NOW = at("2019-11-19", 18)
SETTINGS = Settings(timezone=OSLO)
PRICES = prices("2019-10-01", "2019-11-25", noise=0)


def alone(**columns):
    return commuters("2019-10-01", 49, lambda number, day: 1, **columns)


HISTORY = Sessions.join(
    [
        commuters("2019-10-01", 49, lambda number, day: 5, site="flats"),
        alone(leave=10, user="late", site="flats"),
        alone(leave=-2, user="night-shift", site="flats"),
        alone(leave=5, user="", station="wallbox", site="house"),
    ]
)
HABITS = learn_habits(HISTORY, NOW, OSLO, SETTINGS.forecast)


def car(user="driver-1", charger="c", **request):
    return LiveSession("s", charger, 1, NOW, Request(**request), user)


def stages(session, now=NOW, risk=0.5, max_kw=7.2, market=PRICES):
    chosen = Settings(forecast={"shortfall_risk": risk})
    expected = expect(session, HABITS, "flats", chosen)
    return learned_stages(
        session, expected, now, max_kw, chosen, ShortfallCost.of(market, market, now, chosen)
    )


@pytest.mark.parametrize(
    ("session", "site", "hour"),
    [
        (car("late"), "flats", 10),
        (car("night-shift"), "flats", 22),
        (car("", "wallbox"), "flats", 5),
        (car("stranger"), "house", 5),
        (car("stranger"), "flats", 7),
        (car("stranger"), "new site", 7),
    ],
)
def test_habits_are_the_drivers_then_the_sites_then_the_areas(session, site, hour):
    expected = expect(session, HABITS, site, SETTINGS)
    median = expected.departure.quantiles(np.array([0.5]))
    assert local_hours(median, OSLO)[0] == pytest.approx(hour, abs=0.4)
    assert expected.energy_kwh.quantile(0.5) == pytest.approx(10, abs=1.2)


def garage(chargers=20, **columns):
    """Every charger has a car a night. Which drivers leave early is a matter of chance."""
    cars = commuters("2019-10-01", 49, lambda number, day: chargers, site="garage")
    early = np.random.default_rng(3).random(len(cars)) < 0.1
    station = np.array([f"c{k % chargers}" for k in range(len(cars))], object)
    # By chance, none of them has used the first charger.
    departure = np.where(early & (station != "c0"), cars.arrival + 4 * HOUR, cars.departure)
    untagged = {"user": np.full(len(cars), "", object), "station": station, "departure": departure}
    return replace(cars, **untagged | columns)


def gone_by_midnight(history, user=""):
    habits = learn_habits(history, NOW, OSLO, SETTINGS.forecast)
    expected = expect(car(user, "c0"), habits, "garage", SETTINGS)
    assert expected.has_history
    return 1 - expected.departure.above(NOW + 6 * HOUR)


def test_a_shared_charger_takes_the_sites_risk_of_an_early_departure():
    assert gone_by_midnight(garage()) == pytest.approx(0.1, abs=0.04)


def test_a_charger_stands_for_its_driver_where_chargers_differ_or_are_few():
    cars = garage()
    odd = np.arange(len(cars)) % 2
    assert gone_by_midnight(garage(energy_kwh=cars.energy_kwh * (1 + odd))) < 0.02
    assert gone_by_midnight(garage(departure=cars.departure + odd * DAY)) < 0.02
    assert gone_by_midnight(garage(chargers=4)) < 0.02


def test_a_tagged_driver_keeps_their_habits_among_shared_chargers():
    cars = garage()
    tagged = garage(user=np.where(cars.station == "c0", "regular", cars.user))
    assert gone_by_midnight(tagged, "regular") < 0.02


def test_weekends_have_their_own_departures():
    weekend = np.isin((alone().departure // DAY + 3) % 7, (5, 6))
    history = replace(alone(), departure=alone().departure + 5 * HOUR * weekend)
    habits = learn_habits(history, NOW, OSLO, SETTINGS.forecast)
    for day, stay_hours in (("2019-11-20", 13), ("2019-11-22", 18)):
        expected = habits.forecast(at(day, 18), "driver-0", "", SETTINGS.needs)
        assert expected.departure.quantile(0.5) == pytest.approx(at(day, 18 + stay_hours), abs=HOUR)


def test_departure_keeps_to_the_clock_when_it_changes():
    expected = HABITS.forecast(at("2020-03-28", 18), "late", "flats", SETTINGS.needs)
    median = expected.departure.quantiles(np.array([0.5]))
    assert local_hours(median, OSLO)[0] == pytest.approx(10, abs=0.3)


def test_the_stay_and_the_energy_so_far_update_the_forecast():
    expected = expect(car("night-shift"), HABITS, "flats", SETTINGS)
    late = at("2019-11-20", 3)
    night = late + HOUR * (np.arange(12) + 0.5)
    assert expected.departure.given_above(NOW).above(night)[0] < 0.1
    stays = expected.departure.given_above(late).above(night)
    assert stays[0] > 0.95 and stays[-1] < 0.1 and (np.diff(stays) <= 0).all()
    assert 20 < expected.given(NOW, 20).energy_kwh.quantile(0.5) < 40


def test_a_commuter_waits_for_the_night_and_a_night_worker_does_not():
    first = stages(car())[0]
    assert first.source == "habit" and not first.energy_is_stated
    assert at("2019-11-20", 1) < first.deadline <= at("2019-11-20", 5)
    # The first stage is about what the car will take, so that a fleet's load is not overstated.
    assert first.energy_kwh == pytest.approx(10, abs=1) and stages(car())[-1].energy_kwh > 12
    hurried = stages(car("night-shift"))[0]
    assert hurried.deadline <= at("2019-11-19", 20.5) and hurried.energy_kwh > 9


def test_the_risk_setting_trades_saving_against_leaving_short():
    [at_once] = stages(car(), risk=0)
    assert at_once.deadline == pytest.approx(NOW + at_once.energy_kwh / 7.2 * HOUR)
    waits = [stages(car("stranger"), risk=r)[0].deadline > NOW + 7 * HOUR for r in (0.1, 0.5, 0.95)]
    assert waits[0] is False and waits[-1] is True and waits == sorted(waits)


def test_a_driver_whose_short_stays_need_little_gets_that_first_and_the_rest_at_night():
    errands = replace(alone(), departure=alone().arrival + 3 * HOUR, energy_kwh=np.full(49, 3.0))
    nights = replace(alone(), energy_kwh=np.full(49, 30.0))
    habits = learn_habits(Sessions.join([errands, nights]), NOW, OSLO, SETTINGS.forecast)
    falling = replace(PRICES, value=PRICES.value - (PRICES.start - NOW) / (100 * HOUR))
    expected = expect(car("driver-0"), habits, "", SETTINGS)
    shortfall_cost = ShortfallCost.of(falling, falling, NOW, SETTINGS)
    early, *later = learned_stages(car("driver-0"), expected, NOW, 7.2, SETTINGS, shortfall_cost)
    assert 3 <= early.energy_kwh < 8 and early.deadline < NOW + 3 * HOUR
    assert later[-1].energy_kwh > 30 and later[-1].deadline > at("2019-11-20", 4)


def test_the_currency_does_not_change_the_decision():
    assert stages(car(), market=replace(PRICES, value=PRICES.value * 128)) == stages(car())


def test_what_the_driver_states_stands():
    leaves = NOW + 3 * HOUR
    both = car(departure=leaves, energy_kwh=30)
    assert stages(both) == [resolve_need(both.request, NOW, SETTINGS.products, SETTINGS.needs)]

    [timed] = stages(car(departure=leaves))
    assert (timed.deadline, timed.source, timed.energy_is_stated) == (leaves, "driver", False)
    assert 12 < timed.energy_kwh < 15

    [sized] = stages(car(energy_kwh=20))
    assert (sized.energy_kwh, sized.source, sized.energy_is_stated) == (20, "habit", True)
    assert at("2019-11-20", 1) < sized.deadline < at("2019-11-20", 7)

    [green] = stages(car(product="green"))
    assert green.source == "product" and green.energy_kwh == pytest.approx(10, abs=1)
    assert green.deadline == pytest.approx(NOW + green.energy_kwh / 1.5 * HOUR)


def test_a_full_car_or_a_small_battery_bounds_the_guess():
    assert stages(replace(car(), delivered_kwh=4, full=True))[-1].energy_kwh == 4
    assert stages(car(battery_kwh=6))[-1].energy_kwh == 6


def test_without_history_or_prices_there_is_still_a_need():
    nothing = learn_habits(Sessions.join([]), NOW, OSLO, SETTINGS.forecast)
    assert expect(car(), nothing, "flats", SETTINGS) is None
    assert learned_need(car(), None, NOW, 7.2, SETTINGS).source == "default"
    need = learned_need(car(), expect(car(), HABITS, "flats", SETTINGS), NOW, 7.2, SETTINGS)
    assert at("2019-11-20", 5) < need.deadline < at("2019-11-20", 7)
    assert stages(car(), market=Prices.empty())[0].deadline < NOW + 3 * HOUR


@settings(max_examples=60)
@given(st.floats(0, 400), st.floats(-5, 3000), st.floats(0, 350), st.floats(0, 1), st.booleans())
def test_stages_rise_and_can_be_met(hours, delivered_kwh, max_kw, risk, states_energy):
    session = replace(car(energy_kwh=40 if states_energy else None), delivered_kwh=delivered_kwh)
    now, kwh = NOW + hours * HOUR, max(delivered_kwh, 0)
    for need in stages(session, now, risk, max_kw):
        assert now <= need.deadline < np.inf
        assert states_energy or need.energy_kwh >= kwh
        assert need.energy_kwh - kwh <= max(max_kw, 1e-3) * (need.deadline - now) / HOUR + 1e-3
        now, kwh = need.deadline, need.energy_kwh


@pytest.mark.parametrize("seed", range(8))
def test_the_slots_are_the_best_of_all_and_deadlines_reproduce_them(seed):
    rng = np.random.default_rng(seed)
    mass = rng.random((10, 10)) ** 4 + 9 * (np.arange(10) == 9)
    table = (mass / mass.sum())[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1]
    premium, middles = rng.normal(0, 20, 9), np.arange(9) + 0.5
    # In this table, row n needs between n and n + 1 kWh, and column n leaves in slot n.
    joint = Joint(np.arange(10.0), np.arange(10.0), table)
    slots = best_slots(joint, np.arange(5.0), 0.0, middles, premium, 50)

    def cost(chosen):
        """Over every need and departure, with half of each where it falls within a step or slot."""
        total, bins = 0.0, np.arange(10)
        for step, slot in enumerate(chosen):
            wanted, there = np.clip(bins - step + 0.5, 0, 1), np.clip(bins - slot + 0.5, 0, 1)
            total += wanted @ mass @ (there * premium[slot] + (1 - there) * 50)
            total += (bins // 2 == step) @ mass @ (1 - there) * UNDER_HALF_KWH * 50
        return total

    assert tuple(slots) == min(combinations(range(9), 4), key=cost)
    planned = []
    for done in stage_ends(slots, premium):
        window = range(planned[-1] + 1 if planned else 0, slots[done - 1] + 1)
        planned += sorted(sorted(window, key=premium.__getitem__)[: done - len(planned)])
    assert planned == slots.tolist()
