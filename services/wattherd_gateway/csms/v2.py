"""OCPP 2.0.1 and 2.1. What we call a connector is an EVSE here."""

import secrets
from collections.abc import Sequence
from typing import ClassVar

from wattherd.domain.ids import digest
from wattherd.domain.tags import Tag, TagStatus, tag_status
from wattherd.domain.time import HOUR, to_iso
from wattherd.domain.transactions import Transaction
from wattherd_gateway.charging.profiles import Profile
from wattherd_gateway.connector import IN_SESSION, Reported
from wattherd_gateway.csms import schemas, stamps
from wattherd_gateway.csms.dialect import BOTH_WAYS, Dialect, status_of
from wattherd_gateway.csms.fields import (
    MAX_CONNECTOR,
    Json,
    connector_number,
    integer,
    record,
    records,
    text,
    unusable,
)
from wattherd_gateway.csms.link import CallReply, Handler
from wattherd_gateway.csms.metering import read_samples
from wattherd_gateway.csms.needs import read_needs
from wattherd_gateway.csms.samples import SampledValue
from wattherd_gateway.csms.sessions import new_transaction
from wattherd_gateway.csms.tags import authorize

_PLUG_STATES: dict[str, Reported] = {
    "available": "free",
    "reserved": "free",
    "occupied": "waiting",
    "unavailable": "plugged",
    "faulted": "faulted",
}
_CHARGING_STATES: dict[str, Reported] = {
    "charging": "charging",
    "suspendedev": "suspended",
    "suspendedevse": "paused",
    "evconnected": "plugged",
    "idle": "plugged",
}
_MOST_PERIODS = 1024


def _is_another(known: Transaction, payload: Json, last: SampledValue) -> bool:
    """Whether the event only shares its id: some firmware counts from 1 again after a reboot."""
    user = text(record(payload.get("idToken")).get("idToken"))
    other_user = bool(user and known.user) and user.upper() != known.user.upper()
    evse = integer(record(payload.get("evse")).get("id"))
    other_evse = bool(evse and known.connector) and evse != known.connector
    if text(payload.get("eventType")).lower() == "started":
        has_drawn = known.imported.gained_kwh > 0 and not known.adopted
        differs = last.at >= known.imported.at and (other_user or other_evse or has_drawn)
        is_over = known.ended_at is not None or known.restored
        return known.stamp != last.stamp and (is_over or differs)
    seq_no = integer(payload.get("seqNo"))
    counts_anew = seq_no is not None and seq_no < known.seq_no and last.at > known.imported.at
    return known.restored and (other_user or other_evse or counts_anew)


