"""OCPP 1.6J."""

from collections.abc import Sequence
from typing import ClassVar

from wattherd.domain.ids import digest
from wattherd.domain.tags import Tag, tag_status
from wattherd_gateway.charging.profiles import Profile
from wattherd_gateway.connector import Reported
from wattherd_gateway.csms import adoption
from wattherd_gateway.csms.dialect import Dialect
from wattherd_gateway.csms.fields import Json, connector_number, integer, records, text, unusable
from wattherd_gateway.csms.link import CallReply, Handler
from wattherd_gateway.csms.metering import read_samples
from wattherd_gateway.csms.samples import SampledValue, register_kwh
from wattherd_gateway.csms.sessions import new_transaction
from wattherd_gateway.csms.tags import authorize
from wattherd_gateway.transport.frames import CallError

_STATES: dict[str, Reported] = {
    "available": "free",
    "reserved": "free",
    "preparing": "waiting",
    "finishing": "plugged",
    "unavailable": "plugged",
    "charging": "charging",
    "occupied": "charging",
    "suspendedevse": "paused",
    "suspendedev": "suspended",
    "faulted": "faulted",
}
MAX_TAG = 20


def _numbered(transaction: str) -> int:
    if (number := integer(transaction)) is None:
        raise CallError("NotSent", "its transaction began under OCPP 2")
    return number


