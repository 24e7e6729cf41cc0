"""Views of the whole fleet, each worked out once for each reading of an area."""

import threading
from collections.abc import Callable, Collection
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from wattherd.domain.flex import AreaFlex
from wattherd.runtime.store.flex import FlexStore
from wattherd.runtime.store.stations import StationStore
from wattherd_console.charger_states import Found, charger_states
from wattherd_console.desk import Desk
from wattherd_console.live import AreaNow
from wattherd_console.loads import NodeView, node_views

T = TypeVar("T")

_derived: WeakKeyDictionary[AreaNow, dict[str, Any]] = WeakKeyDictionary()
_lock = threading.Lock()


def _once(state: AreaNow, name: str, compute: Callable[[], T]) -> T:
    with _lock:
        known = _derived.setdefault(state, {})
    if name not in known:
        known[name] = compute()
    value: T = known[name]
    return value


def nodes_of(desk: Desk, state: AreaNow) -> list[NodeView]:
    return _once(state, "nodes", lambda: node_views(desk, state))


def chargers_of(desk: Desk, state: AreaNow) -> dict[str, Found]:
    return _once(state, "chargers", lambda: charger_states(state, desk.settings.control))


def flex_of(desk: Desk, state: AreaNow) -> AreaFlex | None:
    return _once(state, "flex", lambda: FlexStore(desk.redis).get(state.area.id))


def charger_list(desk: Desk, areas: Collection[str] | None = None) -> dict[str, Found]:
    """These areas' chargers, and those that wait to be admitted to any."""
    found: dict[str, Found] = {}
    for id, state in desk.areas_now().items():
        if areas is None or id in areas:
            found |= chargers_of(desk, state)
    for id, why in StationStore(desk.redis).refusals().items():
        if id in found and found[id][0] in ("offline", "never-heard"):
            found[id] = "turned-away", why, found[id][2]
    return found | {id: ("waiting", "", at) for id, at in desk.fleet_store.waiting().items()}
