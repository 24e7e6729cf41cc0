"""Each node's load and headroom now."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import ceil

import numpy as np

from wattherd.app.area.snapshot import Kept
from wattherd.control.stored_state import StoredState
from wattherd.domain.arrays import Floats
from wattherd.domain.base_load import base_load_a, base_load_kw
from wattherd.domain.grid import Area, Charger, TemporaryLimit, profile_at
from wattherd.domain.ids import connector_id
from wattherd.domain.model import Figure, Instant, View
from wattherd.domain.needs import LiveSession
from wattherd.domain.settings.meters import Meter
from wattherd.messaging.payloads import MeterReading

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
    kept_kw: Figure
    """Kept free for connectors that cannot be steered, beyond what they are seen to draw."""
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
    """What more cars could get, spread evenly over the phases. Negative only if the load is over a
    limit, and null with no hard limit."""
    used: Figure | None
    """The share in use of its tightest hard limit."""

    @property
    def is_over(self) -> bool:
        return self.used is not None and self.used > 1 + _TOLERANCE


def node_views(
    area: Area,
    sessions: Sequence[LiveSession],
    states: Mapping[str, StoredState],
    readings: Sequence[tuple[Meter, MeterReading | None]],
    temporary: Sequence[TemporaryLimit],
    unsteered: Sequence[Kept],
    now: float,
) -> list[NodeView]:
    """Each node before those below it. `readings` has every meter, with its newest."""
    instant, kw_per_amp = np.array([now]), area.kw_per_amp
    chargers = _chargers_load(area, sessions, states, now)
    kept = _kept_load(area, states, kept_free_kw(sessions, states, unsteered, now))
    shown = {
        meter.node: reading.kw_and_amps(area.voltage_v)
        - meter.includes_chargers * chargers[meter.node][:4]
        for meter, reading in readings
        if reading and now - (reading.at or 0.0) <= meter.stale_after_s
    }
    base = base_load_kw(area, instant, {node: base[:1] for node, base in shown.items()})
    base_a = base_load_a(area, instant.repeat(3), {node: base[1:] for node, base in shown.items()})
    views = {}
    for node in area.nodes.values():
        base_kw, charging_kw = float(base[node.id][0]), float(chargers[node.id][0])
        load_a = chargers[node.id][1:4] + base_a[node.id]
        limits: list[tuple[float, float | None]] = [
            (limit.limit_kw + (0.0 if limit.whole_load else base_kw), limit.end)
            for limit in temporary
            if limit.node == node.id and limit.start <= now
        ]
        limits[:0] = [] if node.limit_kw is None else [(node.limit_kw, None)]
        limit_kw, until = min(limits, key=lambda limit: limit[0], default=(None, None))
        kept_kw, with_kept_a = kept[node.id][0], (load_a + kept[node.id][1:]).max()
        loads = [] if limit_kw is None else [(base_kw + charging_kw, limit_kw)]
        free_kw = [limit - load - kept_kw for load, limit in loads]
        if node.limit_a is not None:
            loads.append((load_a.max() * kw_per_amp, node.limit_a * kw_per_amp))
            free_kw.append((node.limit_a - with_kept_a) * kw_per_amp)
        over_kw = max([0.0, *(load - limit for load, limit in loads)])
        soft = node.soft_limit_kw
        views[node.id] = NodeView(
            id=node.id,
            parent=node.parent,
            area=area.id,
            depth=len(area.path(node.id)) - 1,
            cars=int(chargers[node.id][4]),
            charging_kw=charging_kw,
            base_kw=base_kw,
            kept_kw=kept_kw,
            metered=node.id in shown,
            meter_silent=node.id not in shown and any(m.node == node.id for m, _ in readings),
            load_a=tuple(load_a),
            limit_kw=limit_kw,
            limit_until=until,
            limit_a=node.limit_a,
            soft_limit_kw=None if soft is None else profile_at(soft, instant, area.timezone)[0],
            headroom_kw=max(min(free_kw), 0.0 - over_kw) if loads else None,
            used=max((load / max(limit, 0.01) for load, limit in loads), default=None),
        )
    return [views[id] for id in sorted(views, key=lambda id: area.path(id)[::-1])]


def _phases(
    session: LiveSession, charger: Charger, state: StoredState | None, now: float
) -> int | None:
    """Where a charger reports no currents, the fewest phases that its limit and power allow."""
    if session.seen_phases or session.current_a or not (state and state.sent and charger.min_a):
        return session.seen_phases
    sent = state.sent[-1]
    each_kw = abs(sent.kw_at(now)) / (sent.phases or charger.phases)
    needed = abs(session.power_kw or 0.0) / each_kw if each_kw else charger.phases
    return min(charger.phases, max(1, ceil(needed - 0.15)))


def kept_free_kw(
    sessions: Sequence[LiveSession],
    states: Mapping[str, StoredState],
    unsteered: Sequence[Kept],
    now: float,
) -> dict[str, float]:
    """By connector, what it may draw beyond what it is seen to."""
    kept_kw: defaultdict[str, float] = defaultdict(float)
    for kept in unsteered:
        kept_kw[kept.connector] += kept.kw
    for session in sessions:
        id = connector_id(session.charger, session.connector)
        if session.power_kw is None and id in states and states[id].is_for(session.id):
            kept_kw[id] = max(kept_kw[id], states[id].state().level_kw(now))
        elif id in kept_kw:
            kept_kw[id] = max(kept_kw[id] - max(session.power_kw or 0.0, 0.0), 0.0)
    return kept_kw


def _kept_load(
    area: Area, states: Mapping[str, StoredState], kept_kw: Mapping[str, float]
) -> dict[str, Floats]:
    """By node, with those below: the kW that may be drawn unseen, and the amps on L1, L2 and L3."""
    own = {id: np.zeros(4) for id in area.nodes}
    for id, kw in kept_kw.items():
        if (charger := states[id].charger).node in own:
            own[charger.node] += kw * np.array([1.0, *charger.amps_per_kw()])
    return area.summed_up(lambda node: own[node.id])


def _chargers_load(
    area: Area, sessions: Sequence[LiveSession], states: Mapping[str, StoredState], now: float
) -> dict[str, Floats]:
    """By node, with those below: kW, the amps on L1, L2 and L3, and how many cars."""
    sums = {id: [0.0] * 5 for id in area.nodes}
    for session in sessions:
        charger = area.chargers[session.charger]
        row = sums[charger.node]
        row[4] += 1
        if kw := session.power_kw:
            state = states.get(connector_id(charger.id, session.connector))
            amps = charger.amps_per_kw(_phases(session, charger, state, now))
            for place, per_kw in enumerate((1.0, *amps)):
                row[place] += kw * per_kw
    return area.summed_up(lambda node: np.array(sums[node.id]))
