"""Drivers' accounts, and the sessions that are assigned to them."""

from collections.abc import Callable, Iterable, Mapping

from redis import Redis
from redis.client import Pipeline

from wattherd.domain.drivers import Account, Roster, RosterChange
from wattherd.domain.settings import Settings
from wattherd.storage.redis.keys import fleet_key

_ACCOUNTS = fleet_key("drivers", "accounts")
_ASSIGNED = fleet_key("drivers", "assigned")
_ERASING = fleet_key("drivers", "erasing")
_IN_FORCE = fleet_key("drivers", "tags-in-force")
_VERSION = fleet_key("drivers", "version")


class RedisDriverStore:
    def __init__(self, redis: Redis, settings: Settings) -> None:
        self._redis, self._settings = redis, settings
        self._loaded: tuple[object, Roster] | None = None

    def roster(self) -> Roster:
        """Says who owned a tag, a bay or a session. Read again only after a change."""
        if self._loaded is None or self._loaded[0] != self._redis.get(_VERSION):
            with self._redis.pipeline() as reads:
                reads.get(_VERSION).hvals(_ACCOUNTS).hgetall(_ASSIGNED)
                version, stored, assigned = reads.execute()
            accounts = sorted(map(Account.model_validate_json, stored), key=lambda a: a.id)
            by_session = {session.decode(): id.decode() for session, id in assigned.items()}
            self._loaded = version, Roster(accounts, self._settings.timezone, by_session)
        return self._loaded[1]

    def change(self, decide: Callable[[Roster], RosterChange]) -> None:
        """All of it or none. `decide` is asked again if another change comes in between."""

        def attempt(transaction: Pipeline) -> None:
            change = decide(self.roster())
            transaction.multi()
            for account in change.accounts:
                transaction.hset(_ACCOUNTS, account.id, account.model_dump_json())
            for session, id in change.assigned.items():
                transaction.hset(_ASSIGNED, session, id)
            if change.erased:
                transaction.hdel(_ACCOUNTS, change.erased).hdel(_ERASING, change.erased)
            transaction.incr(_VERSION)

        self._redis.transaction(attempt, _VERSION)

    def erasing_as(self, id: str) -> str | None:
        """The blank id of an erasure that was begun and not finished."""
        blank = self._redis.hget(_ERASING, id)
        return blank.decode() if blank else None

    def begin_erasure(self, id: str, blank: str) -> None:
        self._redis.hset(_ERASING, id, blank)

    def synced_tags(self) -> dict[str, bool]:
        """Whether each of the accounts' tags was in force when the tag list last followed them."""
        return {id.decode(): on == b"1" for id, on in self._redis.hgetall(_IN_FORCE).items()}

    def put_synced_tags(self, changed: Mapping[str, bool], gone: Iterable[str]) -> None:
        with self._redis.pipeline() as transaction:
            for id, on in changed.items():
                transaction.hset(_IN_FORCE, id, int(on))
            for id in gone:
                transaction.hdel(_IN_FORCE, id)
            transaction.execute()
