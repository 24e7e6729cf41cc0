"""Holds back a receipt or a command until Redis's replicas have what it rests on.

Redis answers before it replicates, so a failover loses its last writes. Any replica may be
promoted, so all are waited for. One that stays away is given up, until it has caught up again.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import inf
from typing import Any
from weakref import WeakKeyDictionary

from redis import Redis

from wattherd.domain.errors import StoreAwayError
from wattherd.storage.redis.cluster import Cluster
from wattherd.storage.redis.keys import marker_key

log = logging.getLogger(__name__)

WAIT_S = 2.0
"""Also how often a primary is asked about its replicas, which report to it every second."""
GIVE_UP_AFTER_S = 30.0
"""Twice a cluster's default node timeout. If it is the primary that was cut off from the rest, it
refuses writes by then."""


@dataclass(frozen=True)
class Primary:
    """What was last seen of one."""

    seen_at: float = -inf
    history: object = None
    """Its replication id, which a promotion changes."""
    offset: int = 0
    replicas: int = 0
    """How many it should have."""
    short_since: float = inf
    awaited: int = 0

    def after(self, info: dict[str, Any], listed: int | None, now: float) -> "Primary":
        """`listed` is how many replicas its cluster counts on, if it is in one."""
        history = info.get("master_replid")
        before = self if history == self.history else Primary()
        linked = (info.get(f"slave{n}", {}) for n in range(info.get("connected_slaves", 0)))
        in_step = sum(r.get("state") == "online" and r["offset"] >= before.offset for r in linked)
        replicas = max(in_step, before.replicas if listed is None else listed)
        short_since = min(before.short_since, now) if in_step < replicas else inf
        awaited = in_step if now - short_since > GIVE_UP_AFTER_S else replicas
        offset = info.get("master_repl_offset", 0)
        return Primary(now, history, offset, replicas, short_since, awaited)


_primaries = WeakKeyDictionary[Redis, dict[str, Primary]]()


@contextmanager
def replicated(redis: Redis, *keys: str) -> Iterator[None]:
    """When the block ends, a failover cannot undo what it wrote or read in these keys' slots.

    Otherwise it raises one of `STORE_ERRORS`, and the block's writes may or may not last.
    """
    names = {key: _primary_of(redis, key) for key in keys}
    seen = {key: _look(redis, name, key) for name, key in {n: k for k, n in names.items()}.items()}
    yield
    for key, primary in seen.items():
        if primary.awaited:
            _wait(redis, key, primary)
    if any(_primary_of(redis, key) != name for key, name in names.items()):
        raise StoreAwayError("Redis has failed over")


def _primary_of(redis: Redis, key: str) -> str:
    return redis.get_node_from_key(key).name if isinstance(redis, Cluster) else ""


def _look(redis: Redis, name: str, key: str) -> Primary:
    known, now = _primaries.setdefault(redis, {}), time.monotonic()
    before = known.get(name, Primary())
    if now - before.seen_at < WAIT_S:
        return before
    in_cluster = isinstance(redis, Cluster)
    info, listed = redis.replication(key) if in_cluster else (redis.info("replication"), None)
    primary = known[name] = before.after(info, listed, now)
    if primary.awaited < min(before.awaited, primary.replicas):
        log.warning("going on without a replica of Redis", extra={"primary": name})
    return primary


def _wait(redis: Redis, key: str, primary: Primary) -> None:
    node = redis.get_node_from_key(key).redis_connection if isinstance(redis, Cluster) else redis
    # WAIT covers all that came before this connection's last write, so it needs one of its own.
    with node.pipeline(transaction=False) as calls:
        calls.set(marker_key(key), 1, px=1000).wait(primary.awaited, int(WAIT_S * 1000))
        _, copies, info = calls.info("replication").execute()
    if info.get("master_replid") != primary.history:
        raise StoreAwayError("Redis has failed over")
    if copies < primary.awaited:
        raise StoreAwayError(f"only {copies} of Redis's {primary.awaited} replicas have the write")
