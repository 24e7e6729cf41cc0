"""An OCPP charger's firmware: it queues what happens at its bays, and obeys its profiles."""

import hashlib
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.time import DAY, HOUR
from wattherd_simulator.bays import SimulatedBay, Stay
from wattherd_simulator.ocpp.models import MAX_STACK_LEVEL, Model
from wattherd_simulator.ocpp.profiles import HeldProfile, Json, ProfileStack
from wattherd_simulator.ocpp.wording import Call, SimulatedTransaction, Wording2, Wording16

QUIET_SAMPLE_S = 900.0
MAX_QUEUED = 10_000
MAX_TAG = 20
_KEPT_ACTIONS = ("StartTransaction", "StopTransaction", "MeterValues", "TransactionEvent")


class Queued(NamedTuple):
    action: str
    payload: Json
    transaction: SimulatedTransaction | None = None
    then: Callable[[Json], None] | None = None


@dataclass
class _Evse:
    transaction: SimulatedTransaction | None = None
    state: str = ""
    sampled_at: float = -inf
    sampled_kwh: float = 0.0


class ChargePoint:
    def __init__(
        self,
        bays: Sequence[SimulatedBay],
        version: str,
        model: Model,
        on_start: Callable[[SimulatedBay, Stay, str], None],
    ) -> None:
        """`on_start` gets each transaction's id once the start is answered."""
        self.id, self.version = bays[0].charger.id, version
        self.stack = ProfileStack(_leftovers(model))
        self._replaced: deque[tuple[float, ProfileStack]] = deque()
        """Earlier stacks and their ends, for the physics, which runs behind the WebSocket."""
        self.offline_since: float | None = None
        self.wake: Callable[[], None] = lambda: None
        self._bays, self._rate_unit, self._on_start = bays, model.rate_unit, on_start
        self._say = Wording16(model) if version == "ocpp1.6" else Wording2(model)
        self._connectors = {bay.number: _Evse() for bay in bays}
        self._settings = {"MeterValueSampleInterval": "60", "TxUpdatedInterval": "60"}
        self._attempts_key = (
            "TransactionMessageAttempts" if version == "ocpp1.6" else "MessageAttempts"
        )
        self._settings[self._attempts_key] = "1"
        self._failures = 0
        self._heartbeat_at: float | None = None
        self.queue: deque[Queued] = deque([Queued(*self._say.boot())])
        self.boot_is_due = False

    def call_ended(self) -> Queued:
        self._failures = 0
        return self.queue.popleft()

    def call_failed(self) -> None:
        """The first in the queue had no answer. It is dropped once its attempts are used up."""
        action = self.queue[0].action
        self._failures += 1
        if action in _KEPT_ACTIONS and self._failures >= int(self._settings[self._attempts_key]):
            self.call_ended()

    def reboot(self, now: float) -> None:
        """Its sessions go on."""
        kept = tuple(p for p in self.stack.profiles if p.level < MAX_STACK_LEVEL)
        self._replace_stack(ProfileStack(kept), now)
        self.boot_is_due = True

    def connected(self) -> None:
        if self.boot_is_due:
            self.boot_is_due = False
            self.queue.appendleft(Queued(*self._say.boot()))
            for connector in self._connectors.values():
                connector.state = ""

    def plugged_in(self, bay: SimulatedBay, at: float) -> None:
        stay = bay.stay
        assert stay is not None
        fits = len(stay.user) <= MAX_TAG
        tag = stay.user if fits else hashlib.sha256(stay.user.encode()).hexdigest()[:MAX_TAG]
        transaction = SimulatedTransaction(at, tag, start_kwh=bay.import_kwh)
        self._connectors[bay.number] = _Evse(transaction)

        def answered(result: Json) -> None:
            transaction.id = transaction.id or str(result["transactionId"])
            self._on_start(bay, stay, transaction.id)

        status, start = self._say.start(bay, transaction)
        self.queue += [Queued(*status), Queued(*start, then=answered)]

    def unplugged(self, bay: SimulatedBay, at: float) -> None:
        transaction = self._connectors[bay.number].transaction
        assert transaction is not None
        self._connectors[bay.number] = _Evse()

        self.queue.append(Queued(*self._say.stop(bay, transaction, at), transaction))

    def limit(self, bay: SimulatedBay, times: Floats) -> tuple[Floats, int]:
        transaction, charger = self._connectors[bay.number].transaction, bay.charger
        if transaction is None:
            return np.zeros(len(times)), charger.phases
        offline_since = self.offline_since
        stack = self.stack if offline_since is None else self.stack.offline_from(offline_since)
        asked = bay.number, transaction.id or "", transaction.started_at, times
        wiring = charger.voltage_v, charger.phases, bay.stay.phases if bay.stay else 3
        per_phase_kw, phases = stack.kw_per_phase(*asked, *wiring)
        for until, earlier in reversed(self._replaced.copy()):
            if times[0] < until:
                then_kw, then_phases = earlier.kw_per_phase(*asked, *wiring)
                per_phase_kw = np.where(times < until, then_kw, per_phase_kw)
                phases = min(phases, then_phases)
        per_phase_kw[np.abs(per_phase_kw) < charger.least_kw(1) - 1e-6] = 0.0
        least_kw = -np.inf if transaction.may_discharge else 0.0
        return np.clip(per_phase_kw * phases, least_kw, charger.max_kw), phases

    def report(self, now: float) -> None:
        while self._replaced and self._replaced[0][0] < now - HOUR:
            self._replaced.popleft()
        for bay in self._bays:
            self._report_bay(bay, self._connectors[bay.number], now)
        # It answers pings, so a heartbeat is needed only to keep its clock right.
        if self._heartbeat_at is None:
            self._heartbeat_at = now + DAY
        elif now >= self._heartbeat_at:
            self._heartbeat_at = now + DAY
            self.queue.append(Queued("Heartbeat", {}))
        if self.queue:
            self.wake()

    def _report_bay(self, bay: SimulatedBay, connector: _Evse, now: float) -> None:
        transaction, state = connector.transaction, bay.state
        changed, connector.state = state != connector.state, state
        if changed:
            self._add(self._say.state(bay, state, transaction, now), transaction)
        if transaction is None:
            return
        moved_kwh = bay.import_kwh + bay.export_kwh
        name = "MeterValueSampleInterval" if self.version == "ocpp1.6" else "TxUpdatedInterval"
        period_s = (
            QUIET_SAMPLE_S if moved_kwh == connector.sampled_kwh else int(self._settings[name])
        )
        if changed or now - connector.sampled_at >= period_s:
            connector.sampled_at, connector.sampled_kwh = now, moved_kwh
            self._add(self._say.sample(bay, transaction, now), transaction)

    def _add(self, call: Call, transaction: SimulatedTransaction | None) -> None:
        if len(self.queue) < MAX_QUEUED:
            self.queue.append(Queued(*call, transaction))

    def answer(self, action: str, payload: Json, now: float) -> Json | None:
        """None if it does not support the action."""
        match action:
            case "SetChargingProfile":
                return {"status": "Accepted" if self._set_profile(payload, now) else "Rejected"}
            case "ClearChargingProfile":
                before = self.stack
                self._replace_stack(before.cleared(payload), now)
                return {"status": "Unknown" if self.stack == before else "Accepted"}
            case "GetConfiguration":
                known = self._readable()
                keys = [key for key in payload.get("key", known) if key in known]
                entries = [{"key": key, "readonly": False, "value": known[key]} for key in keys]
                return {"configurationKey": entries}
            case "GetVariables":
                return {"getVariableResult": list(map(self._variable, payload["getVariableData"]))}
            case "ChangeConfiguration":
                return {"status": self._change(payload["key"], payload["value"])}
            case "SetVariables":
                return {"setVariableResult": list(map(self._set, payload["setVariableData"]))}
            case "NotifyAllowedEnergyTransfer":
                for transaction in filter(None, (c.transaction for c in self._connectors.values())):
                    if transaction.id == payload["transactionId"]:
                        transaction.may_discharge = "AC_BPT" in payload["allowedEnergyTransfer"]
                return {"status": "Accepted"}
            case "SendLocalList" | "ClearCache":
                return {"status": "Accepted"}
        return None

    def _set_profile(self, payload: Json, now: float) -> bool:
        number = payload["evseId" if "evseId" in payload else "connectorId"]
        profile = HeldProfile.read(
            number, payload.get("csChargingProfiles") or payload["chargingProfile"]
        )
        connector = self._connectors.get(number)
        stack = self.stack
        if profile.purpose == "TxProfile":
            if connector is None or connector.transaction is None:
                return False
            running = connector.transaction.id or ""
            if profile.transaction not in (None, running):
                return False
            profile = replace(profile, transaction=running)
            # Those of the session before have ended with it.
            ended = (
                p for p in stack.profiles if p.connector == number and p.purpose == "TxProfile"
            )
            for old in [p for p in ended if p.transaction != running]:
                stack = stack.without(id=old.id)
        if self.version != "ocpp1.6" and stack.has_rival(profile):
            return False
        if profile.unit != self._rate_unit or profile.level > MAX_STACK_LEVEL:
            return False
        self._replace_stack(stack.setting(profile), now)
        return True

    def _replace_stack(self, stack: ProfileStack, now: float) -> None:
        self._replaced.append((now, self.stack))
        self.stack = stack

    def _readable(self) -> dict[str, str]:
        unit_word = "Current" if self._rate_unit == "A" else "Power"
        return self._settings | {
            "ChargingScheduleAllowedChargingRateUnit": unit_word,
            "ChargeProfileMaxStackLevel": str(MAX_STACK_LEVEL),
            "RateUnit": self._rate_unit,
            "SupportsMaxOfflineDuration": str(self.version == "ocpp2.1").lower(),
            "ProfileStackLevel": str(MAX_STACK_LEVEL),
        }

    def _variable(self, asked: Json) -> Json:
        value = self._readable().get(asked["variable"]["name"])
        if value is None:
            return asked | {"attributeStatus": "UnknownVariable"}
        return asked | {"attributeStatus": "Accepted", "attributeValue": value}

    def _set(self, asked: Json) -> Json:
        status = self._change(asked["variable"]["name"], asked["attributeValue"])
        return {key: asked[key] for key in ("component", "variable")} | {"attributeStatus": status}

    def _change(self, name: str, value: str) -> str:
        if name.endswith("Interval") and not value.isdecimal():
            return "Rejected"
        self._settings[name] = value
        return "Accepted"


def _leftovers(model: Model) -> tuple[HeldProfile, ...]:
    if model.leftover_level is None:
        return ()
    limit = 32 if model.rate_unit == "A" else 22080
    periods = [{"startPeriod": 0, "limit": limit}]
    schedule = {"chargingRateUnit": model.rate_unit, "chargingSchedulePeriod": periods}
    about = {"id": 1, "stackLevel": model.leftover_level, "chargingSchedule": schedule}
    return (HeldProfile.read(0, about | {"chargingProfilePurpose": "TxDefaultProfile"}),)
