"""The store's content as plain rows, which any Redis version or a cluster can take back."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from redis import Redis

from wattherd.domain.errors import InputError
from wattherd.storage.redis.keys import FORMAT, FORMAT_KEY
from wattherd.storage.redis.transactions import RedisTransactionStore

Row = dict[str, Any]

# Commands sent after a snapshot are not in it. Without any record of commands, each connector
# counts at its rating until it acknowledges a new one, which is safe. A sign-in may have
# been ended since.
_LEFT_OUT = (b"}:outlets", b"{fleet}:replicas:", b"wattherd:marker:", b"{fleet}:console:sign")


class RedisSnapshot:
    format = FORMAT

    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def read_rows(self) -> Iterator[Row]:
        """The keys of one area, of one portfolio, or of the fleet are read in one instant."""
        by_tag: defaultdict[bytes, set[bytes]] = defaultdict(set)
        for key in self._redis.scan_iter("wattherd:*", count=1000):
            if key != FORMAT_KEY.encode() and not any(part in key for part in _LEFT_OUT):
                by_tag[key.partition(b"}")[0]].add(key)
        for keys in map(sorted, by_tag.values()):
            with self._redis.pipeline(transaction=False) as reads:
                for key in keys:
                    reads.type(key)
                kinds = [(k, kind.decode()) for k, kind in zip(keys, reads.execute(), strict=True)]
            kinds = [(key, kind) for key, kind in kinds if kind != "none"]
            with self._redis.pipeline() as transaction:
                for key, kind in kinds:
                    _ask_for(transaction.pttl(key), key, kind)
                replies = transaction.execute()
            for (key, kind), ttl_ms, value in zip(kinds, replies[::2], replies[1::2], strict=True):
                if value not in (None, [], {}, set()):
                    yield {"key": _text(key), "type": kind, "ttl_ms": ttl_ms, "value": _text(value)}

    def is_empty(self) -> bool:
        return all(
            key == FORMAT_KEY.encode() for key in self._redis.scan_iter("wattherd:*", count=1000)
        )

    def write_rows(self, rows: Iterable[Row]) -> int:
        count = 0
        with self._redis.pipeline(transaction=False) as writes:
            for count, row in enumerate(rows, 1):
                key = _bytes(row["key"])
                _put(writes, key, row["type"], _bytes(row["value"]))
                if row["ttl_ms"] > 0:
                    writes.pexpire(key, row["ttl_ms"])
                if not count % 500:
                    writes.execute()
            writes.execute()
        RedisTransactionStore(self._redis).mark_restored()
        return count


def _ask_for(redis: Redis, key: bytes, kind: str) -> None:
    if kind == "zset":
        redis.zrange(key, 0, -1, withscores=True)
    elif kind == "list":
        redis.lrange(key, 0, -1)
    else:
        reads = {"string": "get", "hash": "hgetall", "set": "smembers", "stream": "xrange"}
        getattr(redis, reads[kind])(key)


def _put(redis: Redis, key: bytes, kind: str, value: Any) -> None:
    match kind:
        case "string":
            redis.set(key, value)
        case "hash":
            redis.hset(key, mapping=value)
        case "set":
            redis.sadd(key, *value)
        case "zset":
            redis.zadd(key, dict(value))
        case "list":
            redis.rpush(key, *value)
        case "stream":
            for id, fields in value:
                redis.xadd(key, fields, id)
        case _:
            raise InputError(f"a key has the unknown type {kind!r}")


def _text(value: Any) -> Any:
    """Bytes as Latin-1, which keeps every byte and leaves most values readable."""
    if isinstance(value, bytes):
        return value.decode("latin-1")
    if isinstance(value, dict):
        return {_text(key): _text(item) for key, item in value.items()}
    return [_text(item) for item in value] if isinstance(value, list | tuple | set) else value


def _bytes(value: Any) -> Any:
    if isinstance(value, str):
        return value.encode("latin-1")
    if isinstance(value, dict):
        return {_bytes(key): _bytes(item) for key, item in value.items()}
    return [_bytes(item) for item in value] if isinstance(value, list) else value
