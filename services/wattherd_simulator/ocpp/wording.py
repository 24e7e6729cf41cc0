"""What a charge point says, in the words of each OCPP version."""

from dataclasses import dataclass, field
from itertools import count

from wattherd.domain.time import to_iso
from wattherd_simulator.bays import SimulatedBay, State
from wattherd_simulator.ocpp.models import Model
from wattherd_simulator.ocpp.profiles import Json

Call = tuple[str, Json]

VENDOR = "Wattherd"
_STATES = {"charging": "Charging", "paused": "SuspendedEVSE", "suspended": "SuspendedEV"}


@dataclass
class SimulatedTransaction:
    started_at: float
    tag: str
    id: str | None = None
    """In 1.6, unknown until the start is answered."""
    start_kwh: float = 0.0
    may_discharge: bool = False
    sequence: "count[int]" = field(default_factory=count)


def _registers(bay: SimulatedBay) -> list[tuple[str, float, str | None]]:
    exported = [("Energy.Active.Export.Register", round(bay.export_kwh * 1000), None)]
    imported = [("Energy.Active.Import.Register", round(bay.import_kwh * 1000), None)]
    return [*imported, *(exported if bay.charger.max_discharge_kw else ())]


def _measurements(bay: SimulatedBay) -> list[tuple[str, float, str | None]]:
    way = "Export" if bay.power_kw < 0 else "Import"
    values = [*_registers(bay), (f"Power.Active.{way}", round(abs(bay.power_kw) * 1000), None)]
    values += [(f"Current.{way}", amps, f"L{n}") for n, amps in enumerate(bay.current_a, 1)]
    return values if bay.soc is None else [*values, ("SoC", round(bay.soc * 100, 3), None)]


def _meter_value(values: list[tuple[str, float, str | None]], at: float, as_text: bool) -> Json:
    sampled = [
        {"measurand": measurand, "value": str(value) if as_text else value}
        | ({"phase": phase} if phase else {})
        for measurand, value, phase in values
    ]
    return {"meterValue": [{"timestamp": to_iso(at), "sampledValue": sampled}]}


def _readings(
    bay: SimulatedBay, transaction: SimulatedTransaction, at: float, model: Model, as_text: bool
) -> Json:
    (name, wh, _), *others = _measurements(bay)
    start_wh = round(transaction.start_kwh * 1000)
    wh -= start_wh * model.counts_from_0
    readings = _meter_value([(name, wh, None), *others], at, as_text)
    if model.repeats_begin:
        begin = {"value": str(start_wh) if as_text else start_wh, "context": "Transaction.Begin"}
        readings["meterValue"][0]["sampledValue"].append(begin)
    return readings


@dataclass
class Wording16:
    """A call that has the key `transactionId` gets the id filled in as it is sent."""

    model: Model

    def boot(self) -> Call:
        return "BootNotification", {
            "chargePointVendor": VENDOR,
            "chargePointModel": self.model.name,
        }

    def state(
        self, bay: SimulatedBay, state: State, _: SimulatedTransaction | None, now: float
    ) -> Call:
        return self._status(bay, _STATES.get(state, "Available"))

    def start(self, bay: SimulatedBay, transaction: SimulatedTransaction) -> list[Call]:
        start = {
            "connectorId": bay.number,
            "idTag": transaction.tag,
            "meterStart": round(bay.import_kwh * 1000),
            "timestamp": to_iso(transaction.started_at),
        }
        return [self._status(bay, "Preparing"), ("StartTransaction", start)]

    def sample(self, bay: SimulatedBay, transaction: SimulatedTransaction, now: float) -> Call:
        where = {"connectorId": bay.number, "transactionId": -1}
        return "MeterValues", where | _readings(bay, transaction, now, self.model, as_text=True)

    def stop(self, bay: SimulatedBay, _: SimulatedTransaction, at: float) -> Call:
        return "StopTransaction", {
            "transactionId": -1,
            "meterStop": round(bay.import_kwh * 1000),
            "timestamp": to_iso(at),
            "reason": "EVDisconnected",
        }

    def _status(self, bay: SimulatedBay, status: str) -> Call:
        payload = {"connectorId": bay.number, "errorCode": "NoError", "status": status}
        return "StatusNotification", payload


@dataclass
class Wording2:
    model: Model

    def boot(self) -> Call:
        about = {"vendorName": VENDOR, "model": self.model.name}
        return "BootNotification", {"reason": "PowerUp", "chargingStation": about}

    def state(
        self, bay: SimulatedBay, state: State, transaction: SimulatedTransaction | None, now: float
    ) -> Call:
        if transaction is None:
            return self._status(bay, "Available", now)
        action, event = self._event("Updated", "ChargingStateChanged", transaction, now)
        event["transactionInfo"]["chargingState"] = _STATES[state]
        return action, event

    def start(self, bay: SimulatedBay, transaction: SimulatedTransaction) -> list[Call]:
        at = transaction.started_at
        transaction.id = f"{bay.number}-{at:.0f}"
        action, event = self._event("Started", "CablePluggedIn", transaction, at)
        event |= _meter_value(_registers(bay), at, as_text=False)
        event["evse"] = {"id": bay.number, "connectorId": 1}
        if transaction.tag:
            event["idToken"] = {"idToken": transaction.tag, "type": "ISO14443"}
        return [self._status(bay, "Occupied", at), (action, event)]

    def sample(self, bay: SimulatedBay, transaction: SimulatedTransaction, now: float) -> Call:
        action, event = self._event("Updated", "MeterValuePeriodic", transaction, now)
        return action, event | _readings(bay, transaction, now, self.model, as_text=False)

    def stop(self, bay: SimulatedBay, transaction: SimulatedTransaction, at: float) -> Call:
        action, event = self._event("Ended", "EVDeparted", transaction, at)
        return action, event | _meter_value(_registers(bay), at, as_text=False)

    def _status(self, bay: SimulatedBay, status: str, at: float) -> Call:
        where = {"evseId": bay.number, "connectorId": 1}
        return "StatusNotification", {**where, "connectorStatus": status, "timestamp": to_iso(at)}

    def _event(self, type: str, reason: str, transaction: SimulatedTransaction, at: float) -> Call:
        return "TransactionEvent", {
            "eventType": type,
            "triggerReason": reason,
            "seqNo": next(transaction.sequence),
            "timestamp": to_iso(at),
            "transactionInfo": {"transactionId": transaction.id},
        }
