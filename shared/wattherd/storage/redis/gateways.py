"""The running gateways, and what the operator and other gateways ask of them."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from redis import Redis

from wattherd.domain.ids import escape
from wattherd.domain.stations import Notice
from wattherd.storage.redis.keys import fleet_key

_RUNNING = fleet_key("ocpp", "gateways")
_NOTICES = fleet_key("ocpp", "notices")
DEAD_AFTER_S = 15.0
KEEP_S = 60
MAX_STREAM = 10_000


def tell(redis: Redis, notice: Notice) -> Any:
    return redis.xadd(_NOTICES, {"json": notice.model_dump_json()}, maxlen=MAX_STREAM)


class RedisGatewayStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def beat(self, gateway: str, urls: Sequence[str]) -> None:
        """`urls` has the plain one first, if there is one."""
        now = self._now()
        with self._redis.pipeline() as transaction:
            transaction.zremrangebyscore(_RUNNING, "-inf", now - DEAD_AFTER_S)
            transaction.zadd(_RUNNING, {" ".join((gateway, *urls)): now}).execute()

    def leave(self, gateway: str, urls: Sequence[str]) -> None:
        self._redis.zrem(_RUNNING, " ".join((gateway, *urls)))

    def urls(self, *, secure: bool = False) -> dict[str, str]:
        """Each running gateway's URL, to which a charger adds `/` and its id."""
        alive = self._redis.zrangebyscore(_RUNNING, self._now() - DEAD_AFTER_S, "+inf")
        members = (member.decode().split() for member in alive)
        return {gateway: urls[-1 if secure else 0] for gateway, *urls in members}

    def tell(self, notice: Notice) -> bytes:
        """Send a notice to all gateways. Returns its id in the stream."""
        return bytes(tell(self._redis, notice))

    def cursor(self) -> bytes:
        """A cursor for `notices` that skips all notices so far."""
        newest = self._redis.xrevrange(_NOTICES, count=1)
        return bytes(newest[0][0]) if newest else b"0"

    def notices(self, cursor: bytes) -> tuple[bytes, list[Notice]]:
        entries = self._redis.xrange(_NOTICES, b"(" + cursor, "+")
        notices = [Notice.model_validate_json(fields[b"json"]) for _, fields in entries]
        return entries[-1][0] if entries else cursor, notices

    def ask(self, notice: Notice, timeout_s: float) -> dict[str, Any] | None:
        """Have a gateway act, and wait for its answer."""
        self._redis.set(_key("asked", notice.id), 1, px=int(timeout_s * 1000))
        place = self.tell(notice)
        try:
            while self._redis.exists(_key("asked", notice.id), _key("answer", notice.id)):
                if popped := self._redis.blpop([_key("answer", notice.id)], 0.5):
                    return dict(json.loads(popped[1]))
            return None
        finally:
            # Its arguments may hold a tag, or a password for one of the charger's settings.
            self._redis.xdel(_NOTICES, place)

    def take(self, notice: Notice) -> bool:
        """Take on an action. True for one gateway only, and only while the asker waits."""
        before = self._redis.set(_key("asked", notice.id), 0, xx=True, keepttl=True, get=True)
        return bool(before == b"1")

    def answer(self, notice: Notice, answer: dict[str, Any]) -> None:
        key = _key("answer", notice.id)
        with self._redis.pipeline() as transaction:
            transaction.rpush(key, json.dumps(answer)).expire(key, KEEP_S).execute()

    def add_trace(self, lines: Iterable[tuple[str, dict[str, Any]]]) -> None:
        with self._redis.pipeline(transaction=False) as writes:
            for charger, line in lines:
                writes.xadd(_key("trace", charger), {"json": json.dumps(line)}, maxlen=1000)
                writes.expire(_key("trace", charger), KEEP_S)
            writes.execute()

    def trace(self, charger: str, cursor: bytes | None) -> tuple[bytes, list[dict[str, Any]]]:
        """Keep the trace going, and wait briefly for lines. None starts from now."""
        cursor = cursor or f"{int(self._now() * 1000)}-0".encode()
        if self._redis.set(_key("traced", charger), 1, nx=True, ex=1):
            self.tell(Notice(kind="trace", charger=charger))
        key = _key("trace", charger)
        self._redis.xread({key: cursor}, count=1, block=500)
        entries = self._redis.xrange(key, b"(" + cursor, "+")
        return entries[-1][0] if entries else cursor, [json.loads(f[b"json"]) for _, f in entries]

    def _now(self) -> float:
        seconds, microseconds = self._redis.time()
        return float(seconds + microseconds / 1e6)


def _key(kind: str, name: str) -> str:
    return fleet_key("ocpp", kind, escape(name))
