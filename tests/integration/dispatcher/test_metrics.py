"""What the dispatcher tells Prometheus of limits and chargers."""

import pytest

from wattherd.domain.time import HOUR


def test_power_against_a_cap_stale_chargers_and_latency(depot):
    site = depot("simulator", "ingest", "dispatcher", "grid")

    def metric(name, **labels):
        return site.metric("dispatcher", f"wattherd_{name}", area="feeder", **labels)

    site.run_to(0.25)
    assert metric("node_room_watts", node="feeder") == 24_000
    assert metric("node_power_watts", node="feeder") == pytest.approx(22_000, rel=0.01)
    assert (metric("area_nodes_over_limit"), metric("area_chargers_stale")) == (0, 0)
    acknowledged = site.metric("dispatcher", "wattherd_dispatcher_command_latency_seconds_count")
    assert acknowledged == len(site.heard("ack")) > 0

    del site.services["simulator"]  # The chargers fall silent, with their cars still drawing.
    site.ask("cap", 0, 3, {"limit_kw": 16})
    site.ask("home", 0, 3, {"limit_kw": 5}, "north")
    assert metric("node_room_watts", node="feeder") == 10_000
    assert metric("area_nodes_over_limit") == 2
    assert metric("node_room_watts", node="north") is None

    site.run(HOUR)
    assert metric("area_chargers_stale") == metric("area_chargers") == 2
    assert metric("area_nodes_over_limit") == 0