class V16(Dialect):
    names: ClassVar = {
        "rate_units": "ChargingScheduleAllowedChargingRateUnit",
        "max_stack_level": "ChargeProfileMaxStackLevel",
        "max_periods": "ChargingScheduleMaxPeriods",
        "max_tags": "LocalAuthListMaxLength",
        "tags_per_message": "SendLocalListMaxLength",
        "measurands": "MeterValuesSampledData",
        "sample_interval": "MeterValueSampleInterval",
        "attempts": "TransactionMessageAttempts",
        "retry_interval": "TransactionMessageRetryInterval",
        "tags_enabled": "LocalAuthListEnabled",
        "tags_offline": "LocalAuthorizeOffline",
    }

    def handlers(self) -> dict[str, Handler]:
        return {
            **super().handlers(),
            "BootNotification": self._boot,
            "StatusNotification": self._status,
            "Authorize": self._authorize,
            "StartTransaction": self._start,
            "StopTransaction": self._stop,
            "MeterValues": self._meter_values,
        }

    async def _boot(self, payload: Json) -> CallReply:
        fields = ("chargePointVendor", "chargePointModel", "firmwareVersion")
        return self.booted(*map(payload.get, fields))

    async def _status(self, payload: Json) -> Json:
        number = connector_number(payload, "connectorId", lowest=0)
        state = _STATES.get(text(payload.get("status")).lower())
        if state is None:
            raise unusable("status")
        self.station.when(payload.get("timestamp"), self.hub.now())
        code = text(payload.get("errorCode"), 50)
        fault = ""
        if state == "faulted" or code not in ("", "NoError"):
            details = (text(payload.get(field), 100) for field in ("vendorErrorCode", "info"))
            fault = " ".join(filter(None, (code or "Faulted", *details)))
        self.station.report(number, state, fault)
        return {}

    async def _authorize(self, payload: Json) -> Json:
        return {"idTagInfo": {"status": await authorize(self.station, text(payload.get("idTag")))}}

    async def _start(self, payload: Json) -> CallReply:
        now, station = self.hub.now(), self.station
        lone = station.charger.connectors == 1
        connector = connector_number(payload, "connectorId", lowest=0 if lone else 1) or 1
        tag, stamp = text(payload.get("idTag")), text(payload.get("timestamp"), 40)
        first = SampledValue(import_kwh=register_kwh(payload.get("meterStart"), station.quirks))
        key = digest(connector, tag, integer(payload.get("meterStart")), stamp)
        transaction = next((t for t in self.sessions.remembered if t.start_key == key), None)
        if transaction is None:
            id = await adoption.number(station, key)
            transaction = await self.sessions.find(id)
        if transaction is None:
            start = new_transaction(id, connector, stamp, station.when(stamp, now), first, tag)
            start.start_key, start.verdict = key, await authorize(station, tag)
            if transaction := adoption.awaiting_start(station, start):
                await self.sessions.complete(transaction, start)
            else:
                await self.sessions.start(transaction := start, now)
        answer = {
            "transactionId": int(transaction.id),
            "idTagInfo": {"status": transaction.verdict},
        }
        return self.sessions.answer_start(transaction, answer)

    async def _stop(self, payload: Json) -> Json:
        now, station = self.hub.now(), self.station
        id, stamp = integer(payload.get("transactionId")), text(payload.get("timestamp"), 40)
        tag = text(payload.get("idTag"))
        answer = await self._authorize(payload) if tag else {}
        samples = read_samples(station, payload.get("transactionData"), now)
        last = SampledValue(station.when(stamp, now), stamp)
        last.import_kwh = register_kwh(payload.get("meterStop"), station.quirks)
        if transaction := await self.sessions.find(str(id)):
            self.sessions.confirm(transaction)
            await self.sessions.sample(transaction, [s for s in samples if s.at < last.at], now)
            await self.sessions.stop(transaction, last, now, tag)
        else:
            content = {"transaction": str(id), "charger_time": stamp, "meter_kwh": last.import_kwh}
            await self.sessions.stop_unnamed(content, last, tag, now)
        return answer

    async def _meter_values(self, payload: Json) -> Json:
        now, station = self.hub.now(), self.station
        id = integer(payload.get("transactionId"))
        if transaction := self.sessions.open.get(str(id)):
            transaction.knows_id, number = "yes", transaction.connector
            self.sessions.confirm(transaction)
        else:
            number = connector_number(payload, "connectorId", 0)
        samples = read_samples(station, payload.get("meterValue"), now)
        if samples and number and transaction is None:
            transaction = await adoption.owner(station, self.sessions, id, number, samples[0], now)
        if transaction:
            await self.sessions.sample(transaction, samples, now)
        return {}

    async def read_settings(self, names: Sequence[str]) -> dict[str, str]:
        result = await self.link.call("GetConfiguration", {"key": list(names)} if names else {})
        entries = records(result.get("configurationKey"))
        return {text(entry.get("key")): text(entry.get("value"), 2500) for entry in entries}

    async def write_setting(self, name: str, value: str) -> str:
        return await self.ask("ChangeConfiguration", {"key": name, "value": value})

    async def set_profile(self, connector: int, profile: Profile) -> str:
        body = {"chargingProfileId": profile.id, **profile.shared_fields()}
        if profile.transaction:
            body["transactionId"] = _numbered(profile.transaction)
        body["chargingSchedule"] = profile.schedule
        payload = {"connectorId": connector, "csChargingProfiles": body}
        return await self.ask("SetChargingProfile", payload)

    async def clear_profile(self, id: int) -> str:
        return await self.ask("ClearChargingProfile", {"id": id})

    async def clear_purpose(self, purpose: str, place: tuple[int, int] | None) -> str:
        where = {"connectorId": place[0], "stackLevel": place[1]} if place else {}
        return await self.ask("ClearChargingProfile", {"chargingProfilePurpose": purpose, **where})

    async def send_tags(self, version: int, tags: Sequence[Tag], *, replace: bool) -> str:
        entries = [
            {"idTag": tag.id, "idTagInfo": {"status": tag_status(tag)}}
            for tag in tags
            if len(tag.id) <= MAX_TAG
        ]
        payload = {
            "listVersion": version,
            "updateType": "Full" if replace else "Differential",
            "localAuthorizationList": entries,
        }
        return await self.ask("SendLocalList", payload)

    async def start(self, connector: int, tag: Tag) -> str:
        return await self.ask("RemoteStartTransaction", {"connectorId": connector, "idTag": tag.id})

    async def stop(self, transaction: str) -> str:
        return await self.ask("RemoteStopTransaction", {"transactionId": _numbered(transaction)})

    async def trigger(self, message: str, connector: int | None) -> str:
        where = {"connectorId": connector} if connector else {}
        return await self.ask("TriggerMessage", {"requestedMessage": message, **where})

    async def reset(self, *, hard: bool) -> str:
        return await self.ask("Reset", {"type": "Hard" if hard else "Soft"})

    async def unlock(self, connector: int) -> str:
        return await self.ask("UnlockConnector", {"connectorId": connector})
