"""Each node's load and headroom now."""

from math import ceil

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.base_load import base_load_a, base_load_kw
from wattherd.domain.grid import profile_at
from wattherd.domain.ids import connector_id
from wattherd.domain.model import Instant
from wattherd.messaging.payloads import MeterReading
from wattherd_console.api.common import Figure, View
from wattherd_console.context import ConsoleContext
from wattherd_console.live import AreaNow, CarNow

_TOLERANCE = 0.02


class NodeView(View):
    id: str
    parent: str | None
    area: str
    depth: int
    cars: int
    charging_kw: Figure
    base_kw: Figure
    """Other loads: by the node's meter if it has a live one, else as declared."""
    metered: bool
    meter_silent: bool
    load_a: tuple[Figure, Figure, Figure]
    limit_kw: Figure | None
    """The hard limit on the whole load now, temporary ones included."""
    limit_until: Instant | None
    """Set while a temporary limit is the lowest."""
    limit_a: Figure | None
    soft_limit_kw: Figure | None
    headroom_kw: Figure | None
    """What more it could carry, spread evenly over the phases. Null with no hard limit."""
    used: Figure | None
    """The share in use of its tightest hard limit."""

    @property
    def is_over(self) -> bool:
        return self.used is not None and self.used > 1 + _TOLERANCE


def node_views(context: ConsoleContext, state: AreaNow) -> list[NodeView]:
    """Each node before those below it."""
    area, now, instant = state.area, state.now, np.array([state.now])
    kw_per_amp, chargers = area.kw_per_amp, _chargers_load(state)
    meters = [meter for meter in context.settings.meters if meter.node in area.nodes]
    newest: dict[str, MeterReading] = context.store.meters.newest(area.id) if meters else {}
    shown = {
        meter.node: reading.kw_and_amps(area.voltage_v)
        - meter.includes_chargers * chargers[meter.node][:4]
        for meter in meters
        if (reading := newest.get(meter.id)) and now - (reading.at or 0.0) <= meter.stale_after_s
    }
    base = base_load_kw(area, instant, {node: base[:1] for node, base in shown.items()})
    base_a = base_load_a(area, instant.repeat(3), {node: base[1:] for node, base in shown.items()})
    temporary = [limit for limit in context.limits.get(area.id, now) if limit.start <= now]
    views = {}
    for node in area.nodes.values():
        base_kw, charging_kw = float(base[node.id][0]), float(chargers[node.id][0])
        load_a = chargers[node.id][1:4] + base_a[node.id]
        limits: list[tuple[float, float | None]] = [
            (limit.limit_kw + (0.0 if limit.whole_load else base_kw), limit.end)
            for limit in temporary
            if limit.node == node.id
        ]
        limits[:0] = [] if node.limit_kw is None else [(node.limit_kw, None)]
        limit_kw, until = min(limits, key=lambda limit: limit[0], default=(None, None))
        loads = [] if limit_kw is None else [(base_kw + charging_kw, limit_kw)]
        if node.limit_a is not None:
            loads.append((load_a.max() * kw_per_amp, node.limit_a * kw_per_amp))
        soft = node.soft_limit_kw
        views[node.id] = NodeView(
            id=node.id,
            parent=node.parent,
            area=area.id,
            depth=len(area.path(node.id)) - 1,
            cars=int(chargers[node.id][4]),
            charging_kw=charging_kw,
            base_kw=base_kw,
            metered=node.id in shown,
            meter_silent=node.id not in shown and any(m.node == node.id for m in meters),
            load_a=tuple(load_a),
            limit_kw=limit_kw,
            limit_until=until,
            limit_a=node.limit_a,
            soft_limit_kw=None if soft is None else profile_at(soft, instant, area.timezone)[0],
            headroom_kw=min((limit - load for load, limit in loads), default=None),
            used=max((load / max(limit, 0.01) for load, limit in loads), default=None),
        )
    return [views[id] for id in sorted(views, key=lambda id: area.path(id)[::-1])]


def _phases(car: CarNow, state: AreaNow) -> int | None:
    """Where a charger reports no currents, the fewest phases that its limit and power allow."""
    charger, session = car.charger, car.session
    commanded = state.states.get(connector_id(charger.id, session.connector))
    if car.phases or session.current_a or not (commanded and commanded.sent and charger.min_a):
        return car.phases
    sent = commanded.sent[-1]
    each_kw = abs(sent.kw_at(state.now)) / (sent.phases or charger.phases)
    needed = abs(session.power_kw or 0.0) / each_kw if each_kw else charger.phases
    return min(charger.phases, max(1, ceil(needed - 0.15)))


def _chargers_load(state: AreaNow) -> dict[str, Floats]:
    """By node, with those below: kW, the amps on L1, L2 and L3, and how many cars."""
    sums = {id: [0.0] * 5 for id in state.area.nodes}
    for car in state.cars.values():
        row, kw = sums[car.charger.node], car.session.power_kw or 0.0
        row[4] += 1
        if kw:
            for place, per_kw in enumerate((1.0, *car.charger.amps_per_kw(_phases(car, state)))):
                row[place] += kw * per_kw
    return state.area.summed_up(lambda node: np.array(sums[node.id]))
