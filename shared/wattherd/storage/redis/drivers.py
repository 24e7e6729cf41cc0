"""Drivers' accounts. The tags that they hold today are on the list that the gateway checks."""

from collections.abc import Callable, Sequence

from redis import Redis
from redis.client import Pipeline

from wattherd.domain.drivers import ERASED, Account, Roster
from wattherd.domain.errors import InputError
from wattherd.domain.settings import Settings
from wattherd.domain.tags import Tag
from wattherd.storage.redis.keys import fleet_key
from wattherd.storage.redis.tags import RedisTagStore

_ACCOUNTS = fleet_key("drivers", "accounts")
_ASSIGNED = fleet_key("drivers", "assigned")
_IN_FORCE = fleet_key("drivers", "tags-in-force")
_VERSION = fleet_key("drivers", "version")
MAX_ACCOUNTS = 50_000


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

    def get(self, id: str) -> Account | None:
        return self.roster().accounts.get(id)

    def require(self, id: str) -> Account:
        if (account := self.get(id)) is None or account.erased:
            raise InputError(f"there is no account {id!r}; see `wattherd drivers list`")
        return account

    def check(self, accounts: Sequence[Account]) -> None:
        """Raises what `put` would."""
        if any(account.erased for account in accounts):
            raise InputError(f"ids that begin with {ERASED!r} are kept for erased accounts")
        merged = Roster([*self.roster().accounts.values(), *accounts], self._settings.timezone)
        if len(merged.accounts) > MAX_ACCOUNTS:
            raise InputError(f"there can be at most {MAX_ACCOUNTS:,} accounts")
        merged.check()

    def put(self, accounts: Sequence[Account], now: float) -> None:
        """Add accounts or replace them by id: all of them, or with `InputError` none."""

        def write(transaction: Pipeline) -> None:
            self.check(accounts)
            for account in accounts:
                transaction.hset(_ACCOUNTS, account.id, account.model_dump_json())

        self._change(write)
        self.sync_tags(now)

    def assign(self, session: str, account: str | None) -> None:
        """Bill a session to this account. None leaves it to its tag and its bay again."""

        def write(transaction: Pipeline) -> None:
            if account is None:
                transaction.hdel(_ASSIGNED, session)
            else:
                transaction.hset(_ASSIGNED, session, self.require(account).id)

        self._change(write)

    def erase(self, id: str, now: float) -> str:
        """Remove a person from the store, the archive and the bills. Returns the id left behind."""
        from wattherd.storage.redis.erasure import erase_driver

        return erase_driver(self._redis, self._settings, self, id, now)

    def replace_with_blank(self, id: str, blank: str, now: float) -> None:
        """The last step of an erasure."""

        def write(transaction: Pipeline) -> None:
            transaction.hdel(_ACCOUNTS, id)
            transaction.hset(_ACCOUNTS, blank, Account(id=blank).model_dump_json())
            for session, account in self.roster().assigned.items():
                if account == id:
                    transaction.hset(_ASSIGNED, session, blank)

        self._change(write)
        self.sync_tags(now)

    def sync_tags(self, now: float) -> None:
        """List the tags whose period has begun, and take off those whose period is over.

        Only a change acts, so a tag that the operator has blocked or removed stays so.
        """
        tags, wanted = RedisTagStore(self._redis), self.roster().tags_in_force(now)
        known = {id.decode(): on == b"1" for id, on in self._redis.hgetall(_IN_FORCE).items()}
        changed = {id: on for id, on in wanted.items() if known.get(id) != on}
        gone = sorted(known.keys() - wanted.keys())
        if not changed and not gone:
            return
        listed = {tag.id.upper(): tag for tag in tags.all()}
        if new := [Tag(id=id) for id, on in changed.items() if on and id not in listed]:
            tags.put(new)
        for id in (*gone, *(id for id, on in changed.items() if not on)):
            if id in listed and not listed[id].blocked:
                tags.remove(id)
        with self._redis.pipeline() as transaction:
            for id, on in changed.items():
                transaction.hset(_IN_FORCE, id, int(on))
            for id in gone:
                transaction.hdel(_IN_FORCE, id)
            transaction.execute()

    def _change(self, write: Callable[[Pipeline], None]) -> None:
        """Starts again if another change comes between the checks and the write."""

        def attempt(transaction: Pipeline) -> None:
            transaction.multi()
            write(transaction)
            transaction.incr(_VERSION)

        self._redis.transaction(attempt, _VERSION)
