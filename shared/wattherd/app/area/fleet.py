"""The whole fleet as it is now, for many readers at once."""

import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterable
from functools import partial

from wattherd.app.area.cache import CostAwareCache
from wattherd.app.area.chargers import Found
from wattherd.app.area.live import AreaReader, LiveSnapshot
from wattherd.app.forecast import horizon_prices
from wattherd.app.ports import Store
from wattherd.app.sessions import SessionEntry
from wattherd.domain.drivers import Roster
from wattherd.domain.fleet import Fleet
from wattherd.domain.grid import Area
from wattherd.domain.needs import Request
from wattherd.domain.series import Prices
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import DAY, Clock, Slots
from wattherd.messaging.message import Message, announcement
from wattherd.messaging.payloads import Event

_LONGEST_KEPT_S = 10.0


class LiveFleet:
    """Any thread may use it, and none on an event loop: most of it waits for the store."""

    def __init__(self, store: Store, clock: Clock, publish: Callable[[Message], None]) -> None:
        self.store, self.settings = store, store.settings
        self.clock, self._publish = clock, publish
        self._index, self._lock = store.session_index(), threading.Lock()
        self._readers: dict[str, tuple[AreaReader, CostAwareCache[LiveSnapshot]]] = {}
        self._kept_s = kept_s = min(_LONGEST_KEPT_S, clock.pacing.longest_rest_s)
        self._areas, self._touched = CostAwareCache(self._read_areas, kept_s), set[str]()
        self._indexed = CostAwareCache(lambda: self._index.refresh(self.fleet().areas), kept_s)

    def now(self) -> float:
        return self.clock.now()

    def fleet(self) -> Fleet:
        with self._lock:
            return self.store.fleet.load()

    def is_steered(self) -> bool:
        """Whether a dispatcher is there to carry plans out."""
        silent_after_s = self.clock.pacing.silent_after_s
        return not silent_after_s or self.store.replicas.heard_within("dispatcher", silent_after_s)

    def area_now(self, area: Area, *, fresh: bool = False) -> LiveSnapshot:
        with self._lock:
            if area.id not in self._readers or self._readers[area.id][0].area is not area:
                reader = AreaReader(self.store, area)
                read = partial(self._read, reader)
                self._readers[area.id] = reader, CostAwareCache(read, self._kept_s)
            shared = self._readers[area.id][1]
        return shared.get(fresh=fresh)

    def areas_now(self) -> dict[str, LiveSnapshot]:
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
        return self.store.drivers.roster()

    def owner_of(self, entry: SessionEntry, roster: Roster | None = None) -> str | None:
        """The account that the session is billed to."""
        place = entry.charger, entry.connector, entry.arrival
        match = (roster or self.roster()).match(entry.id, entry.user, *place)
        return match.account if match else None

    def prices(self, portfolio: str, slots: Slots) -> Prices | None:
        """Published, then forecast. None if there is neither."""
        published = self.store.prices.get(portfolio, slots.start - 2 * DAY, slots.end)
        forecast = self.store.forecasts.prices(portfolio)
        return horizon_prices(published, forecast, slots) if len(published) or forecast else None

    def portfolio_of(self, entry: SessionEntry) -> Portfolio:
        """The one that its area was in at its plug-in."""
        layout = self.store.terms.layout()
        then = layout.portfolio_at(entry.area, entry.arrival) if layout else None
        if found := next((each for each in self.settings.portfolios if each.id == then), None):
            return found
        area = self.fleet().areas.get(entry.area)
        return self.settings.portfolio_of(area) if area else self.settings.portfolios[0]

    def quote_of(self, entry: SessionEntry) -> float | None:
        """The price per MWh that the session draws at from now on, if its driver was quoted one."""
        quotes = self.store.ledger.quotes_of(self.portfolio_of(entry).id, entry.id)
        return quotes[-1].price_per_mwh if quotes else None

    def announce(self, area: str, *kinds: str) -> None:
        """Tell the other services, and our own readers, that an area has changed."""
        for kind in kinds:
            self._publish(announcement("areas", area, kind, self.now()))
        if area in self._readers:
            self._readers[area][1].expire()
        self._touched.add(area)

    def request(self, entry: SessionEntry, request: Request) -> None:
        """Lay the stated parts of `request` over what the session has asked so far."""
        [record] = self.store.sessions.records(entry.area, [entry.id])
        # Requests apply in order of time and then of id, and two may share an instant.
        id = f"~{time.time_ns():020d}-{uuid.uuid4().hex[:8]}"
        now = self.now()
        event = Event(
            id=id, type="need", session=record.name, connector=entry.connector, at=now, need=request
        )
        self.store.intake.put(entry.area, entry.charger, [event], now)
        self.announce(entry.area, "changed", "sessions")

    def charger_states(self, areas: Collection[str] | None = None) -> dict[str, Found]:
        """These areas' chargers, and those that wait to be admitted to any."""
        found: dict[str, Found] = {}
        for id, snapshot in self.areas_now().items():
            if areas is None or id in areas:
                found |= snapshot.chargers
        for id, why in self.store.stations.refusals().items():
            if id in found and found[id][0] in ("offline", "never-heard"):
                found[id] = "turned-away", why, found[id][2]
        return found | {id: ("waiting", "", at) for id, at in self.store.fleet.waiting().items()}

    def _read(self, reader: AreaReader) -> LiveSnapshot:
        snapshot = reader.read(self.now())
        snapshot.is_steered = self.is_steered()
        _ = snapshot.cars  # Read now, so that the cache sees what it costs.
        return snapshot

    def _read_areas(self) -> dict[str, LiveSnapshot]:
        return {id: self.area_now(area) for id, area in self.fleet().areas.items()}
