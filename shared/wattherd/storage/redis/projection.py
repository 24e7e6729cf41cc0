"""Redis's copy of the records that charging needs, so that no car waits for the database."""

from collections.abc import Collection, Mapping

from redis import Redis

from wattherd.domain.stations import Notice
from wattherd.storage.redis import credentials, drivers, fleet, tags
from wattherd.storage.redis.gateways import tell
from wattherd.storage.redis.keys import FORMAT, FORMAT_KEY, fleet_key

_SOURCE = fleet_key("records")

KINDS = {
    "accounts": (drivers.VERSION, (drivers.ACCOUNTS, drivers.ASSIGNED)),
    "tags": (tags.VERSION, (tags.TAGS,)),
    "credentials": (None, (credentials.ACCESS,)),
    "fleet": (fleet.VERSION, (fleet.NODES, fleet.CHARGERS, fleet.REMOVED, fleet.FORMER)),
}
"""For each kind of record: the counter that its readers watch, and its hashes."""


class Projection:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    def source(self) -> dict[str, str]:
        """The `database` that it copies, `where` that was, and the revision of each kind."""
        return read_hash(self._redis, _SOURCE)

    def claim(self, database: str, where: str) -> None:
        """Unless another database has. Releases that keep records in Redis stop from now on."""
        self._redis.set(FORMAT_KEY, FORMAT)
        with self._redis.pipeline() as transaction:
            transaction.hsetnx(_SOURCE, "database", database).hsetnx(_SOURCE, "where", where)
            transaction.execute()

    def disown(self) -> None:
        self._redis.delete(_SOURCE)

    def write(self, kind: str, revision: str, *hashes: Mapping[str, str]) -> None:
        """In one step, and only what differs."""
        version, keys = KINDS[kind]
        held = [read_hash(self._redis, key) for key in keys]
        with self._redis.pipeline() as transaction:
            for key, before, after in zip(keys, held, hashes, strict=True):
                if new := {id: text for id, text in after.items() if before.get(id) != text}:
                    transaction.hset(key, mapping=new)
                if gone := before.keys() - after.keys():
                    transaction.hdel(key, *gone)
                if kind == "tags" and new:
                    transaction.zrem(tags.REFUSED, *new)
                if kind == "credentials":
                    # A connection that was admitted on other terms is closed, and dials again.
                    for charger in (*new, *gone):
                        tell(transaction, Notice(kind="changed", charger=charger))
            if version and held != list(hashes):
                transaction.incr(version)
            transaction.hset(_SOURCE, kind, revision).execute()

    def supersede(self, kind: str, chargers: Collection[str]) -> None:
        """What the operator has stated takes the place of what services had noted."""
        with self._redis.pipeline() as transaction:
            if kind == "fleet":
                transaction.hdel(fleet.ADMITTED, *chargers).zrem(fleet.WAITING, *chargers)
                transaction.incr(fleet.VERSION)
            else:
                transaction.zrem(credentials.HIGHEST, *chargers)
            transaction.execute()


def read_hash(redis: Redis, key: str) -> dict[str, str]:
    return {name.decode(): text.decode() for name, text in redis.hgetall(key).items()}
