"""What an area offers, on cases small enough to work by hand."""

import pytest

from wattherd.app.flex.area import SolvedArea, area_flex
from wattherd.app.plan.area import ConnectedCar, PlanningInputs, plan_area
from wattherd.domain.grid import build_areas
from wattherd.domain.needs import LiveSession, Need, Request
from wattherd.domain.series import Prices
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, Slots, from_iso

EVENING = from_iso("2026-01-15T18:00:00Z")
RISING, FALLING = range(10, 250, 10), range(250, 10, -10)


def offers(prices, *needs, node=(), charger=(), planning=(), now=EVENING):
    """Each need is kWh, hours, and what else the driver asks."""
    ids = "abc"[: len(needs)]
    settings = Settings(
        nodes=[{"id": "site", **dict(node)}],
        chargers=[{"id": id, "node": "site", **dict(charger)} for id in ids],
        planning=dict(planning),
    )
    area = build_areas(settings.nodes, settings.chargers)["site"]
    cars = [
        ConnectedCar(
            LiveSession(id, id, 1, now, Request(**asked)),
            Need(kwh, now, now + hours * HOUR, "driver", True),
        )
        for id, (kwh, hours, asked) in zip(ids, needs, strict=True)
    ]
    inputs = PlanningInputs(Prices.on(Slots(EVENING, HOUR, 24), prices))
    planned = SolvedArea(plan_area(settings, area, now, cars, inputs), cars, inputs)
    return area_flex(settings, area, now, planned).offers


@pytest.mark.parametrize(("step", "late_s"), [(15, 0), (15, 400), (60, 0), (5, 100)])
def test_a_car_with_time_can_stop_and_one_told_to_charge_now_cannot(step, late_s):
    needs = (30, 8, {}), (30, 8, {"charge_now": True})
    for offer in offers(RISING, *needs, planning={"step_minutes": step}, now=EVENING + late_s):
        assert offer.baseline_kw == pytest.approx(2 * 11.04)
        assert offer.shed_limit_kw == pytest.approx(1.1 * 11.04, abs=0.01)
        assert offer.add_kw == 0


def test_a_little_energy_that_cannot_wait_keeps_six_amps():
    hour = offers(RISING, (11, 2, {}), node={"base_load_kw": 3})[1]
    assert hour.shed_limit_kw == pytest.approx(3 + 1.1 * 4.14, abs=0.01)


def test_a_car_that_needs_more_than_six_amps_keeps_its_own_minimum():
    hour = offers(RISING, (11, 2, {"min_a": 10}))[1]
    assert hour.shed_limit_kw == pytest.approx(1.1 * 6.9, abs=0.01)


@pytest.mark.parametrize("lacking_kwh", [0.002, 0.03])
def test_a_car_just_past_its_deadline_does_not_stop_the_others_being_called(lacking_kwh):
    needs = (lacking_kwh, -1, {}), (20, 10, {}), (20, 10, {})
    for offer in offers(FALLING, *needs, node={"limit_kw": 20}):
        assert offer.add_kw > 8


def test_the_last_watt_hours_of_a_need_take_nothing_from_a_shed():
    for offer in offers(RISING, (0.004, -1, {}), (20, 10, {})):
        assert (offer.shed_kw, offer.shed_limit_kw) == (11.04, 0)


def test_a_car_cannot_wait_if_the_fuse_is_full_afterwards():
    needs = (20, 4, {}), (20, 4, {})
    assert offers(RISING, *needs)[1].shed_limit_kw == 0
    # The three later hours carry 33.12 kWh, or 31.28 kWh without the ten minutes of margin.
    limit_kw = offers(RISING, *needs, node={"limit_a": 16})[1].shed_limit_kw
    assert 40 - 33.12 < limit_kw / 1.1 <= 40 - 31.28


def test_no_car_is_called_at_the_cost_of_one_in_a_hurry():
    needs = (21, 2, {}), (20, 10, {})
    assert offers(FALLING, *needs)[1].add_sessions == ("a", "b")
    assert offers(FALLING, *needs, node={"limit_kw": 12})[1].add_sessions == ()


def test_a_contract_is_respected_and_stopping_a_discharge_adds_load():
    hour = offers(FALLING, (20, 10, {"contract": "cpl"}), (20, 10, {}))[1]
    assert hour.add_sessions == ("b",)
    gives = {"v2g": True, "battery_kwh": 60, "arrival_soc": 0.6}
    hour = offers(FALLING, (20, 20, gives), charger={"max_discharge_kw": 11})[1]
    assert (hour.baseline_kw, hour.shed_kw) == (pytest.approx(-11), 0)
    assert hour.add_kw == pytest.approx(11 + 11.04 * 59 / 60, abs=0.01)
