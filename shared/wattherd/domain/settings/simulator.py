"""What the simulator plays."""

from pathlib import Path
from typing import Literal

from wattherd.domain.model import Strict


class SimulatorSettings(Strict):
    """The `[simulator]` table. With it, `wattherd up` also runs the simulator."""

    sessions: Path | None = None
    """Sessions to replay at their own times, on the chargers named in their `station` column.
    Without it, synthetic drivers use every charger in the config file."""
    prices: Path | None = None
    """Prices to publish at 12:55 on the day before. Without it, synthetic ones."""
    protocol: Literal["mqtt", "ocpp1.6", "ocpp2.0.1", "ocpp2.1", "mixed"] = "mqtt"
    """What the simulated chargers speak. OCPP needs `servers.admit_any_charger`."""
    seed: int = 0
    """The seed of the synthetic drivers and prices."""
    waits_for_drill: bool = False
    """No car comes until a drill has seen every charger take its first command."""
