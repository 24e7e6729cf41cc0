"""One connected charger: who it is, its connectors, and what we tell the fleet about them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import lru_cache
from typing import Any

from wattherd.control.limits import EXPORT, IMPORT, Limits
from wattherd.domain.grid import Area, Charger
from wattherd.domain.settings.ocpp import Quirks, RateUnit
from wattherd.domain.stations import Learned, StationRecord
from wattherd.domain.time import to_iso
from wattherd.messaging.message import message
from wattherd.messaging.payloads import Status
from wattherd_gateway.connector import OcppConnector, Reported
from wattherd_gateway.csms import stamps
from wattherd_gateway.hub import Hub

log = logging.getLogger(__name__)

CATCH_UP_S = 30.0
"""After this long with no queued message, a charger is taken to have none left."""
QUIET_S = 600.0
"""A flag that persists is noted at most this often."""

_limits = lru_cache(maxsize=256)(Limits)


class Station:
    def __init__(self, charger: Charger, own_quirks: Quirks, hub: Hub) -> None:
        self.id, self.charger, self.hub = charger.id, charger, hub
        self.quirks = self._own_quirks = own_quirks
        self.record = StationRecord()
        self.clock = stamps.ChargerClock()
        self.connectors: dict[int, OcppConnector] = {}
        self.alive_at = hub.now()
        self.unsaved = False
        self.limited_in_amps = False
        """Whether a node above it has a limit on each phase."""
        self.steer: Callable[[OcppConnector], None] = lambda _: None
        """Asks for a connector's profiles to be reviewed."""
        self.save: Callable[[], Awaitable[object]] = lambda: asyncio.sleep(0)
        """Stores its record now, without waiting for the background sync."""
        self._caught_up_at = self.alive_at + CATCH_UP_S

    def restore(self, record: StationRecord) -> None:
        self.record, self.clock.skew_s = record, record.clock_skew_s
        self._choose_quirks()
        for number in range(1, self.charger.connectors + 1):
            self.connector(number)

    def place(self, area: Area) -> None:
        self._area, self.charger = area, area.chargers[self.id]
        above = (area.nodes[id] for id in area.path(self.charger.node))
        limited = any(node.limit_a is not None for node in above)
        if limited != self.limited_in_amps:
            self.limited_in_amps = limited
            for connector in self.connectors.values():
                self.steer(connector)

    @property
    def sure_headroom_a(self) -> float:
        """The lowest permanent limit on any phase of the nodes above it."""
        limits = _limits(self._area)
        return float(limits.permanent[limits.above(self.charger), IMPORT + 1 : EXPORT].min())

    def rebooted(self) -> None:
        self.record.flags.pop("reboot_required", None)
        self.record.learned.keeps_leftovers = False
        for connector in self.connectors.values():
            connector.rebooted_at = self.hub.now()

    @property
    def has_caught_up(self) -> bool:
        return self.alive_at >= self._caught_up_at

    def identify(self, vendor: str, model: str, firmware: str) -> None:
        record = self.record
        if (vendor, model, firmware) != record.names:
            record.vendor, record.model, record.firmware = vendor, model, firmware
            record.learned = Learned()
            self._choose_quirks()
        self.unsaved = True

    def _choose_quirks(self) -> None:
        self.quirks = self.hub.settings.quirks_of(self._own_quirks, self.id, *self.record.names)

    @property
    def rate_unit(self) -> RateUnit | None:
        return self.quirks.rate_unit or self.record.learned.rate_unit

    @property
    def max_periods(self) -> int | None:
        return self.quirks.max_periods or self.record.learned.max_periods

    def connector(self, number: int) -> OcppConnector:
        if number not in self.connectors:
            self.connectors[number] = OcppConnector(number)
            if not self._has(number):
                self.flag("unknown_connector", f"it has a connector {number}; raise --connectors")
        return self.connectors[number]

    def _has(self, connector: int) -> bool:
        grows = self.hub.admits_any and self.id not in self.hub.declared
        return grows or connector <= self.charger.connectors

    def when(self, stamp: object, now: float) -> float:
        """The instant, on our clock, of a message that the charger may have queued."""
        stated, was_usable = stamps.parse(stamp, self.quirks), self.clock.usable
        at = self.clock.read(stated, now)
        if self.clock.skew_s or stamps.impossible(stated, now):
            self.flag("wrong_clock", f"its clock read {str(stamp)[:40]} at {to_iso(now)}")
        if self.clock.skew_s != self.record.clock_skew_s:
            self.record.clock_skew_s, self.unsaved = self.clock.skew_s, True
        if self.clock.usable != was_usable:
            for connector in self.connectors.values():
                if connector.schedule:
                    connector.schedule, connector.schedule_known = None, False
                    self.steer(connector)
        if at < now:
            self._caught_up_at = now + CATCH_UP_S
        return at

    def flag(self, name: str, detail: str, *, always: bool = False, **facts: Any) -> None:
        """Note a problem for the operator."""
        now = self.hub.now()
        if always or now - self.record.flags.get(name, -QUIET_S) >= QUIET_S:
            self.record.flags[name], self.unsaved = now, True
            self.hub.metrics.flags.labels(name).inc()
            note = {"at": to_iso(now), "flag": name, "detail": detail, **facts}
            self.hub.notes.append((self.id, note))
            self.hub.tracer.add(self.id, "note", f"{name}: {detail}")
            log.info("flagged", extra={"charger": self.id, "flag": name, "detail": detail})

    def deviation(self, action: str, fault: str) -> None:
        self.record.schema_deviations += 1
        self.unsaved = True
        self.hub.metrics.deviations.labels(action).inc()
        self.flag("schema_deviation", f"{action}{fault!a}".replace("'", ""))

    def report(self, number: int, reported: Reported | None, fault: str = "") -> None:
        """Take a status. Statuses count in order of arrival, whatever their timestamps."""
        if fault:
            self.flag("fault", f"connector {number}: {fault}", always=True)
        if number and reported:
            self.connector(number).report(reported, self.hub.now())

    def heard(self, *, a_call: bool) -> None:
        """Answers may prove nothing: a charger with a jammed queue would report no new car."""
        proves = a_call or not self.record.learned.sends_heartbeats
        self.prove(self.hub.now() if proves else self.alive_at)

    def prove(self, alive_at: float) -> None:
        """The charger was alive then. Publish each state that has changed or is due again."""
        self.alive_at = max(self.alive_at, alive_at)
        for connector in self.connectors.values():
            self.tell(connector, again=self.alive_at - connector.told_at >= self.hub.proof_s)

    def tell(self, connector: OcppConnector, *, again: bool = False) -> None:
        found = connector.assess(self.hub.now(), caught_up=self.has_caught_up)
        if found is None or ((*found, connector.car_waits) == connector.told and not again):
            return
        transaction = connector.transaction
        if transaction and transaction.asleep != connector.asleep:
            transaction.asleep, self.unsaved = connector.asleep, True
            if connector.asleep:
                self.flag("car_asleep", f"connector {connector.number} took nothing after a pause")
        connector.told, connector.told_at = (*found, connector.car_waits), self.alive_at
        state, session = found
        self._publish(
            Status(
                connector=connector.number,
                at=self.alive_at,
                state=state,
                session=session,
                asleep=connector.asleep,
                car_waiting=connector.car_waits,
            )
        )

    def tell_offline(self, at: float) -> None:
        for number, connector in self.connectors.items():
            session = connector.transaction.session if connector.transaction else None
            self._publish(Status(connector=number, at=at, state="offline", session=session))

    def _publish(self, status: Status) -> None:
        if self._has(status.connector):
            self.hub.publish(message("chargers", self.id, "status", status))
