from dataclasses import replace

import pytest

from tests.support.example_garage import AREA, SETTINGS, START
from wattherd.app.plan.area import ConnectedCar, PlanningInputs, plan_area
from wattherd.domain.needs import LiveSession, Need, Request
from wattherd.domain.series import Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import HOUR, Slots

DEAR_THEN_CHEAP = PlanningInputs(Series.on(Slots(START, HOUR, 48), [200, 100, 90, 80] + [70] * 44))
NO_PEAK_CHARGE = SETTINGS.model_copy(update={"portfolios": type(SETTINGS)().portfolios})


def replan(energy_kwh, **more):
    """Two one-phase cars on L1, where 25 A give 23 kWh in their four hours."""
    need = Need(energy_kwh / 2, START, START + 4 * HOUR, "driver", True)
    cars = [
        ConnectedCar(LiveSession(b, b, 1, START, Request()), need) for b in ("bay-03", "bay-10")
    ]
    return plan_area(NO_PEAK_CHARGE, AREA, START, cars, DEAR_THEN_CHEAP, **more)


def test_with_room_to_spare_the_cheap_hours_are_used_in_full():
    plan = replan(15)
    assert not plan.tight
    assert plan.total_kw[:15] == pytest.approx([0] * 4 + [*plan.total_kw[4:8]] + [5.75] * 7)


def test_near_scarcity_the_room_that_is_here_now_is_used():
    plan = replan(21)
    assert plan.tight
    assert plan.total_kw[:12] == pytest.approx([5.75] * 12)
    assert not plan.shortfall_kwh.any()


def test_cars_that_come_after_the_last_has_left_are_still_expected():
    later = Sessions.of([START + 10 * HOUR], START + 20 * HOUR, 12.0, max_kw=11.0)
    plan = replan(15, expected=later)
    assert plan.expected_kw[40:].sum() / 4 == pytest.approx(12)
    assert plan.total_kw[:16] == pytest.approx(replan(15).total_kw)
    sooner = replace(later, arrival=later.arrival - 9 * HOUR, departure=later.arrival - 6 * HOUR)
    assert replan(18, expected=sooner).tight
