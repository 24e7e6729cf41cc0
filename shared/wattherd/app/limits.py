"""Setting and lifting an operator's temporary limits."""

import secrets
from collections.abc import Iterable

from wattherd.app.ports import Store
from wattherd.domain.errors import InputError
from wattherd.domain.grid import TemporaryLimit
from wattherd.domain.model import Identifier, Instant, NonNegative, Strict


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
