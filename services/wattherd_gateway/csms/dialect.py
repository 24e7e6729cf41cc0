"""What the gateway needs from each OCPP version, and what the versions have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import ClassVar

from wattherd.domain.tags import Tag
from wattherd.domain.time import to_iso
from wattherd.domain.transactions import Transaction
from wattherd_gateway.charging.profiles import Profile
from wattherd_gateway.connector import OcppConnector
from wattherd_gateway.csms.fields import Json, text
from wattherd_gateway.csms.link import CallReply, Handler, OcppLink
from wattherd_gateway.csms.sessions import SessionTracker
from wattherd_gateway.station import Station
from wattherd_gateway.transport.frames import CallError

BOTH_WAYS = ("AC_single_phase", "AC_two_phase", "AC_three_phase", "AC_BPT", "DC", "DC_BPT")
_NOTIFICATIONS = """
    BatterySwap ClearedChargingLimit ClosePeriodicEventStream DiagnosticsStatusNotification
    FirmwareStatusNotification LogStatusNotification NotifyChargingLimit NotifyCustomerInformation
    NotifyDERAlarm NotifyDERStartStop NotifyDisplayMessages NotifyMonitoringReport
    NotifyPriorityCharging NotifyReport NotifySettlement PublishFirmwareStatusNotification
    ReportChargingProfiles ReportDERControl ReservationStatusUpdate SignedFirmwareStatusNotification
"""


def _always(**answer: str) -> Handler:
    async def handler(_: Json) -> Json:
        return answer

    return handler


_FIXED_ANSWERS = {
    **dict.fromkeys(_NOTIFICATIONS.split(), _always()),
    "DataTransfer": _always(status="UnknownVendorId"),
    "Get15118EVCertificate": _always(status="Failed", exiResponse=""),
    "GetCertificateStatus": _always(status="Failed"),
    "NotifyEVChargingSchedule": _always(status="Accepted"),
    "OpenPeriodicEventStream": _always(status="Rejected"),
    "PullDynamicScheduleUpdate": _always(status="Rejected"),
    "SignCertificate": _always(status="Rejected"),
}
"""For all versions: the link refuses an action that a charger's version does not have."""


def status_of(result: Json, field: str = "status") -> str:
    found = text(result.get(field), 50)
    return found[:1].upper() + (found[1:].lower() if found.isupper() else found[1:])


class Dialect(ABC):
    names: ClassVar[Mapping[str, str]]
    """This version's name for each setting that the gateway reads or sets."""

    def __init__(
        self,
        link: OcppLink,
        station: Station,
        sessions: SessionTracker,
        on_boot: Callable[[], None],
    ) -> None:
        self.link, self.station, self.sessions = link, station, sessions
        self.hub = station.hub
        self._on_boot = on_boot

    @property
    def is_bidirectional(self) -> bool:
        return self.link.version == "2.1" and self.station.charger.max_discharge_kw > 0

    def handlers(self) -> dict[str, Handler]:
        own = {"Heartbeat": self._heartbeat, "SecurityEventNotification": self._security_event}
        return {**_FIXED_ANSWERS, **own}

    def booted(self, vendor: object, model: object, firmware: object) -> CallReply:
        self.station.identify(text(vendor, 50), text(model, 50), text(firmware, 50))
        answer = {
            "status": "Accepted",
            "currentTime": to_iso(self.hub.now()),
            "interval": self.hub.settings.heartbeat_s,
        }
        return CallReply(answer, then=self._on_boot)

    async def _heartbeat(self, _: Json) -> Json:
        for connector in self.station.connectors.values():
            connector.told = None  # Its state is published again.
        if not (learned := self.station.record.learned).sends_heartbeats:
            learned.sends_heartbeats = self.station.unsaved = True
        return {"currentTime": to_iso(self.hub.now())}

    async def _security_event(self, payload: Json) -> Json:
        kind = text(payload.get("type"), 50)
        if kind not in ("StartupOfTheDevice", "ResetOrReboot", "SettingSystemTime"):
            self.station.flag("security_event", kind, always=True)
        return {}

    async def install(self, connector: OcppConnector, profile: Profile) -> str:
        """Set a profile. Empty if it is accepted, else the charger's reason."""
        record = self.station.record
        if not record.holds_profiles:
            record.holds_profiles = self.station.unsaved = True
        try:
            status = await self.set_profile(connector.number, profile)
        except CallError as error:
            return str(error)
        if status != "Accepted":
            return status or "no status"
        record.profile_writes += 1
        self.hub.metrics.profile_writes.inc()
        connector.written_at, self.station.unsaved = self.hub.now(), True
        return ""

    async def allow_discharge(self, transaction: Transaction) -> None:
        """Permit discharging in a session that began locally or remotely, with no Authorize."""
        if self.is_bidirectional and transaction.ended_at is None:
            allowed = {"transactionId": transaction.id, "allowedEnergyTransfer": list(BOTH_WAYS)}
            with suppress(CallError):
                await self.ask("NotifyAllowedEnergyTransfer", allowed)

    @abstractmethod
    async def read_settings(self, names: Sequence[str]) -> dict[str, str]:
        """The named settings that exist. With no names, all (1.6) or the usual ones (2)."""

    @abstractmethod
    async def write_setting(self, name: str, value: str) -> str:
        """This and the calls below return the charger's status word."""

    @abstractmethod
    async def set_profile(self, connector: int, profile: Profile) -> str: ...

    @abstractmethod
    async def clear_profile(self, id: int) -> str: ...

    @abstractmethod
    async def clear_purpose(self, purpose: str, place: tuple[int, int] | None) -> str:
        """`place` is a connector and a stack level; None is everywhere."""

    @abstractmethod
    async def send_tags(self, version: int, tags: Sequence[Tag], *, replace: bool) -> str: ...

    @abstractmethod
    async def start(self, connector: int, tag: Tag) -> str: ...

    @abstractmethod
    async def stop(self, transaction: str) -> str: ...

    @abstractmethod
    async def trigger(self, message: str, connector: int | None) -> str: ...

    @abstractmethod
    async def reset(self, *, hard: bool) -> str: ...

    @abstractmethod
    async def unlock(self, connector: int) -> str: ...

    async def ask(self, action: str, payload: Json) -> str:
        return status_of(await self.link.call(action, payload))
