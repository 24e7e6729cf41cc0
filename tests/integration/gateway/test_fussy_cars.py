"""Cars that need more than 6 A or sleep through a pause, from the frame to the plan and back."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.loop import Loop
from tests.support.obedient_chargers import Site, garage
from wattherd.app.needs.risk import risk_of
from wattherd.app.plan.area import ConnectedCar, PlanningInputs, plan_area
from wattherd.control.plan_in_force import car_to_steer
from wattherd.control.requested_power import PlannedPower
from wattherd.domain.needs import Request
from wattherd.domain.series import Series
from wattherd.domain.time import DAY, Slots
from wattherd.storage.redis.connector_states import RedisConnectorStateStore
from wattherd.storage.redis.fleet import RedisFleetStore


def steer(bench, loop):
    """One round of a real dispatcher."""
    bench.settle()
    loop.step(bench.now - loop.clock.now())
    bench.deliver([received for received in loop.published if received.topic.endswith("command")])
    loop.published.clear()
    bench.settle()


@pytest.mark.parametrize(("limit_kw", "shares_kw"), [(10, [0, 10]), (11.04, [5.52, 5.52])])
def test_c7_scarce_room_pauses_a_car_rather_than_starve_it(limit_kw, shares_kw):
    site = Site(garage(2, limit_kw=limit_kw, fallback_kw=0))
    site.run(40)
    for id in site.boxes:
        site.plug_in(id, min_a=8)
    site.run(100)
    assert sorted(site.power_kw().values()) == shares_kw


@pytest.mark.parametrize(("min_a", "kw"), [(3, 4.14), (7.2, 5.52), (32, 11.04)])
def test_c7_a_low_plan_runs_at_the_car_s_minimum_within_the_rating(min_a, kw):
    site = Site(garage(1))
    site.plug_in("c0:1", planned=PlannedPower(3.0, 0.0, 0.5), min_a=min_a)
    site.run(20)
    assert site.power_kw() == {"c0:1": kw}


@pytest.mark.parametrize("watts", [350, None])
def test_c7_a_car_that_takes_next_to_nothing_at_6_a_gets_8(bench, version, watts):
    charger = bench.charging(version)
    bench.command(charger.session, 0)
    bench.command(charger.session, 4.14)
    charger.state("Charging" if watts else "SuspendedEV")
    minimums = []
    for _ in range(4):
        bench.wait(100)
        if watts:
            charger.sample(watts=watts)
        minimums.append(bench.live()[0].request.min_a)
    assert (minimums[:2], minimums[-1]) == ([None, None], 8)
    assert bench.flagged("car_trickles")


def test_c8_a_sleeping_car_stays_short_and_out_of_the_plan_until_it_wakes(bench):
    charger = bench.charging()
    bench.command(charger.session, 0)
    bench.command(charger.session, 11.04)
    charger.state("SuspendedEV")
    bench.wait(200)
    bench.restart()
    session, charger = charger.session, bench.dial()
    charger.session = session
    charger.state("SuspendedEV")
    area = RedisFleetStore(bench.redis, bench.settings).load().areas["site"]
    day = Slots.covering(bench.now, bench.now + DAY)
    inputs = PlanningInputs(Series.on(day, np.full(day.count, 50.0)))

    def outcome():
        car = replace(bench.live()[0], request=Request(energy_kwh=20, departure=day.end))
        need = car_to_steer(bench.settings, car, None, bench.now).need
        plan = plan_area(bench.settings, area, bench.now, [ConnectedCar(car, need)], inputs)
        risk = risk_of(car, need, 11.04, None, bench.now)
        return bool(plan.kw.any()), plan.shortfall_kwh[0], plan.reasons[0], risk

    assert outcome() == (False, 20, "asleep", (20, "asleep"))
    charger.sample(watts=11000)
    assert outcome() == (True, 0, "", None)


def test_c8_a_full_car_is_still_full_after_a_pause(bench):
    charger = bench.charging()
    bench.command(charger.session, 11.04)
    charger.state("SuspendedEV")
    for kw in (0, 4.14):
        bench.command(charger.session, kw)
        bench.wait(400)
    [car] = bench.live()
    assert (car.full, car.asleep, car.request.min_a) == (True, False, None)


@pytest.mark.parametrize(("never_pause", "kw"), [(False, 0), (True, 5.52)])
def test_c8_never_pause_holds_the_car_s_minimum_between_planned_slots(never_pause, kw):
    site = Site(garage(1, never_pause=never_pause))
    site.plug_in("c0:1", planned=PlannedPower(0.0, 0.0, 20.0), min_a=8)
    site.run(20)
    assert site.power_kw() == {"c0:1": kw}


def test_c8_a_sleeping_car_keeps_an_offer_and_shadow_mode_forgets_what_was_acknowledged(bench):
    loop = Loop(bench.redis, bench.settings, bench.now, "dispatcher")
    charger = bench.charging()
    bench.command(charger.session, 0)
    steer(bench, loop)
    charger.state("SuspendedEV")
    for _ in range(2):
        bench.wait(200)
        steer(bench, loop)
    states = RedisConnectorStateStore(bench.redis)
    assert states.get("site")["CP-1:1"].setpoint.reason == "asleep"
    assert charger.allows_kw()[0] >= 4.14
    loop.stop("dispatcher")
    shadow = bench.settings.model_copy(update={"shadow": True})
    Loop(bench.redis, shadow, bench.now, "dispatcher").step()
    assert states.get("site")["CP-1:1"].state().at_rating
