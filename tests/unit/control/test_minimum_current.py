"""The dispatcher gives a car its minimum current or nothing."""

import pytest

from tests.support.obedient_chargers import Site, garage
from wattherd.control.requested_power import PlannedPower


@pytest.mark.parametrize(("limit_kw", "shares_kw"), [(10, [0, 10]), (11.04, [5.52, 5.52])])
def test_c7_scarce_headroom_pauses_a_car_rather_than_starve_it(limit_kw, shares_kw):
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


@pytest.mark.parametrize(("never_pause", "kw"), [(False, 0), (True, 5.52)])
def test_c8_never_pause_holds_the_car_s_minimum_between_planned_slots(never_pause, kw):
    site = Site(garage(1, never_pause=never_pause))
    site.plug_in("c0:1", planned=PlannedPower(0.0, 0.0, 20.0), min_a=8)
    site.run(20)
    assert site.power_kw() == {"c0:1": kw}
