"""Every session in the store in a few fields, kept up to date by reading only what changed."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import chain

from redis import Redis

from wattherd.app.sessions import SessionEntry
from wattherd.storage.redis.keys import area_key
from wattherd.storage.redis.sessions import RedisSessionStore

_BATCH = 2000


class RedisSessionIndex:
    """Not thread-safe."""

    def __init__(self, redis: Redis) -> None:
        self._redis, self._sessions = redis, RedisSessionStore(redis)
        self._versions: dict[str, int] = {}
        self._ids: defaultdict[str, set[str]] = defaultdict(set)
        self._by_user: defaultdict[str, set[str]] = defaultdict(set)
        self._by_charger: defaultdict[str, set[str]] = defaultdict(set)
        self.entries: dict[str, SessionEntry] = {}

    def refresh(self, areas: Collection[str]) -> None:
        with self._redis.pipeline(transaction=False) as reads:
            for area in areas:
                reads.get(area_key(area, "version")).zcard(area_key(area, "changed", "sessions"))
            found = reads.execute()
        for area, stored, count in zip(areas, found[::2], found[1::2], strict=True):
            version, known = int(stored or 0), self._versions.get(area, 0)
            if version != known:
                # A version that has gone back means a store that was lost.
                self._read(area, known if version > known else 0)
                self._versions[area] = version
            if len(self._ids[area]) > count:
                kept = self._sessions.changed_since(area, 0)[1]
                for id in self._ids[area].difference(kept):
                    self._drop(id)

    def of(self, users: Iterable[str], chargers: Iterable[str]) -> list[SessionEntry]:
        """The sessions with one of these tags, in any case, or at one of these chargers."""
        by_user = (self._by_user.get(user.upper(), ()) for user in users)
        by_charger = (self._by_charger.get(charger, ()) for charger in chargers)
        return [self.entries[id] for id in set(chain(*by_user, *by_charger))]

    def _read(self, area: str, since: int) -> None:
        ids = self._sessions.changed_since(area, since)[1]
        for start in range(0, len(ids), _BATCH):
            for record in self._sessions.records(area, ids[start : start + _BATCH]):
                entry = SessionEntry.of(area, record)
                if entry != self.entries.get(entry.id):
                    self._drop(entry.id)
                    self.entries[entry.id] = entry
                    for groups, key in self._places(entry):
                        groups[key].add(entry.id)

    def _drop(self, id: str) -> None:
        if entry := self.entries.pop(id, None):
            for groups, key in self._places(entry):
                groups[key].discard(id)
                if not groups[key]:
                    del groups[key]

    def _places(self, entry: SessionEntry) -> list[tuple[defaultdict[str, set[str]], str]]:
        return [
            (self._ids, entry.area),
            (self._by_user, entry.user.upper()),
            (self._by_charger, entry.charger),
        ]
