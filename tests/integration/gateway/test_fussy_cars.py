"""Cars that need more than 6 A or sleep through a pause, from the frame to the plan and back."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.loop import Loop
from wattherd.app.needs.risk import risk_of
from wattherd.app.plan.area import ConnectedCar, PlanningInputs, plan_area
from wattherd.control.plan_in_force import car_to_steer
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
