"""Applies the newest command for each connector, and acknowledges what is in force."""

import math
import time
from dataclasses import dataclass

from wattherd.messaging.message import message
from wattherd.messaging.payloads import Ack, Command
from wattherd_gateway.charging.writer import ProfileRefusedError, Writer
from wattherd_gateway.connector import OcppConnector
from wattherd_gateway.csms.dialect import Dialect
from wattherd_gateway.transport.frames import NoAnswerError

REVIEW_S = 10.0


@dataclass(slots=True)
class _Slot:
    writer: Writer
    command: Command
    ack: Ack | None = None
    arrived: float | None = None
    """By the monotonic clock. None once the command is answered."""
    review_at: float = math.inf


def _rank(command: Command) -> tuple[int, int]:
    return command.epoch, command.seq


class ChargerSteering:
    def __init__(self, dialect: Dialect) -> None:
        self._dialect, self._station, self._hub = dialect, dialect.station, dialect.hub
        self._slots: dict[int, _Slot] = {}
        self._due: dict[int, None] = {}
        self._ready = self._running = False
        self._newest: dict[int, Command] = {}

    def restore(self, commands: dict[int, Command]) -> None:
        """Take the stored commands, by connector. The dict is kept up to date from now on."""
        self._newest = commands
        for command in list(commands.values()):
            self.offer(command, stored=True)

    @property
    def has_let_go(self) -> bool:
        """It is handed back, and the dispatcher has reserved all its connectors' ratings."""
        charger = self._station.charger
        released = sum(not command.start_wait_s for command in self._newest.values())
        return charger.removal == "handed-back" and released >= charger.connectors

    def offer(self, command: Command, *, stored: bool = False) -> None:
        """A stored command may have expired, and still says what the default is."""
        if self._hub.shadow:
            return
        slot = self._slots.get(command.connector)
        if slot and _rank(command) <= _rank(slot.command):
            if stored:
                return
            if _rank(command) < _rank(slot.command):
                self._send(_ack(command, accepted=False, reason="older than the newest command"))
                return
            if slot.ack and slot.ack.accepted:
                self._hub.publish(message("chargers", self._station.id, "ack", slot.ack))
                return
        elif not stored and command.expires_at <= self._hub.now():
            self._send(_ack(command, accepted=False, reason="expired"))
            return
        connector = self._station.connector(command.connector)
        if slot is None:
            slot = self._slots[command.connector] = _Slot(Writer(self._dialect, connector), command)
        if _rank(command) != _rank(slot.command):
            slot.command = command
        if self._newest.get(command.connector) is not slot.command and slot.writer.cuts(command):
            self._dialect.link.hurry()
        self._newest[command.connector] = slot.command
        slot.ack, slot.arrived = None, None if stored else time.monotonic()
        self.review(connector)

    def pause(self) -> None:
        """The charger has booted: it may have lost its profiles, or have new firmware."""
        self._ready = False
        for slot in self._slots.values():
            slot.ack = None

    def resume(self) -> None:
        self._ready = True
        for number, slot in self._slots.items():
            slot.writer.forget()
            self.review(self._station.connector(number))

    def tick(self, now: float) -> None:
        for number, slot in self._slots.items():
            if slot.review_at <= now:
                self.review(self._station.connector(number))

    def review(self, connector: OcppConnector) -> None:
        if connector.number in self._slots:
            self._due[connector.number] = None
            if self._ready and not self._running:
                self._running = True
                self._dialect.link.spawn(self._run())

    async def _run(self) -> None:
        try:
            while self._due and self._ready:
                number = next(iter(self._due))
                del self._due[number]
                connector = self._station.connector(number)
                if connector.start_answered:
                    await self._apply(self._slots[number])
                    self._station.tell(connector)
        finally:
            self._running = False

    async def _apply(self, slot: _Slot) -> None:
        command, slot.review_at = slot.command, math.inf
        if self._station.charger.removal == "handed-back" and not command.start_wait_s:
            slot.writer.forget()
            ack = _ack(command, accepted=True, keeps_fallback=False, waits=False)
            self._answer(slot, command, ack)
            return
        try:
            keeps_fallback, waits, unfinished = await slot.writer.apply(command)
        except NoAnswerError as error:
            # It may be in force or not, so neither answer would be true. The dispatcher resends.
            self._hub.metrics.commands.labels("unanswered").inc()
            self._station.flag("no_answer", str(error))
            slot.ack, slot.review_at = None, self._hub.now() + 6 * REVIEW_S
            return
        except ProfileRefusedError as refusal:
            ack = _ack(command, accepted=False, reason=str(refusal)[:255])
        else:
            ack = _ack(command, accepted=True, keeps_fallback=keeps_fallback, waits=waits)
            if unfinished:
                slot.review_at = self._hub.now() + REVIEW_S
        self._answer(slot, command, ack)

    def _answer(self, slot: _Slot, command: Command, ack: Ack) -> None:
        newest = slot.command is command
        if not self._ready or (newest and ack == slot.ack):
            return
        lapsed = command.expires_at <= self._hub.now() and slot.arrived is None
        if not (lapsed and ack.accepted and ack.keeps_fallback and ack.waits):
            self._send(ack)
        if newest:
            if slot.arrived is not None:
                self._hub.metrics.command_latency.observe(time.monotonic() - slot.arrived)
            slot.ack, slot.arrived = ack, None

    def _send(self, ack: Ack) -> None:
        self._hub.metrics.commands.labels("accepted" if ack.accepted else "refused").inc()
        self._hub.publish(message("chargers", self._station.id, "ack", ack))


def _ack(command: Command, **answer: object) -> Ack:
    named = {"connector": command.connector, "epoch": command.epoch, "seq": command.seq}
    return Ack.model_validate(named | answer)
