"""What every request works with: the settings, the stores, and the fleet as it is now."""

import threading
import time
import uuid
from collections.abc import Iterable

from wattherd.app.forecast import horizon_prices
from wattherd.app.missed_needs import MissedNeeds
from wattherd.app.sessions import SessionEntry
from wattherd.app.tallies import Savings
from wattherd.domain.drivers import Roster
from wattherd.domain.fleet import Fleet
from wattherd.domain.grid import Area
from wattherd.domain.needs import Request
from wattherd.domain.series import Prices, Series
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, Slots
from wattherd.messaging.message import announcement
from wattherd.messaging.payloads import Event
from wattherd.runtime.service import Context
from wattherd_console.live import AreaNow, AreaReader, Shared


class ConsoleContext:
    """Any thread may use it, and none on an event loop: most of it waits for the store."""

    def __init__(self, context: Context) -> None:
        store = context.store
        self.context, self.settings, self.store = context, context.settings, store
        self.audit = store.audit
        self.fleet_store, self.limits = store.fleet, store.limits
        self.sessions, self.ledger = store.sessions, store.ledger
        self.market, self.forecasts = store.market, store.forecasts
        self.price_store, self.base_load = store.prices, store.base_load
        self.drivers, self.choices = store.drivers, store.choices
        self.load_history = store.load_history
        self.savings, self.missed_needs = Savings(store), MissedNeeds(store)
        self._intake, self._index = store.intake, store.session_index()
        self._lock = threading.Lock()
        self._readers: dict[str, tuple[AreaReader, Shared[AreaNow]]] = {}
        self._areas, self._touched = Shared(self._read_areas), set[str]()
        self._indexed = Shared(lambda: self._index.refresh(self.fleet().areas))

    def now(self) -> float:
        return self.context.clock.now()

    def fleet(self) -> Fleet:
        with self._lock:
            return self.fleet_store.load()

    def area_now(self, area: Area, *, fresh: bool = False) -> AreaNow:
        with self._lock:
            if area.id not in self._readers or self._readers[area.id][0].area is not area:
                reader = AreaReader(self.context, area)
                self._readers[area.id] = reader, Shared(reader.read)
            shared = self._readers[area.id][1]
        return shared.get(fresh=fresh)

    def areas_now(self) -> dict[str, AreaNow]:
        with self._areas.lock:
            states = self._areas.get()
            # Reading only these again keeps a stream of drivers' choices cheap in a large fleet.
            while self._touched:
                id = self._touched.pop()
                if id in states and (area := self.fleet().areas.get(id)):
                    states[id] = self.area_now(area)
            return states

    def entries(self) -> list[SessionEntry]:
        """Every session in the store, closed ones included."""
        with self._indexed.lock:
            self._indexed.get()
            return list(self._index.entries.values())

    def entry(self, session: str) -> SessionEntry | None:
        with self._indexed.lock:
            self._indexed.get()
            return self._index.entries.get(session)

    def entries_of(self, users: Iterable[str], chargers: Iterable[str]) -> list[SessionEntry]:
        with self._indexed.lock:
            self._indexed.get()
            return self._index.of(users, chargers)

    def roster(self) -> Roster:
        return self.drivers.roster()

    def owner_of(self, entry: SessionEntry, roster: Roster | None = None) -> str | None:
        """The account that the session is billed to."""
        place = entry.charger, entry.connector, entry.arrival
        match = (roster or self.roster()).match(entry.id, entry.user, *place)
        return match.account if match else None

    def base_forecasts(self, area: Area) -> dict[str, Series]:
        return self.base_load.forecasts_before_solar(area, self.settings.meters)

    def prices(self, portfolio: str, slots: Slots) -> Prices | None:
        """Published, then forecast. None if there is neither."""
        published = self.price_store.get(portfolio, slots.start - 2 * DAY, slots.end)
        forecast = self.forecasts.prices(portfolio)
        return horizon_prices(published, forecast, slots) if len(published) or forecast else None

    def portfolio_of(self, entry: SessionEntry) -> Portfolio:
        area = self.fleet().areas.get(entry.area)
        return self.settings.portfolio_of(area) if area else self.settings.portfolios[0]

    def quote_of(self, entry: SessionEntry) -> float | None:
        """The price per MWh that the session is billed at, if its driver was quoted one."""
        return self.store.ledger.quote(self.portfolio_of(entry).id, entry.id)

    def announce(self, area: str, *kinds: str) -> None:
        """Tell the other services, and this one's own readers, that an area has changed."""
        for kind in kinds:
            self.context.publish(announcement("areas", area, kind, self.now()))
        if area in self._readers:
            self._readers[area][1].expire()
        self._touched.add(area)

    def request(self, entry: SessionEntry, request: Request) -> None:
        """Lay the stated parts of `request` over what the session has asked so far."""
        [record] = self.sessions.records(entry.area, [entry.id])
        # Wishes apply in order of time and then of id, and a stepped clock stands still.
        id = f"~{time.time_ns():020d}-{uuid.uuid4().hex[:8]}"
        now = self.now()
        event = Event(
            id=id, type="need", session=record.name, connector=entry.connector, at=now, need=request
        )
        self._intake.put(entry.area, entry.charger, [event], now)
        self.announce(entry.area, "changed", "sessions")

    def _read_areas(self) -> dict[str, AreaNow]:
        return {id: self.area_now(area) for id, area in self.fleet().areas.items()}
