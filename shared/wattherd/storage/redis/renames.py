"""Moves an area's or a portfolio's keys to its new name, and renames it in their values."""

import json
from collections.abc import Callable

from redis import Redis

from wattherd.domain.ids import escape
from wattherd.settlement.renames import Rename
from wattherd.storage.redis.history import SITE_COLUMN
from wattherd.storage.redis.keys import area_key, portfolio_key

_MADE_ANEW = (":plan", ":flex", ":forecast:fleet")
"""An area's keys that name its nodes, and that the services fill again when they start."""


class RedisRenameStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def move(self, rename: Rename) -> None:
        """If it is cut short, a second call finishes it."""
        key = area_key if rename.kind == "area" else portfolio_key
        old, new = key(rename.old), key(rename.new)
        for name in self._keys(f"{old}:*"):
            rest = name.removeprefix(old)
            if rename.kind == "area" and rest.startswith(":base-load:"):
                _, kind, node, *more = rest.split(":")
                node = escape(rename.new) if node == escape(rename.old) else node
                rest = ":".join(("", kind, node, *more))
            # In a cluster the two names are on different nodes, so RENAME would not do.
            if rest not in _MADE_ANEW and (dumped := self._redis.dump(name)):
                self._redis.restore(
                    new + rest, max(self._redis.pttl(name), 0), dumped, replace=True
                )
            self._redis.delete(name)

        def in_history(text: bytes) -> str:
            row = json.loads(text)
            row[SITE_COLUMN] = rename.of(row[SITE_COLUMN])
            return json.dumps(row)

        portfolios = new if rename.kind == "portfolio" else portfolio_key("").replace(":}", ":*}")
        for kind in ("statements", "totals", "terms"):
            for name in self._keys(f"{portfolios}:{kind}"):
                self._rewrite(name, rename.in_json)
        if rename.kind == "portfolio":
            self._rewrite(f"{new}:market", rename.in_json, b"bid:")
            return
        for kind in ("events", "events:reports", "limits", "outlets"):
            self._rewrite(f"{new}:{kind}", rename.in_json)
        self._rewrite(f"{new}:history", in_history)
        limits = f"{new}:limits:events"
        for limit, firm_at in self._redis.zrange(limits, 0, -1, withscores=True):
            with self._redis.pipeline() as transaction:
                transaction.zrem(limits, limit).zadd(limits, {rename.in_json(limit): firm_at})
                transaction.execute()

    def _keys(self, pattern: str) -> list[str]:
        return sorted({key.decode() for key in self._redis.scan_iter(pattern, count=1000)})

    def _rewrite(self, key: str, change: Callable[[bytes], str], prefix: bytes = b"") -> None:
        stored = self._redis.hgetall(key).items()
        if fields := {field: change(text) for field, text in stored if field.startswith(prefix)}:
            self._redis.hset(key, mapping=fields)
