"""The dispatcher's metrics, worked out when they are scraped."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from wattherd.control.limits import EXPORT, IMPORT, headroom_kw, loading
from wattherd.domain.grid import PHASES
from wattherd.runtime.service import Context
from wattherd_dispatcher.steering import AreaSteering

_GAUGES = {
    "area_info": ("Always 1; names the area's portfolio", "portfolio"),
    "area_power_watts": ("Power that the area's chargers last reported",),
    "area_commanded_watts": ("Power that the area's chargers are told to draw",),
    "area_sessions": ("Connected cars",),
    "area_sessions_limited": ("Cars that get less than they should because of a hard limit",),
    "area_chargers": ("Chargers placed in the area",),
    "area_chargers_stale": ("Chargers that have not been heard from for start_wait_s",),
    "area_connectors_out_of_reach": ("Connectors that have not acknowledged a command in time",),
    "area_connectors_overdrawing": ("Connectors that draw more than they may",),
    "area_nodes_overloaded": ("Nodes where what chargers may draw does not fit a hard limit",),
    "area_nodes_over_limit": ("Nodes where what chargers report is above a hard limit",),
    "area_meters_silent": ("Building meters with no recent reading",),
    "node_power_watts": ("Power that the chargers under a limited node draw", "node"),
    "node_room_watts": ("What the node's hard limits leave for chargers now", "node"),
    "node_current_amperes": ("Their current, where the node limits it", "node", "phase"),
    "node_room_amperes": ("The current that the node leaves for chargers now", "node", "phase"),
}
_METER_ERROR = 0.03

_Sample = tuple[str, tuple[str, ...], float]


@dataclass(eq=False)
class AreaMetrics(Collector):
    context: Context
    areas: Callable[[], list[AreaSteering]]

    def collect(self) -> Iterator[Metric]:
        now = self.context.clock.now()
        families = {
            name: GaugeMetricFamily(f"wattherd_{name}", text, labels=["area", *labels])
            for name, (text, *labels) in _GAUGES.items()
        }
        for steering in self.areas():
            area = steering.area
            samples = (
                ("area_info", (self.context.settings.portfolio_of(area).id,), 1.0),
                *((name, (), value) for name, value in self._read(steering, now).items()),
                *self._nodes(steering, now),
            )
            for name, labels, value in samples:
                if np.isfinite(value):
                    families[name].add_metric([area.id, *labels], value)
        yield from families.values()

    def _read(self, steering: AreaSteering, now: float) -> dict[str, float]:
        # Copies, since the service goes on working while this thread reads.
        states = list(steering.controller.states.values())
        sessions = [s.session for s in list(steering.live.connectors.values()) if s.session]
        setpoints = steering.decision.setpoints.values()
        control, chargers = self.context.settings.control, steering.area.chargers
        timeout_s = control.ack_timeout_s
        heard = {s.charger.id for s in states if now - s.proof_at <= control.start_wait_s}
        return {
            "area_power_watts": 1000 * sum(session.power_kw or 0.0 for session in sessions),
            "area_commanded_watts": 1000 * sum(state.level_kw(now) for state in states),
            "area_sessions": len(sessions),
            "area_sessions_limited": sum(setpoint.reason == "limit" for setpoint in setpoints),
            "area_chargers": len(chargers),
            "area_chargers_stale": len(chargers.keys() - heard),
            "area_connectors_out_of_reach": sum(s.out_of_reach(now, timeout_s) for s in states),
            "area_connectors_overdrawing": sum(state.overdraw_kw > 0 for state in states),
            "area_nodes_overloaded": len(steering.decision.overloaded),
            "area_meters_silent": sum(load.is_stale(now) for load in steering.building.loads),
        }

    def _nodes(self, steering: AreaSteering, now: float) -> Iterator[_Sample]:
        area, limits = steering.area, steering.controller.limits
        headroom = limits.headroom(np.array([now, now + 1]), steering.building.counted)[:, :, 0]
        load = np.zeros_like(headroom)
        fresh_since = now - self.context.settings.control.start_wait_s
        for id, report in list(steering.live.connectors.items()):
            session, state = report.session, steering.controller.states.get(id)
            if state and session and (kw := session.power_kw) and session.power_at >= fresh_since:
                per_kw = loading(state.charger, state.car_phases, discharge=kw < 0)
                load[limits.above(state.charger)] += abs(kw) * per_kw
        over = load > headroom * (1 + _METER_ERROR) + 0.1
        yield "area_nodes_over_limit", (), int(over.any(axis=1).sum())

        below = Counter(index for each in area.chargers.values() for index in limits.above(each))
        for index, node in enumerate(limits.nodes):
            # A node with one charger, such as a home, would be a label per charger.
            if below[index] < 2 and node != area.id:
                continue
            amps = headroom[index, 1:EXPORT]
            yield "node_power_watts", (node,), 1000 * load[index, IMPORT]
            yield "node_room_watts", (node,), 1000 * headroom_kw(headroom[index], area.voltage_v)
            if np.isfinite(amps).all():
                for phase, drawn, left in zip(PHASES, load[index, 1:EXPORT], amps, strict=True):
                    yield "node_current_amperes", (node, phase), drawn
                    yield "node_room_amperes", (node, phase), left
