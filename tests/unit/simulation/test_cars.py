import numpy as np
import pytest

from wattherd.domain.grid import Charger, Node, build_areas
from wattherd.simulation.cars import SimulatedCars, draw
from wattherd.simulation.limit_monitor import LimitMonitor


def drawn_kw(offered_kw, headroom_kwh=50.0, stored_kwh=0.0):
    car = SimulatedCars(*(np.array([value]) for value in (7.2, headroom_kwh, stored_kwh, 0.0)))
    return draw(car, np.array(offered_kw, float)[:, None], 1.0)[:, 0]


def test_a_car_ramps_up_slowly_and_down_within_five_seconds():
    kw = drawn_kw([11] * 30 + [0] * 5)
    assert kw[9] == pytest.approx(3.6)
    assert kw[29] == 7.2
    assert kw[30] > 0 == pytest.approx(kw[34])


def test_a_car_tapers_and_stops_when_full():
    kw = drawn_kw([7.2] * 2400, headroom_kwh=2.0)
    assert kw.sum() / 3600 == pytest.approx(2.0)
    assert kw[1000] < 0.5 * kw[400]
    assert kw[-1] == pytest.approx(0)


def test_a_car_gives_back_no_more_than_it_holds():
    assert drawn_kw([-7.2] * 600, stored_kwh=0.5).sum() / 3600 == pytest.approx(-0.5)


def test_the_witness_sees_a_breach_on_one_phase():
    charger = Charger(id="c", node="site", phases=1, max_kw=7.36, wiring=("L2",))
    monitor = LimitMonitor(
        build_areas([Node(id="site", limit_a=16, limit_kw=20)], [charger])["site"]
    )
    monitor.see(np.arange(3600.0), 1.0, [(charger, 1)], np.full((3600, 1), 4.68))
    assert monitor.exceeded_kwh == pytest.approx(1.0)
