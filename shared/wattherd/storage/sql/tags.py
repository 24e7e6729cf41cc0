"""The tags that may start a session. OCPP compares them without regard to case."""

from collections.abc import Callable, Iterable, Mapping

from wattherd.domain.tags import Tag
from wattherd.storage.sql import tables
from wattherd.storage.sql.database import Database


class SqlTags:
    def __init__(self, database: Database, changed: Callable[[], None]) -> None:
        self._database, self._changed = database, changed

    def all(self) -> dict[str, Tag]:
        """By id, in upper case."""
        return {row["upper_id"]: Tag(**row) for row in self._database.rows(tables.tags)}

    def put(self, tags: Iterable[Tag]) -> None:
        rows = {tag.id.upper(): tag.model_dump() for tag in tags}
        with self._database.writing():
            self._database.put(tables.tags, [row | {"upper_id": id} for id, row in rows.items()])
            self._changed()

    def remove(self, *ids: str) -> None:
        with self._database.writing():
            self._database.remove(tables.tags, map(str.upper, ids))
            self._changed()

    def followed(self) -> dict[str, bool]:
        """Whether each of the accounts' tags was in force when the list last followed them."""
        return self._database.pairs(tables.followed_tags)

    def put_followed(self, changed: Mapping[str, bool], gone: Iterable[str] = ()) -> None:
        with self._database.writing():
            self._database.put_pairs(tables.followed_tags, changed)
            self._database.remove(tables.followed_tags, gone)
