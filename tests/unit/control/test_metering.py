"""The building's load, as estimated from a meter that also sees the chargers."""

from dataclasses import replace

import numpy as np
import pytest

from wattherd.control.connector_state import ConnectorState, Sent
from wattherd.control.metering import BaseLoad
from wattherd.domain.grid import Charger
from wattherd.domain.settings.meters import Meter

CHARGER = Charger(id="box", node="site", wiring=("L1", "L2", "L3"))


def told(kw, at):
    sent = Sent(1, 1, at, "s", ((at, kw),), at + 1800, 0.0, 600, acknowledged=True)
    return ConnectorState(CHARGER, (sent,), "s", proof_at=at)


def counted_a(load, at, meter_a, *states):
    load.hear(at, np.array([0.69, 1, 1, 1]) * meter_a, states, guard_s=10)
    return load.to_count(at, 60).amps[0]


@pytest.fixture
def load():
    return BaseLoad(Meter(id="main", node="site", margin_a=0), 230)


@pytest.mark.parametrize("silent_s", [60, 600])
def test_a_car_that_stops_unheard_is_not_taken_for_a_quieter_building(load, silent_s):
    silent = replace(told(11.04, 0), sampled_at=100, power_kw=11.04)
    assert counted_a(load, 100, 20 + 16, silent) == pytest.approx(20)
    for at in range(105, 100 + silent_s, 5):
        assert counted_a(load, at, 20, silent) == pytest.approx(20)
    # The car is heard to have left, and another has just been given its room.
    for at in range(100 + silent_s, 200 + silent_s, 5):
        assert counted_a(load, at, 20, told(11.04, 100 + silent_s)) == pytest.approx(20)


def test_a_quieter_building_counts_once_the_chargers_have_reported_since(load):
    def heard_each_minute(at):
        return replace(told(11.04, 0), sampled_at=at // 60 * 60, power_kw=11.04)

    assert counted_a(load, 60, 50 + 16, heard_each_minute(60)) == pytest.approx(50)
    seen = [counted_a(load, at, 20 + 16, heard_each_minute(at)) for at in range(65, 130, 5)]
    assert seen == pytest.approx([50] * 11 + [20] * 2)


def test_a_reduction_that_arrives_late_is_not_taken_for_a_quieter_building(load):
    sent = (*told(11.04, 0).sent, replace(told(4.14, 50).newest, seq=2, acknowledged=False))
    behind = ConnectorState(CHARGER, sent, "s", proof_at=100, sampled_at=100, power_kw=11.04)
    assert counted_a(load, 90, 20) == pytest.approx(20)
    for at in range(105, 160, 5):
        counted_a(load, at, 20 + 6, behind)
    assert load.estimate[1] == pytest.approx(20)
