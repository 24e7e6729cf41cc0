"""Setting and lifting an operator's temporary limits, and what they can achieve."""

import secrets
from collections.abc import Iterable

import numpy as np

from wattherd.app.area.live import LiveSnapshot
from wattherd.app.ports import Store
from wattherd.domain.base_load import base_load_kw
from wattherd.domain.errors import InputError
from wattherd.domain.grid import TemporaryLimit
from wattherd.domain.model import Identifier, Instant, NonNegative, Strict
from wattherd.domain.time import DAY, Slots


class NewLimit(Strict):
    id: Identifier | None = None
    """The id of a limit in this area replaces that limit."""
    node: Identifier
    start: Instant | None = None
    """Default: now."""
    end: Instant
    limit_kw: NonNegative
    whole_load: bool = True


def set_temporary_limit(store: Store, area: str, asked: NewLimit, now: float) -> TemporaryLimit:
    if asked.end <= now:
        raise InputError("the limit's end is in the past")
    defaults = {"id": f"limit-{secrets.token_hex(4)}", "start": now}
    limit = TemporaryLimit.model_validate(defaults | asked.model_dump(exclude_none=True))
    store.limits.put(area, limit)
    return limit


def lift_temporary_limit(store: Store, areas: Iterable[str], id: str) -> list[str]:
    """The areas that had a limit with this id."""
    return [area for area in areas if store.limits.remove(area, id)]


def _beyond_control_kw(snapshot: LiveSnapshot, limit: TemporaryLimit) -> tuple[float, float]:
    """What counts against it though every car pauses: the highest other load, and what chargers
    that cannot be steered may draw. A limit below their sum may well not be kept.
    """
    area, start = snapshot.area, max(limit.start, snapshot.now)
    if limit.node not in area.nodes:
        return 0.0, 0.0
    unsteered_kw = sum(
        kept.kw
        for kept in snapshot.unsteered_kw
        if kept.until > start and limit.node in area.path(kept.charger.node)
    )
    if not limit.whole_load:
        return 0.0, unsteered_kw
    node = next(node for node in snapshot.nodes if node.id == limit.node)
    if limit.start <= snapshot.now and node.metered:
        return node.base_kw, unsteered_kw
    during = Slots.covering(start, min(limit.end, start + DAY))
    other_kw = np.max(base_load_kw(area, during.starts)[limit.node], initial=0.0)
    return max(float(other_kw), node.base_kw * (limit.start <= snapshot.now)), unsteered_kw


def why_not_kept(snapshot: LiveSnapshot, limit: TemporaryLimit) -> str | None:
    """None if steering the cars is enough to keep it."""
    other_kw, unsteered_kw = _beyond_control_kw(snapshot, limit)
    if other_kw + unsteered_kw <= limit.limit_kw + 0.05:
        return None
    causes = (
        other_kw and f"the other load reaches {kw_text(other_kw)}",
        unsteered_kw and f"chargers that cannot be steered may draw {kw_text(unsteered_kw)}",
    )
    return ", and ".join(cause for cause in causes if cause)


def kw_text(kw: float) -> str:
    return f"{kw:,.1f}".removesuffix(".0") + " kW"
