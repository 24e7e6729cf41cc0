"""Supplies other than 3 × 400 V with a neutral."""

import pytest

from tests.support.obedient_chargers import Site, area_of
from wattherd.control.limits import Limits
from wattherd.control.observations import Sample
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Charger, Node

PAIRS = (("L1", "L2"), ("L2", "L3"), ("L3", "L1"))


def between(*lines, **facts):
    return Charger(id="".join(lines), node="main", phases=1, max_kw=7.36, wiring=lines, **facts)


@pytest.mark.parametrize("stated", [{}, {"neutral": False, "voltage_v": 230}])
def test_with_no_neutral_a_charger_counts_on_both_its_lines(stated):
    area = area_of([Node(id="main", limit_a=25, **stated)], [between(*pair) for pair in PAIRS])
    site = Site(area)
    for id in site.boxes:
        site.plug_in(id)
    site.run(900, silent=())
    amps = [kw / 0.23 for kw in site.power_kw().values()]
    assert max(a + b for a, b in zip(amps, amps[1:] + amps[:1], strict=True)) <= 25 + 1e-6
    assert sum(amps) >= 31
    fallbacks_a = [box.command.fallback_kw / 0.23 for box in site.boxes.values()]
    assert fallbacks_a == pytest.approx([12.5] * 3, abs=0.7)


@pytest.mark.parametrize(("amps", "lines"), [((16, 0, 0), 3), ((16, 16, 0), 2)])
def test_with_no_neutral_no_car_counts_on_one_line(amps, lines):
    three = Charger(id="three", node="main", wiring=("L1", "L2", "L3"))
    site = Site(area_of([Node(id="main", limit_a=25, neutral=False)], [three]))
    site.plug_in("three:1")
    site.run(120)
    for ago_s in (60, 0):
        site.controller.hear_sample("three:1", Sample(site.now - ago_s, 3.68, amps))
    assert (site.controller.states["three:1"].car_phases or 3) == lines


def test_with_no_neutral_three_phases_and_other_loads_draw_more_current():
    node = Node(id="main", limit_a=63, base_load_kw=10, neutral=False)
    area = area_of([node], [Charger(id="three", node="main", max_kw=12.7)])
    assert Limits(area).permanent[0, 1] == pytest.approx(63 - 10_000 / (230 * 3**0.5))
    assert area.chargers["three"].max_a == pytest.approx(32, abs=0.2)


@pytest.mark.parametrize(
    ("of_area", "of_charger"), [({"voltage_v": 120}, {}), ({}, {"voltage_v": 120})]
)
def test_at_120_v_other_loads_leave_less_of_the_fuse(of_area, of_charger):
    node = Node(id="main", limit_a=100, base_load_kw=18, **of_area)
    area = area_of([node], [between("L1", **of_charger), between("L1", "L2")])
    assert Limits(area).permanent[0, 1:4].tolist() == pytest.approx([50] * 3)
    assert [charger.voltage_v for charger in area.chargers.values()] == [120, 207.8]


@pytest.mark.parametrize(
    ("nodes", "cause"),
    [
        ([Node(id="main", neutral=False)], "no neutral, so its wiring names two lines"),
        ([Node(id="main", voltage_v=400)], "write 231"),
        ([Node(id="top"), Node(id="main", parent="top", voltage_v=120)], "only an area"),
    ],
)
def test_a_supply_that_cannot_be_is_refused(nodes, cause):
    with pytest.raises(InputError, match=cause):
        area_of(nodes, [between("L1")])
