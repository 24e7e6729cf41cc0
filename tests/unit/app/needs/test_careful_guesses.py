"""No car waits on a guess that has nothing behind it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.synthetic import OSLO, at, commuters, prices
from wattherd.app.forecast import learn_habits
from wattherd.app.needs.connected import Drivers, may_wait_at
from wattherd.app.plan.area import PlanningInputs, plan_area
from wattherd.domain.forecasts import PastSessions
from wattherd.domain.grid import build_areas
from wattherd.domain.needs import LiveSession, Request
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR

NOW = at("2019-11-19", 18)
PRICES = prices("2019-10-01", "2019-11-25", noise=0)
"""Lowest from 01:00 to 05:00."""


def habits_of(history):
    return learn_habits(history, NOW, OSLO, Settings().forecast)


def nightly(site):
    return habits_of(commuters("2019-10-01", 49, lambda number, day: 5, site=site))


class Depot:
    def __init__(self, max_kw=150, area=None, depot=None, **tables):
        nodes = [{"id": "area", "needs": area}, {"id": "depot", "parent": "area", "needs": depot}]
        chargers = [{"id": "c", "node": "depot", "max_kw": max_kw, "min_a": 0}]
        self.settings = Settings(timezone=OSLO, nodes=nodes, chargers=chargers, **tables)
        self.area = build_areas(self.settings.nodes, self.settings.chargers)["area"]
        self.drivers = Drivers(self.settings)

    def plan(self, habits=None, live=(), **request):
        """The car, and its power now."""
        session = LiveSession("s", "c", 1, NOW, Request(**request), "bus", **dict(live))
        cars = self.drivers.connected_cars(self.area, [session], habits, PRICES, PRICES, NOW)
        return cars[0], plan_area(self.settings, self.area, NOW, cars, PlanningInputs(PRICES)).kw[
            0, 0
        ]


@pytest.mark.parametrize("habits", [None, nightly("flats"), nightly("depot")])
@pytest.mark.parametrize("told", [{"arrival_soc": 0.2}, {"live": {"soc": 0.2}}])
def test_a_bus_at_a_fifth_charges_at_once_and_needs_far_more_than_a_car(habits, told):
    bus, kw = Depot().plan(habits, **told)
    assert kw == pytest.approx(150) and bus.need.energy_kwh == pytest.approx(120)
    assert not bus.need.energy_is_stated


def test_a_battery_is_measured_from_the_first_reading_however_late_that_is_seen():
    depot, leaves = Depot(), NOW + 12 * HOUR
    assert depot.plan(live={"soc": 0.21, "delivered_kwh": 3}, departure=leaves)[1] > 0
    bus, kw = depot.plan(live={"soc": 0.32, "delivered_kwh": 33}, departure=leaves)
    assert kw == 0 and bus.need.energy_kwh == pytest.approx(33 + 0.68 * 300)


@pytest.mark.parametrize("told", [{}, {"energy_kwh": 30}, {"departure": NOW + 12 * HOUR}])
def test_only_history_at_the_site_lets_a_half_known_need_wait(told):
    assert Depot(11).plan(None, **told)[1] == pytest.approx(11)
    assert Depot(11).plan(nightly("flats"), **told)[1] == pytest.approx(11)
    assert Depot(11).plan(nightly("depot"), **told)[1] == 0


def test_the_rise_of_the_state_of_charge_measures_the_battery():
    depot, leaves = Depot(), NOW + 12 * HOUR
    assert depot.plan(live={"soc": 0.2}, departure=leaves)[1] == pytest.approx(150)
    bus, kw = depot.plan(live={"soc": 0.31, "delivered_kwh": 40}, departure=leaves)
    assert kw == 0 and bus.need.energy_kwh == pytest.approx(40 + 0.69 * 400)
    sized, _ = Depot().plan(live={"soc": 0.5, "delivered_kwh": 10}, battery_kwh=300, target_soc=0.9)
    assert sized.need.energy_kwh == pytest.approx(130)


def test_each_key_of_a_need_comes_from_the_nearest_node_that_sets_it():
    depot = Depot(area={"stay_hours": 11, "energy_kwh": 50}, depot={"energy_kwh": 200})
    bus, kw = depot.plan()
    assert (bus.need.energy_kwh, bus.need.deadline, kw) == (200, NOW + 11 * HOUR, 0)
    assert Depot(depot={"stay_hours": 11}).plan()[1] > 0


def test_energy_that_is_given_at_once_comes_before_a_stated_need_waits():
    depot = Depot(10, depot={"at_once_kwh": 5})
    told = {"energy_kwh": 30, "departure": NOW + 12 * HOUR}
    car, kw = depot.plan(**told)
    assert kw == pytest.approx(10) and may_wait_at(depot.area, car, NOW) == NOW + HOUR / 2
    assert depot.plan(live={"delivered_kwh": 5}, **told)[1] == 0


def test_what_a_car_took_before_it_left_short_is_a_lower_bound():
    arrival = NOW - 24 * HOUR * np.arange(7, 0, -1)
    stated_kwh = [np.nan] * 6 + [18]
    kwh = [2, 10, 20, 30, 3, 40, 4]
    past = Sessions.of(arrival, arrival + HOUR, kwh, user="a", stated_energy_kwh=stated_kwh)
    short = replace(PastSessions.like(past), left_short=np.array([0, 0, 0, 0, 1, 1, 1.0]))
    assert habits_of(past).energy_kwh.tolist() == kwh
    assert habits_of(short).energy_kwh.tolist() == [2, 10, 20, 30, 20, 50, 18]
