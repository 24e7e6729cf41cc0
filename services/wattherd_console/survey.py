"""Views of the whole fleet, each worked out once for each reading of an area."""

import threading
from collections.abc import Callable, Collection
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from wattherd.domain.flex import AreaFlex
from wattherd_console.charger_states import Found, charger_states
from wattherd_console.context import ConsoleContext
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


def nodes_of(context: ConsoleContext, state: AreaNow) -> list[NodeView]:
    return _once(state, "nodes", lambda: node_views(context, state))


def chargers_of(context: ConsoleContext, state: AreaNow) -> dict[str, Found]:
    return _once(state, "chargers", lambda: charger_states(state, context.settings.control))


def flex_of(context: ConsoleContext, state: AreaNow) -> AreaFlex | None:
    return _once(state, "flex", lambda: context.store.flex.get(state.area.id))


def charger_list(context: ConsoleContext, areas: Collection[str] | None = None) -> dict[str, Found]:
    """These areas' chargers, and those that wait to be admitted to any."""
    found: dict[str, Found] = {}
    for id, state in context.areas_now().items():
        if areas is None or id in areas:
            found |= chargers_of(context, state)
    for id, why in context.store.stations.refusals().items():
        if id in found and found[id][0] in ("offline", "never-heard"):
            found[id] = "turned-away", why, found[id][2]
    return found | {id: ("waiting", "", at) for id, at in context.fleet_store.waiting().items()}
