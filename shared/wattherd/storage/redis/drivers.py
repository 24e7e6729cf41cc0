"""The projection of drivers' accounts. It has no names or contacts."""

from redis import Redis

from wattherd.domain.drivers import Account, Roster
from wattherd.domain.settings import Settings
from wattherd.storage.redis.keys import fleet_key

ACCOUNTS = fleet_key("drivers", "accounts")
ASSIGNED = fleet_key("drivers", "assigned")
VERSION = fleet_key("drivers", "version")


class RedisDriverStore:
    def __init__(self, redis: Redis, settings: Settings) -> None:
        self._redis, self._settings = redis, settings
        self._loaded: tuple[object, Roster] | None = None

    def roster(self) -> Roster:
        """Says who owned a tag, a bay or a session. Read again only after a change."""
        if self._loaded is None or self._loaded[0] != self._redis.get(VERSION):
            with self._redis.pipeline() as reads:
                reads.get(VERSION).hvals(ACCOUNTS).hgetall(ASSIGNED)
                version, stored, assigned = reads.execute()
            accounts = sorted(map(Account.model_validate_json, stored), key=lambda a: a.id)
            by_session = {session.decode(): id.decode() for session, id in assigned.items()}
            self._loaded = version, Roster(accounts, self._settings.timezone, by_session)
        return self._loaded[1]
