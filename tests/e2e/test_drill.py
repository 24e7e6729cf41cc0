import json

import pytest

from wattherd.runtime.drill.run import PATIENCE_S
from wattherd.runtime.drill.verdict import Books


@pytest.mark.timeout(900)
def test_the_short_drill_keeps_every_limit_and_every_kwh(cli):
    result = cli("drill", "--faults", 8, "--clock-change", "autumn", "--json")
    found = json.loads(result.stdout)
    assert found["faults"] == 8
    assert found["sessions"] >= 10
    assert found["first_breaches"] == []
    assert (found["sessions_lost"], found["sessions_doubled"], found["bids_misnumbered"]) == (
        0,
        0,
        0,
    )
    assert found["energy_error"] <= 0.001
    # How soon control is back depends on the machine's load; the full drill holds it to 10 s.
    assert found["slowest_recovery_s"] < PATIENCE_S


def test_the_judge_sees_lost_doubled_and_misbooked_sessions():
    metered = {"a:1": 5.0, "a:2": 3.0, "b:1": 2.0}
    assert Books.compare(metered, {"a:71": 3.0, "a:70": 5.0, "b:1": 2.0, "probe:1": 0.0}).agree
    assert Books.compare(metered, {"a:1": 5.0, "b:1": 2.0}).sessions_lost == 1
    assert Books.compare(metered, metered | {"b:2": 2.0}).sessions_doubled == 1
    assert Books.compare(metered, {"a:1": 5.1, "a:2": 2.9, "b:1": 2.0}).energy_error > 0.01
