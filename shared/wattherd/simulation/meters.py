"""What the simulated meters saw in a replay: the truth that the ledger is checked against."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from wattherd.domain.ids import session_id
from wattherd.files.durable import write_durably
from wattherd.simulation.limit_monitor import LimitMonitor

FILE = "simulated-meters.json"


class SimulatedMeters(BaseModel):
    format: Literal[1] = 1
    peak_kw: dict[str, float]
    """By area."""
    exceeded_kwh: float
    breaches: int
    first_breaches: list[str]
    minute_kwh: dict[int, float]
    session_kwh: dict[str, float]

    @classmethod
    def of(
        cls,
        monitors: Sequence[LimitMonitor],
        delivered_kwh: Mapping[tuple[str, str], float],
        of_caps: Sequence[LimitMonitor] = (),
    ) -> "SimulatedMeters":
        every = [*monitors, *of_caps]
        minute_kwh: dict[int, float] = {}
        for monitor in monitors:
            for minute, kwh in monitor.minute_kwh.items():
                minute_kwh[minute] = minute_kwh.get(minute, 0.0) + kwh
        return cls(
            peak_kw={monitor.area.id: monitor.peak_kw for monitor in monitors},
            exceeded_kwh=sum(monitor.exceeded_kwh for monitor in every),
            breaches=sum(monitor.breaches for monitor in every),
            first_breaches=[text for monitor in every for text in monitor.first_breaches],
            minute_kwh=minute_kwh,
            session_kwh={session_id(*key): kwh for key, kwh in delivered_kwh.items()},
        )

    def write(self, folder: Path) -> None:
        write_durably(folder / FILE, self.model_dump_json().encode(), replace=True)

    @classmethod
    def read(cls, folder: Path) -> "SimulatedMeters":
        return cls.model_validate_json((folder / FILE).read_bytes())
