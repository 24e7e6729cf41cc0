"""An area's hard limits, as headroom for chargers on each node and channel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.base_load import declared_load
from wattherd.domain.grid import (
    Area,
    Charger,
    DailyProfile,
    Node,
    Phase,
    TemporaryLimit,
    amps_per_kw,
)
from wattherd.domain.time import QUARTER_HOUR

CHANNELS = ("import kW", "L1 A", "L2 A", "L3 A", "export kW")
IMPORT, EXPORT = 0, 4
TOLERANCE = 1e-6


def loading(charger: Charger, phases: int | None = None, *, discharge: bool = False) -> Floats:
    """What one kW puts on each channel."""
    return _loading(charger.lines(phases), charger.voltage_v, phases or charger.phases, discharge)


@lru_cache(maxsize=1024)
def _loading(lines: tuple[Phase, ...], voltage_v: float, phases: int, discharge: bool) -> Floats:
    per_kw = np.array([not discharge, *amps_per_kw(lines, voltage_v, phases), discharge], float)
    per_kw.flags.writeable = False
    return per_kw


def headroom_kw(by_channel: Floats, voltage_v: float) -> float:
    """The most that chargers can import through a node, if they load its phases ideally."""
    return float(min(by_channel[IMPORT], by_channel[1:EXPORT].sum() * voltage_v / 1000))


@dataclass(frozen=True)
class MeteredBase:
    """What a live meter shows the other loads under a node to draw, and until when that counts."""

    kw: float
    amps: tuple[float, float, float]
    until: float


class Limits:
    """The limited nodes of an area. Arrays run over [node, channel]; no limit is infinite."""

    def __init__(self, area: Area, temporary: Sequence[TemporaryLimit] = ()) -> None:
        self.area = area
        self.temporary = tuple(limit for limit in temporary if limit.node in area.nodes)
        named = {limit.node for limit in self.temporary}
        self.nodes = [
            node.id
            for node in area.nodes.values()
            if node.id in named or np.isfinite(_ratings(node)).any()
        ]
        self._index = {id: index for index, id in enumerate(self.nodes)}
        self._above = {
            node: [self._index[id] for id in area.path(node) if id in self._index]
            for node in area.nodes
        }
        self.permanent = self._daily_headroom().min(axis=2)
        """The headroom beside the worst-case base load."""
        self._base_varies = bool((self._base != self._base[:, :, :1]).any())
        self.least = self.permanent.copy()
        """The same, under every temporary limit that is still to end."""
        for limit in self.temporary:
            at = self._index[limit.node], IMPORT
            left_kw = limit.limit_kw - limit.whole_load * self._base[at].max()
            self.least[at] = min(self.least[at], max(0.0, left_kw))

    def above(self, charger: Charger) -> list[int]:
        """The limited nodes that a charger's power passes."""
        return self._above[charger.node]

    def headroom(self, edges: Floats, metered: Mapping[str, MeteredBase] | None = None) -> Floats:
        """[node, channel, interval]: the least between each two edges, under 15 minutes apart.

        A meter that shows more than the declared base load reduces it. One that shows less
        increases it only on a node that lends, and only for as long as the reading counts.
        """
        base = self._declared_base(edges)
        for node, reading in (metered or {}).items():
            if node in self._index:
                declared = base[self._index[node], :EXPORT]
                shown = np.array([reading.kw, *reading.amps])[:, None]
                lent = self.area.nodes[node].lends & (edges[1:] <= reading.until)
                declared[:] = np.where(lent, shown, np.maximum(declared, shown))
        headroom: Floats = self._ratings[:, :, None] - base
        for limit in self.temporary:
            during = (edges[1:] > limit.start) & (edges[:-1] < limit.end)
            at = self._index[limit.node], IMPORT, during
            headroom[at] = np.minimum(headroom[at], limit.limit_kw - limit.whole_load * base[at])
        return np.maximum(headroom, 0.0)

    def _declared_base(self, edges: Floats) -> Floats:
        if not self._base_varies:
            return self._base[:, :, :1].repeat(len(edges) - 1, axis=2)
        first, last = (self.area.quarter_of_day(t) for t in (edges[:-1], edges[1:] - 1e-3))
        return np.maximum(self._base[:, :, first], self._base[:, :, last])

    def _daily_headroom(self) -> Floats:
        area = self.area
        shape = (len(self.nodes), len(CHANNELS))
        self._ratings = np.array([_ratings(area.nodes[id]) for id in self.nodes]).reshape(shape)
        self._base = np.zeros((*shape, 86400 // QUARTER_HOUR))
        for node in area.nodes.values():
            if (above := self._above[node.id]) and (node.has_base_load or node.solar_kw):
                self._base[above] += _worst_case(area, node)
        headroom: Floats = np.maximum(self._ratings[:, :, None] - self._base, 0.0)
        return headroom


def _ratings(node: Node) -> list[float]:
    import_kw, amps, export_kw = (
        np.inf if limit is None else limit
        for limit in (node.limit_kw, node.limit_a, node.export_limit_kw)
    )
    return [import_kw, amps, amps, amps, min(import_kw, export_kw)]


def _worst_case(area: Area, node: Node) -> Floats:
    """[channel, quarter-hour of the day] for the node's own other loads and generation."""

    def by_quarter(profile: DailyProfile) -> Floats:
        return np.repeat(profile, 96 // np.size(profile))

    kw, amps = declared_load(area, node, by_quarter)
    return np.array([kw, amps, amps, amps, by_quarter(node.solar_kw)])
