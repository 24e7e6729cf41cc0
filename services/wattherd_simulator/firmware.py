"""What the physics asks of a charger's software, whichever protocol that speaks."""

from typing import Protocol

from wattherd.domain.arrays import Floats
from wattherd_simulator.bays import SimulatedBay


class Firmware(Protocol):
    def plugged_in(self, bay: SimulatedBay, at: float) -> None:
        """`bay.stay` has just been set."""

    def unplugged(self, bay: SimulatedBay, at: float) -> None:
        """`bay.stay` is about to be cleared; the registers are final."""

    def limit(self, bay: SimulatedBay, times: Floats) -> tuple[Floats, int]:
        """The kW that the stay may draw at each time, and on how many phases that is offered."""

    def report(self, now: float) -> None:
        """Send whatever is due: readings, states, unanswered events."""
