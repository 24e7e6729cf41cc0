"""A charger that speaks Wattherd's MQTT protocol, as docs/reference/mqtt.md describes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np
from pydantic import BaseModel

from wattherd.domain.arrays import Floats
from wattherd.messaging.message import Message, message
from wattherd.messaging.payloads import Ack, Command, Event, Receipt, Status, Telemetry
from wattherd_simulator.bays import SimulatedBay

RESEND_S = 30.0
CHARGING_REPORT_S = 30.0
DEFAULT_QUIET_REPORT_S = 60.0


@dataclass
class _Connector:
    command: Command | None = None
    reported_at: float = -inf
    reported_state: str = ""
    reported_kwh: float = 0.0


class NativeCharger:
    def __init__(self, bays: Sequence[SimulatedBay], publish: Callable[[Message], None]) -> None:
        self._bays = {bay.number: bay for bay in bays}
        self._id = bays[0].charger.id
        self._publish = publish
        self._connectors = {number: _Connector() for number in self._bays}
        self._unanswered: dict[str, tuple[Event, float]] = {}

    def receive(self, kind: str, payload: bytes, now: float) -> None:
        if kind == "receipt":
            self._unanswered.pop(Receipt.model_validate_json(payload).id, None)
            return
        command = Command.model_validate_json(payload)
        connector = self._connectors[command.connector]
        held, reason = connector.command, ""
        if held and (command.epoch, command.seq) < (held.epoch, held.seq):
            reason = "older than the command in force"
        elif command.expires_at <= now and command != held:
            reason = "expired"
        else:
            connector.command = command
        number = {"connector": command.connector, "epoch": command.epoch, "seq": command.seq}
        self._send("ack", Ack(**number, accepted=not reason, reason=reason))

    def plugged_in(self, bay: SimulatedBay, at: float) -> None:
        self._queue_event("started", bay, at)

    def unplugged(self, bay: SimulatedBay, at: float) -> None:
        self._queue_event("ended", bay, at)

    def limit(self, bay: SimulatedBay, times: Floats) -> tuple[Floats, int]:
        command, stay = self._connectors[bay.number].command, bay.stay
        if command is None or stay is None:
            return np.zeros(len(times)), bay.charger.phases
        if command.session != stay.name:
            waited = times >= stay.arrival + command.start_wait_s
            return np.where(waited, command.fallback_kw, 0.0), bay.charger.phases
        # Past the expiry the fallback is spread over all phases; keep its current the same.
        limit_kw = np.full(len(times), command.schedule[0].limit_kw)
        for period in command.schedule[1:]:
            limit_kw[times >= period.start] = period.limit_kw
        share = command.phases / bay.charger.phases
        limit_kw[times >= command.expires_at] = command.fallback_kw * share
        return limit_kw, command.phases

    def report(self, now: float) -> None:
        for id, (event, sent_at) in self._unanswered.items():
            if now - sent_at >= RESEND_S:
                self._unanswered[id] = event, now
                self._send("event", event)
        for number, bay in self._bays.items():
            self._report_connector(bay, self._connectors[number], now)

    def _report_connector(self, bay: SimulatedBay, connector: _Connector, now: float) -> None:
        command, stay, state = connector.command, bay.stay, bay.state
        moved_kwh = bay.import_kwh + bay.export_kwh
        period_s = command.start_wait_s / 3 if command else DEFAULT_QUIET_REPORT_S
        if moved_kwh != connector.reported_kwh:
            period_s = min(period_s, CHARGING_REPORT_S)
        changed = state != connector.reported_state
        if not changed and now - connector.reported_at < period_s:
            return
        connector.reported_at, connector.reported_state = now, state
        connector.reported_kwh = moved_kwh
        if changed or stay is None:
            session = stay.name if stay else None
            self._send("status", Status(connector=bay.number, at=now, state=state, session=session))
        if stay:
            reading = Telemetry(
                session=stay.name,
                connector=bay.number,
                at=now,
                meter_kwh=round(bay.import_kwh, 3),
                export_kwh=round(bay.export_kwh, 3),
                power_kw=round(bay.power_kw, 3),
                current_a=bay.current_a,
                soc=bay.soc,
            )
            self._send("telemetry", reading)

    def _queue_event(self, type: Literal["started", "ended"], bay: SimulatedBay, at: float) -> None:
        assert bay.stay is not None
        event = Event(
            id=f"{type}-{bay.stay.name}"[:64],
            type=type,
            session=bay.stay.name,
            connector=bay.number,
            at=at,
            meter_kwh=round(bay.import_kwh, 3),
            export_kwh=round(bay.export_kwh, 3),
            user=bay.stay.user,
            need=bay.stay.request if type == "started" else None,
        )
        self._unanswered[event.id] = event, -inf

    def _send(self, kind: str, payload: BaseModel) -> None:
        self._publish(message("chargers", self._id, kind, payload))
