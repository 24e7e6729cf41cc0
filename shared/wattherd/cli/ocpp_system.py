"""The running system, as the commands for its fleet, drivers and tokens reach it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from wattherd.app.chargers.access import ChargerAccess
from wattherd.domain.errors import InputError, SetupError
from wattherd.domain.grid import Charger
from wattherd.domain.stations import Action, Notice, StoredStation
from wattherd.local.running import running_store
from wattherd.runtime.clock import make_clock
from wattherd.storage.redis.store import RedisStore


class System:
    def __init__(self, store: RedisStore) -> None:
        self.settings, self.store = store.settings, store
        self.fleet = store.fleet
        self.credentials = store.credentials
        self.access = ChargerAccess(store)
        self.stations = store.stations
        self.gateways = store.gateways
        self.tags = store.tags
        self.drivers = store.drivers
        self.now = make_clock(store.settings.clock).now()

    def chargers(self) -> dict[str, Charger]:
        return {id: area.chargers[id] for id, area in sorted(self.fleet.load().area_of.items())}

    def charger(self, id: str) -> Charger:
        if (area := self.fleet.load().area_of.get(id)) is None:
            raise InputError(f"there is no charger {id!r}; see `wattherd chargers list`")
        return area.chargers[id]

    def is_in_config_file(self, id: str) -> bool:
        return any(charger.id == id for charger in self.settings.chargers)

    def online(self, stations: list[StoredStation]) -> list[bool]:
        running = self.gateways.urls()
        return [(stored.holder or "").partition(":")[0] in running for stored in stations]

    def ask(self, id: str, action: Action, **arguments: Any) -> dict[str, Any]:
        """What the charger answered."""
        connectors = self.charger(id).connectors
        if (arguments.get("connector") or 1) > connectors:
            raise InputError(f"charger {id!r} has no connector {arguments['connector']}")
        if self.online(self.stations.get([id])) != [True]:
            raise SetupError(f"charger {id!r} is not connected")
        notice = Notice(kind=action, charger=id, arguments=arguments)
        answer = self.gateways.ask(notice, 2 * self.settings.ocpp.call_timeout_s + 2)
        if answer is None or "error" in answer:
            cause = answer["error"] if answer else "no answer; it may still act"
            raise SetupError(f"charger {id!r}: {cause}")
        return answer


@contextmanager
def running_system(config: Path) -> Iterator[System]:
    with running_store(config) as store:
        yield System(store)