class V2(Dialect):
    names: ClassVar = {
        "rate_units": "SmartChargingCtrlr.RateUnit",
        "max_stack_level": "SmartChargingCtrlr.ProfileStackLevel",
        "max_periods": "SmartChargingCtrlr.PeriodsPerSchedule",
        "lapses_offline": "SmartChargingCtrlr.SupportsMaxOfflineDuration",
        "attempts": "OCPPCommCtrlr.MessageAttempts.TransactionEvent",
        "retry_interval": "OCPPCommCtrlr.MessageAttemptInterval.TransactionEvent",
        "tags_per_message": "LocalAuthListCtrlr.ItemsPerMessage",
        "measurands": "SampledDataCtrlr.TxUpdatedMeasurands",
        "start_measurands": "SampledDataCtrlr.TxStartedMeasurands",
        "end_measurands": "SampledDataCtrlr.TxEndedMeasurands",
        "sample_interval": "SampledDataCtrlr.TxUpdatedInterval",
        "smart_charging": "SmartChargingCtrlr.Enabled",
        "tags_enabled": "LocalAuthListCtrlr.Enabled",
        "tags_offline": "AuthCtrlr.LocalAuthorizeOffline",
    }

    def handlers(self) -> dict[str, Handler]:
        self._plugs: dict[int, int] = {}
        """For each EVSE, the plug that was last in use."""
        return {
            **super().handlers(),
            "BootNotification": self._boot,
            "StatusNotification": self._status,
            "NotifyEvent": self._events,
            "Authorize": self._authorize,
            "TransactionEvent": self._transaction_event,
            "MeterValues": self._meter_values,
            "NotifyEVChargingNeeds": self._needs,
            "GetCertificateChainStatus": self._chain_status,
            "VatNumberValidation": self._vat_number,
        }

    async def _boot(self, payload: Json) -> CallReply:
        about = record(payload.get("chargingStation"))
        return self.booted(*map(about.get, ("vendorName", "model", "firmwareVersion")))

    async def _status(self, payload: Json) -> Json:
        number = connector_number(payload, "evseId", lowest=0)
        state = _PLUG_STATES.get(text(payload.get("connectorStatus")).lower())
        if state is None:
            raise unusable("connectorStatus")
        self.station.when(payload.get("timestamp"), self.hub.now())
        self._plug_is(number, payload.get("connectorId"), text(payload.get("connectorStatus")))
        return {}

    async def _events(self, payload: Json) -> Json:
        for event in records(payload.get("eventData")):
            component, value = record(event.get("component")), text(event.get("actualValue"), 50)
            variable = record(event.get("variable")).get("name")
            evse = record(component.get("evse"))
            number = integer(evse.get("id"), 1, MAX_CONNECTOR) or 0
            if variable == "AvailabilityState" and component.get("name") == "Connector":
                self._plug_is(number, evse.get("connectorId"), value)
            elif variable in ("Problem", "Tripped", "Overload") and value.lower() == "true":
                self.station.report(number, None, f"{text(component.get('name'), 50)} {variable}")
        return {}

    def _plug_is(self, number: int, plug_id: object, status: str) -> None:
        state, plug = _PLUG_STATES.get(status.lower()), integer(plug_id) or 1
        fault = "Faulted" if state == "faulted" else ""
        if number and state:
            connector = self.station.connector(number)
            if status.lower() == "occupied":
                self._plugs[number] = plug
            in_use = connector.transaction or connector.reported in ("waiting", "plugged")
            if in_use and self._plugs.get(number, plug) != plug:
                state = None  # An EVSE's other plug says nothing of the car on this one.
            elif state != "free" and not fault and connector.reported in IN_SESSION:
                state = None if connector.transaction else state
        self.station.report(number, state, fault)

    async def _token_status(self, token: Json) -> TagStatus:
        untagged = token.get("type") == "NoAuthorization"
        return await authorize(self.station, "" if untagged else text(token.get("idToken")))

    async def _authorize(self, payload: Json) -> Json:
        status = await self._token_status(record(payload.get("idToken")))
        answer: Json = {"idTokenInfo": {"status": status}}
        if self.is_bidirectional and status == "Accepted":
            answer["allowedEnergyTransfer"] = list(BOTH_WAYS)
        return answer

    async def _transaction_event(self, payload: Json) -> CallReply:
        now, info = self.hub.now(), record(payload.get("transactionInfo"))
        id, kind = text(info.get("transactionId"), 36), text(payload.get("eventType")).lower()
        if not id:
            raise unusable("transactionId")
        token = record(payload.get("idToken"))
        answer = {"idTokenInfo": {"status": await self._token_status(token)}} if token else {}
        samples = read_samples(self.station, payload.get("meterValue"), now)
        stamp = text(payload.get("timestamp"), 40)
        last = SampledValue(self.station.when(stamp, now), stamp)
        for sample in samples:
            if not sample.begins and sample.import_kwh is not None:
                last.import_kwh = sample.import_kwh
            if not sample.begins and sample.export_kwh is not None:
                last.export_kwh = sample.export_kwh

        transaction, reused = await self._known(id, payload, last)
        if transaction is None and kind == "ended" and not (samples and samples[0].begins):
            await self.sessions.orphan({"transaction": id, "charger_time": stamp}, last)
            return CallReply(answer)
        known = transaction
        transaction = await self._opened(known, payload, samples, last, now, reused=reused)
        transaction.seq_no = max(transaction.seq_no, integer(payload.get("seqNo")) or 0)
        if kind == "updated" and transaction.end_is_presumed:
            transaction = await self.sessions.carried_on(transaction, last.at, now)
        if transaction.ended_at is None and transaction.connector:
            self._note_state(transaction, payload, live=last.at == now)
        if kind == "ended":
            await self.sessions.sample(transaction, [s for s in samples if s.at < last.at], now)
            await self.sessions.stop(transaction, last, now)
            self._note_end(transaction)
            return CallReply(answer)
        await self.sessions.sample(transaction, samples, now)
        if transaction is known and kind != "started":
            return CallReply(answer)
        if self.is_bidirectional:
            self.link.spawn(self.allow_discharge(transaction))
        return self.sessions.answer_start(transaction, answer)

    async def _known(
        self, id: str, payload: Json, last: SampledValue
    ) -> tuple[Transaction | None, bool]:
        """The event's transaction if we have it, and whether an earlier one had its id."""
        if (found := await self.sessions.find(id)) is None:
            return None, False
        if _is_another(found, payload, last):
            return None, True
        self.sessions.confirm(found)
        return found, False

    async def _opened(
        self,
        known: Transaction | None,
        payload: Json,
        samples: list[SampledValue],
        last: SampledValue,
        now: float,
        *,
        reused: bool,
    ) -> Transaction:
        """The event's transaction. Its session starts with the first event that names an EVSE."""
        id = text(record(payload.get("transactionInfo")).get("transactionId"), 36)
        starts = text(payload.get("eventType")).lower() == "started"
        user = text(record(payload.get("idToken")).get("idToken"))
        number = integer(record(payload.get("evse")).get("id"), 1, MAX_CONNECTOR)
        number = number or int(max(self.station.connectors, default=1) == 1)
        if known:
            if known.ended_at is None and user and not known.user:
                known.user = user
                await self.sessions.save(known)
            if known.ended_at is None and number and not known.connector:
                known = known.model_copy(update={"connector": number})
                await self.sessions.start(known, now)
            return known
        first = samples[0] if samples else None
        at = first.at if first and not starts else last.at
        transaction = new_transaction(id, number, last.stamp, at, first, user)
        if reused:
            transaction.session = f"{id}~{digest(last.stamp)[:8]}"
        transaction.awaits_tag = starts and "idToken" not in payload
        await self.sessions.start(transaction, now, fresh=starts)
        return transaction

    def _note_state(self, transaction: Transaction, payload: Json, *, live: bool) -> None:
        connector = self.station.connector(transaction.connector)
        if connector.transaction is not transaction:
            return
        if plug := integer(record(payload.get("evse")).get("connectorId")):
            self._plugs[connector.number] = plug
        stated = text(record(payload.get("transactionInfo")).get("chargingState"))
        state = _CHARGING_STATES.get(stated.lower())
        transaction.awaits_tag &= "idToken" not in payload and state not in IN_SESSION
        if state and (live or connector.reported != "free"):
            connector.report(state, self.hub.now())

    def _note_end(self, transaction: Transaction) -> None:
        """A charging state belongs to its transaction, and ends with it."""
        connector = self.station.connectors.get(transaction.connector)
        if connector and not connector.transaction:
            busy = connector.reported in IN_SESSION
            connector.reported = "plugged" if busy else connector.reported

    async def _meter_values(self, payload: Json) -> Json:
        now, number = self.hub.now(), connector_number(payload, "evseId", lowest=0)
        if number and (transaction := self.station.connector(number).transaction):
            samples = read_samples(self.station, payload.get("meterValue"), now)
            await self.sessions.sample(transaction, samples, now)
        return {}

    async def _needs(self, payload: Json) -> CallReply:
        station, needs = self.station, record(payload.get("chargingNeeds"))
        connector = station.connector(connector_number(payload, "evseId"))
        transaction = connector.transaction
        departure = stamps.parse(needs.get("departureTime"), station.quirks)
        request = read_needs(
            needs,
            departure and departure - station.clock.skew_s,
            transaction.delivered_kwh if transaction else 0.0,
            station.charger,
            self.hub.now(),
        )
        max_periods = integer(payload.get("maxScheduleTuples"), 1) or _MOST_PERIODS
        if transaction:
            transaction.car_max_periods, connector.schedule_owed = max_periods, True
            await self.sessions.need(transaction, request)
        else:
            connector.early_need, connector.early_max_periods = request, max_periods
        if self.hub.shadow:
            return CallReply({"status": "Rejected"})
        # The car gets what is in force at once, and another schedule when the plan has changed.
        return CallReply({"status": "Processing"}, then=lambda: station.steer(connector))

    async def _chain_status(self, payload: Json) -> Json:
        unknown = {"status": "Unknown", "nextUpdate": to_iso(self.hub.now() + HOUR)}
        asked = records(payload.get("certificateStatusRequests"))
        if schemas.fault(self.link.version, "GetCertificateChainStatus", payload):
            raise unusable("certificateStatusRequests")
        fields = ("certificateHashData", "source")
        return {"certificateStatus": [{f: each.get(f) for f in fields} | unknown for each in asked]}

    async def _vat_number(self, payload: Json) -> Json:
        return {"status": "Rejected", "vatNumber": text(payload.get("vatNumber"), 20)}

    async def read_settings(self, names: Sequence[str]) -> dict[str, str]:
        asked = [_variable(name) for name in names or self.names.values()]
        result = await self.link.call("GetVariables", {"getVariableData": asked})
        return {
            _name(entry): text(entry.get("attributeValue"), 2500)
            for entry in records(result.get("getVariableResult"))
            if status_of(entry, "attributeStatus") == "Accepted"
        }

    async def write_setting(self, name: str, value: str) -> str:
        data = [{**_variable(name), "attributeValue": value}]
        result = await self.link.call("SetVariables", {"setVariableData": data})
        entries = records(result.get("setVariableResult"))
        return status_of(entries[0], "attributeStatus") if entries else ""

    async def set_profile(self, connector: int, profile: Profile) -> str:
        body = {"id": profile.id, **profile.shared_fields()}
        if profile.transaction:
            body["transactionId"] = profile.transaction
        if profile.max_offline_s is not None:
            body["maxOfflineDuration"] = profile.max_offline_s
            body["invalidAfterOfflineDuration"] = True
        body["chargingSchedule"] = [{"id": profile.id, **profile.schedule}]
        return await self.ask("SetChargingProfile", {"evseId": connector, "chargingProfile": body})

    async def clear_profile(self, id: int) -> str:
        return await self.ask("ClearChargingProfile", {"chargingProfileId": id})

    async def clear_purpose(self, purpose: str, place: tuple[int, int] | None) -> str:
        where = {"evseId": place[0], "stackLevel": place[1]} if place else {}
        which = {"chargingProfilePurpose": purpose, **where}
        return await self.ask("ClearChargingProfile", {"chargingProfileCriteria": which})

    async def send_tags(self, version: int, tags: Sequence[Tag], *, replace: bool) -> str:
        payload: Json = {"versionNumber": version}
        payload["updateType"] = "Full" if replace else "Differential"
        if tags:
            payload["localAuthorizationList"] = [
                {
                    "idToken": {"idToken": tag.id, "type": tag.type},
                    "idTokenInfo": {"status": tag_status(tag)},
                }
                for tag in tags
            ]
        return await self.ask("SendLocalList", payload)

    async def start(self, connector: int, tag: Tag) -> str:
        payload = {
            "evseId": connector,
            "idToken": {"idToken": tag.id, "type": tag.type},
            "remoteStartId": 1 + secrets.randbelow(2**31 - 1),
        }
        return await self.ask("RequestStartTransaction", payload)

    async def stop(self, transaction: str) -> str:
        return await self.ask("RequestStopTransaction", {"transactionId": transaction})

    async def trigger(self, message: str, connector: int | None) -> str:
        plug = self._plugs.get(connector or 0, 1)
        where = {"evse": {"id": connector, "connectorId": plug}} if connector else {}
        return await self.ask("TriggerMessage", {"requestedMessage": message, **where})

    async def reset(self, *, hard: bool) -> str:
        return await self.ask("Reset", {"type": "Immediate" if hard else "OnIdle"})

    async def unlock(self, connector: int) -> str:
        where = {"evseId": connector, "connectorId": self._plugs.get(connector, 1)}
        return await self.ask("UnlockConnector", where)


def _variable(name: str) -> Json:
    """`Component.Variable`, or `Component.Variable.Instance`."""
    component, variable, instance = (*name.split(".", 2), "", "")[:3]
    named = {"name": variable, "instance": instance} if instance else {"name": variable}
    return {"component": {"name": component}, "variable": named}


def _name(entry: Json) -> str:
    component, variable = record(entry.get("component")), record(entry.get("variable"))
    parts = component.get("name"), variable.get("name"), variable.get("instance")
    return ".".join(filter(None, map(text, parts)))
