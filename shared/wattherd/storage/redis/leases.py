"""Which replica of a service acts for which area or portfolio.

Replicas write heartbeats to one list, and share the names by rendezvous hashing. Taking a lease
raises the name's epoch, and every write checks the epoch, so a former holder cannot act even if
it was paused and does not know. A replica that has lost the broker gets none, unless all have.
"""

import hashlib
import time
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence

from redis import Redis

from wattherd.storage.redis.keys import fleet_key
from wattherd.storage.redis.replication import replicated

BEAT_S = 1.0
DEAD_AFTER_S = 4.0
_PROCESS = uuid.uuid4().hex

_BEAT = """
local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - ARGV[2])
local joined = redis.call('ZADD', KEYS[1], now, ARGV[1])
return {joined, redis.call('ZRANGE', KEYS[1], 0, -1)}
"""
_STAY = """
local time = redis.call('TIME')
redis.call('ZADD', KEYS[1], 'XX', time[1] + time[2] / 1e6, ARGV[1])
"""
# At least the Unix time in ms, so that chargers take our commands even after the store was lost.
_CLAIM = """
local time = redis.call('TIME')
local now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
local epoch = math.max((redis.call('GET', KEYS[1]) or 0) + 1, now_ms)
redis.call('SET', KEYS[1], string.format('%d', epoch))
return epoch
"""
_FENCED_WRITE = """
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
for i = 3, 2 + 2 * ARGV[2], 2 do redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1]) end
for i = 3 + 2 * ARGV[2], #ARGV do redis.call('HDEL', KEYS[2], ARGV[i]) end
return 1
"""


class LeaseLostError(Exception):
    """Another replica acts for the area or the portfolio now."""


class RedisReplicaStore:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def stand_aside(self) -> None:
        """For the next few seconds, leave all this process's leases to any replica that can act."""
        self._redis.set(_aside_key(_PROCESS), 1, px=int(DEAD_AFTER_S * 1000))

    def exist(self, role: str) -> bool:
        """Whether any replica has started in the role, and has not shut down in order."""
        return bool(self._redis.exists(fleet_key("replicas", role)))

    def heard_within(self, role: str, seconds: float) -> bool:
        since = self._redis.time()[0] - seconds
        return bool(self._redis.zcount(fleet_key("replicas", role), since, "+inf"))


def _aside_key(replica: str) -> str:
    return fleet_key("replicas", "aside", replica.partition(":")[0])


class Leases:
    """One replica's leases. `key` is `area_key` or `portfolio_key`."""

    def __init__(self, redis: Redis, role: str, key: Callable[..., str]) -> None:
        self._redis, self._role, self._key = redis, role, key
        self._me = f"{_PROCESS}:{uuid.uuid4().hex}".encode()
        self._replicas_key = fleet_key("replicas", role)
        self._replicas: list[bytes] = []
        self._beat_at = -BEAT_S
        self._epochs: dict[str, int] = {}
        self._names: list[str] = []
        self._ours: list[str] | None = None
        self._beat = redis.register_script(_BEAT)
        self._stay = redis.register_script(_STAY)
        self._claim = redis.register_script(_CLAIM)
        self._fenced_write = redis.register_script(_FENCED_WRITE)

    def hold(self, names: Collection[str]) -> dict[str, int]:
        """The epoch of each name that is ours. Call it every second or so.

        When a name's epoch changes, another may have acted meanwhile: read its state anew.
        """
        if time.monotonic() - self._beat_at >= BEAT_S:
            joined, alive = self._beat([self._replicas_key], [self._me, DEAD_AFTER_S])
            replicas = sorted(self._willing(alive) or alive)
            if joined or replicas != self._replicas:
                self._drop_lost()
                self._replicas, self._ours = replicas, None
            self._beat_at = time.monotonic()
        if (listed := list(names)) != self._names:
            self._names, self._ours = listed, None
        if self._ours is None:
            self._ours = list(filter(self._is_ours, listed))
            self._epochs = {name: self._epochs[name] for name in self._ours if name in self._epochs}
        if len(self._epochs) < len(self._ours):
            self._epochs = {
                name: self._epochs.get(name) or int(self._claim([self._epoch_key(name)]))
                for name in self._ours
            }
        return dict(self._epochs)

    def stay(self) -> None:
        """A heartbeat during long work, from any thread. It does not regain a lost lease."""
        self._stay([self._replicas_key], [self._me])

    def write(
        self, name: str, key: str, fields: Mapping[str, bytes | str], remove: Sequence[str] = ()
    ) -> bool:
        """Change the hash at `key` only if the lease on `name` is still ours."""
        pairs = [part for pair in fields.items() for part in pair]
        arguments = [self._epochs.get(name, 0), len(fields), *pairs, *remove]
        with replicated(self._redis, key):
            if self._fenced_write([self._epoch_key(name), key], arguments):
                return True
        self._epochs.pop(name, None)
        self._beat_at = -BEAT_S
        return False

    def start_over(self, name: str) -> None:
        """Take a new epoch at the next `hold`."""
        self._epochs.pop(name, None)

    def release(self) -> None:
        self._redis.zrem(self._replicas_key, self._me)

    def _epoch_key(self, name: str) -> str:
        return self._key(name, "epoch", self._role)

    def _willing(self, replicas: list[bytes]) -> list[bytes]:
        marks = self._redis.mget([_aside_key(replica.decode()) for replica in replicas])
        return [replica for replica, aside in zip(replicas, marks, strict=True) if not aside]

    def _drop_lost(self) -> None:
        for name, epoch in list(self._epochs.items()):
            if int(self._redis.get(self._epoch_key(name)) or 0) != epoch:
                del self._epochs[name]

    def _is_ours(self, name: str) -> bool:
        winner = max(self._replicas, key=lambda r: hashlib.blake2b(r + name.encode()).digest())
        return winner == self._me
