"""Adds sessions from a file to the forecaster's history, which the ledger never reads."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from wattherd.app.ports import Store
from wattherd.domain.arrays import Texts
from wattherd.domain.errors import InputError
from wattherd.domain.fleet import Fleet
from wattherd.domain.forecasts import HISTORY_DAYS
from wattherd.domain.ids import digest
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, MINUTE

_PREFIX = "imported-"
_CLOCKS_DIFFER_S = 5 * MINUTE
_COMPARED = ("id", "departure", "energy_kwh", "max_kw", "product", "battery_kwh", "arrival_soc")


@dataclass
class Imported:
    added: int = 0
    changed: int = 0
    unchanged: int = 0
    skipped: dict[str, int] = field(default_factory=dict)

    def skip(self, reason: str, count: int) -> None:
        if count:
            self.skipped[reason] = self.skipped.get(reason, 0) + int(count)


def import_sessions(
    store: Store, fleet: Fleet, sessions: Sessions, node: str | None, now: float
) -> Imported:
    """A session is on its station's node, else on the node that its site names, else on `node`."""
    node_of = {id: charger.node for id, charger in fleet.chargers.items()}
    nodes = [
        node_of.get(station) or (site if site in fleet.nodes else node)
        for station, site in zip(sessions.station, sessions.site, strict=True)
    ]
    if None in nodes:
        raise InputError(
            f"{nodes.count(None):,} sessions name no charger or node of the fleet, such as "
            f"{sessions.id[nodes.index(None)]!r}; say where they belong with --node"
        )
    sessions = replace(sessions, id=_ids(sessions), site=np.array(nodes, object))
    done, history = Imported(), store.history
    old, running = sessions.arrival <= now - HISTORY_DAYS * DAY, sessions.departure > now
    done.skip(f"older_than_{HISTORY_DAYS}_days", old.sum())
    done.skip("not_over", (running & ~old).sum())
    sessions = sessions.take(~old & ~running)
    in_area = np.array([fleet.area_of_node[site].id for site in sessions.site], object)
    for area in dict.fromkeys(in_area):
        held, here = history.get(area), sessions.take(in_area == area)
        metered = [not id.startswith(_PREFIX) for id in held.id]
        live_since = held.arrival[np.array(metered, bool)].min(initial=np.inf)
        twice = here.arrival >= live_since - _CLOCKS_DIFFER_S
        done.skip("since_the_area_went_live", twice.sum())
        here = here.take(~twice)
        held_ids, held_rows = set(held.id), set(_rows(held))
        fresh = np.array([row not in held_rows for row in _rows(here)], bool)
        added = sum(id not in held_ids for id in here.id)
        done.added += added
        done.changed += int(fresh.sum()) - added
        done.unchanged += int((~fresh).sum())
        history.put(area, here.take(fresh))
    return done


def _ids(sessions: Sessions) -> Texts:
    """By place, driver and arrival, since two exports may number the same session differently."""
    seen: Counter[tuple[object, ...]] = Counter()
    ids = []
    for key in zip(
        sessions.site, sessions.station, sessions.user, sessions.arrival.tolist(), strict=True
    ):
        seen[key] += 1
        ids.append(_PREFIX + digest(*key, seen[key]))
    return np.array(ids, object)


def _rows(sessions: Sessions) -> list[str]:
    columns = (getattr(sessions, name).tolist() for name in (*_COMPARED, "site"))
    return [repr(row) for row in zip(*columns, strict=True)]
