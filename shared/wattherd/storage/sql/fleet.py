"""The nodes and chargers that were added while running, and chargers' credentials."""

from collections.abc import Callable, Collection, Iterable, Mapping

from wattherd.domain.credentials import Access
from wattherd.domain.fleet import FleetChange
from wattherd.domain.grid import Charger, Node
from wattherd.storage.sql import tables
from wattherd.storage.sql.database import Database

Changed = Callable[[Collection[str]], None]
"""Takes the ids of the chargers that were written."""


class SqlFleet:
    def __init__(self, database: Database, changed: Changed) -> None:
        self._database, self._changed = database, changed

    def write(self, change: FleetChange, former_areas: Mapping[str, str]) -> None:
        """Unchecked."""
        database, removals = self._database, change.removals
        with database.writing():
            database.remove(tables.nodes, change.retired_nodes)
            database.remove(tables.chargers, change.retired_chargers)
            database.put_pairs(tables.nodes, _as_stated(change.nodes))
            database.put_pairs(tables.chargers, _as_stated(change.chargers))
            database.put_pairs(tables.former_areas, former_areas)
            database.remove(tables.removals, {*change.retired_chargers, *removals})
            database.put_pairs(tables.removals, {id: how for id, how in removals.items() if how})
            self._changed({*change.retired_chargers, *(each.id for each in change.chargers)})


class SqlCredentials:
    def __init__(self, database: Database, changed: Changed) -> None:
        self._database, self._changed = database, changed

    def put(self, by_charger: Mapping[str, Access]) -> None:
        texts = {id: each.model_dump_json(exclude_unset=True) for id, each in by_charger.items()}
        with self._database.writing():
            self._database.put_pairs(tables.credentials, texts)
            self._changed(texts)

    def remove(self, charger: str) -> None:
        with self._database.writing():
            self._database.remove(tables.credentials, [charger])
            self._changed([charger])


def _as_stated(things: Iterable[Node | Charger]) -> dict[str, str]:
    """What was not stated keeps following the area's supply and the defaults."""
    return {each.id: each.model_dump_json(exclude_unset=True) for each in things}
