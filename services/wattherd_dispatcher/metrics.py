"""The dispatcher's metrics, worked out when they are scraped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from wattherd.runtime.service import Context
from wattherd_dispatcher.steering import Steering

_GAUGES = {
    "area_power_watts": "Power that the area's chargers last reported",
    "area_commanded_watts": "Power that the area's chargers are told to draw",
    "area_room_watts": "What the area's own hard limit leaves for chargers now",
    "area_sessions": "Connected cars",
    "area_sessions_limited": "Cars that get less than they should because of a hard limit",
    "area_connectors_out_of_reach": "Connectors that have not acknowledged a command in time",
    "area_connectors_overdrawing": "Connectors that draw more than they may",
    "area_nodes_overloaded": "Nodes where what chargers may draw does not fit a hard limit",
    "area_meters_silent": "Building meters with no recent reading",
}


@dataclass(eq=False)
class AreaMetrics(Collector):
    context: Context
    areas: Callable[[], list[Steering]]

    def collect(self) -> Iterator[Metric]:
        now = self.context.clock.now()
        families = {
            name: GaugeMetricFamily(f"wattherd_{name}", text, labels=["area"])
            for name, text in _GAUGES.items()
        }
        for steering in self.areas():
            for name, value in self._read(steering, now).items():
                if np.isfinite(value):
                    families[name].add_metric([steering.area.id], value)
        yield from families.values()

    def _read(self, steering: Steering, now: float) -> dict[str, float]:
        # Copies, since the service goes on working while this thread reads.
        outlets = list(steering.controller.outlets.values())
        sessions = [s.session for s in list(steering.live.connectors.values()) if s.session]
        verdicts = steering.decision.verdicts.values()
        timeout_s = self.context.settings.control.ack_timeout_s
        room_kw = steering.controller.limits.import_room_kw(
            steering.area.id, now, steering.building.counted
        )
        return {
            "area_power_watts": 1000 * sum(session.power_kw or 0.0 for session in sessions),
            "area_commanded_watts": 1000 * sum(outlet.level_kw(now) for outlet in outlets),
            "area_room_watts": 1000 * room_kw,
            "area_sessions": len(sessions),
            "area_sessions_limited": sum(verdict.reason == "limit" for verdict in verdicts),
            "area_connectors_out_of_reach": sum(o.out_of_reach(now, timeout_s) for o in outlets),
            "area_connectors_overdrawing": sum(outlet.overdraw_kw > 0 for outlet in outlets),
            "area_nodes_overloaded": len(steering.decision.overloaded),
            "area_meters_silent": sum(load.is_stale(now) for load in steering.building.loads),
        }
