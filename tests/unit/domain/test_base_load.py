import numpy as np
import pytest

from wattherd.domain.base_load import base_load_a, base_load_kw, solar_kw
from wattherd.domain.grid import Charger, Node, build_areas

NODES = (
    Node(id="site", base_load_kw=6.9),
    Node(id="flats", parent="site", base_load_a=20, solar_kw=4),
    Node(id="lift", parent="site", base_load_kw=6.9, base_load_a=30),
)
[AREA] = build_areas(NODES, ()).values()
NOW = np.zeros(1)


def figures(by_node):
    return [float(each[0]) for each in by_node.values()]


def test_kilowatts_and_amperes_give_each_other_and_add_up_the_tree():
    assert figures(base_load_kw(AREA, NOW)) == pytest.approx([27.6, 13.8, 6.9])
    assert figures(base_load_a(AREA, NOW)) == pytest.approx([60, 20, 30])
    assert figures(solar_kw(AREA, NOW)) == [4, 4, 0]


def test_a_meter_replaces_all_that_is_declared_below_it_except_in_its_gaps():
    load = base_load_kw(AREA, np.zeros(2), {"flats": np.array([1.0, np.nan])})
    assert load["site"] == pytest.approx([14.8, 27.6])


@pytest.mark.parametrize(
    ("phases", "limits", "kw"),
    [(None, (), 11.04), (1, (), 3.68), (None, (7.2, None), 7.2), (1, (7.2, 3.0), 3.0)],
)
def test_a_cars_highest_power_is_the_lowest_that_is_known(phases, limits, kw):
    assert Charger(id="a", node="site").most_kw(phases, *limits) == pytest.approx(kw)
