"""What an area can still do when parts of the system die."""

from dataclasses import dataclass

import numpy as np

from wattherd.control.fallbacks import check_fallbacks, derive_fallbacks
from wattherd.control.limits import Limits, headroom_kw
from wattherd.domain.grid import Area


@dataclass(frozen=True)
class NodeReview:
    node: str
    connectors: int
    rated_kw: float
    room_kw: float
    """For chargers, beside the worst-case base load: all that is left when a meter is silent."""
    with_fallback: int
    fallback_kw: float


@dataclass(frozen=True)
class Review:
    area: str
    fallback_kw: dict[str, float]
    """By connector, while no car is connected. Where they cannot go round, cars' needs decide."""
    nodes: list[NodeReview]
    """Those with a hard limit."""
    warnings: list[str]


def review(area: Area) -> Review:
    """Raises `InputError` if configured fallbacks do not fit."""
    limits = Limits(area)
    check_fallbacks(limits)
    fallback_kw = derive_fallbacks(limits)
    below: list[list[str]] = [[] for _ in limits.nodes]
    for id, connector in area.connectors.items():
        for index in limits.above(connector.charger):
            below[index].append(id)
    nodes, warnings = [], []
    for name, headroom, ids in zip(limits.nodes, limits.permanent, below, strict=True):
        chargers = [area.connectors[id].charger for id in ids]
        room_kw = headroom_kw(headroom, area.voltage_v)
        if np.isfinite(room_kw):
            kept = [fallback_kw[id] for id in ids if fallback_kw[id]]
            rated_kw = sum(charger.max_kw for charger in chargers)
            nodes.append(NodeReview(name, len(ids), rated_kw, room_kw, len(kept), sum(kept)))
        unwired = sum(charger.wiring is None and charger.phases < 3 for charger in chargers)
        if unwired and area.nodes[name].limit_a is not None:
            warnings.append(
                f"{name}: {unwired} connectors have no wiring, and count on every phase"
            )
        if chargers and room_kw < min(charger.min_kw for charger in chargers):
            warnings.append(f"{name}: beside its worst-case base load no car can charge")
    for node in area.nodes.values():
        if node.lends and not node.has_base_load:
            warnings.append(f"{node.id}: it lends, but declares no base load to fall back on")
    warnings += filter(None, (charger.absurd_rating for charger in area.chargers.values()))
    return Review(area.id, fallback_kw, nodes, warnings)
