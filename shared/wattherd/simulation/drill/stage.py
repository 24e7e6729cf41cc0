"""The synthetic fleet that the drill runs across a change of the clocks."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from wattherd.domain.grid import PHASES, Charger
from wattherd.domain.grid_events import EventPeriod, GridEvent
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, MINUTE, QUARTER_HOUR, from_iso

Season = Literal["spring", "autumn"]

TIMEZONE = "Europe/Berlin"
CLOCK_CHANGES: dict[Season, float] = {
    "spring": from_iso("2027-03-28T01:00:00Z"),
    "autumn": from_iso("2027-10-31T01:00:00Z"),
}
SPEED = 120.0
PORTFOLIO = "default"
# At that speed a command lasts 15 real seconds, so longer outages reach the fallbacks.
CONTROL = {
    "guard_s": 30,
    "renew_before_s": 360,
    "start_wait_s": 1200,
    "command_lifetime_s": 1800,
    "ack_timeout_s": 180,
}
NODES = (
    {"id": "garage", "limit_a": 80, "base_load_a": 62, "lends": True},
    {"id": "deck", "parent": "garage", "limit_a": 25},
    {"id": "depot", "limit_kw": 25},
)
AREAS = ("garage", "depot")
CAPPED_AREA, CAP_KW = "depot", 12


def chargers() -> list[Charger]:
    """Together they could draw three times what the limits allow."""
    fleet = []
    for number, node in enumerate(["garage"] * 5 + ["deck"] * 5 + ["depot"] * 6):
        phases = 1 if number % 3 == 1 else 3
        wiring = (PHASES * 2)[number // 3 % 3 :][:phases]
        facts = {"phases": phases, "wiring": wiring, "max_kw": 7.36 if phases == 1 else 11.04}
        fleet.append(Charger.model_validate({"id": f"bay-{number:02d}", "node": node, **facts}))
    return fleet


def visits(start: float, end: float, rng: np.random.Generator) -> Sessions:
    """Short stays, one after another at each charger, so that every fault meets some."""
    rows = []
    for charger in chargers():
        arrival = start + rng.uniform(0, 60) * MINUTE
        while arrival < end:
            stay_s = rng.uniform(20, 90) * MINUTE
            rows.append((round(arrival), round(arrival + stay_s), rng.uniform(1, 8), charger))
            arrival += stay_s + rng.uniform(2, 15) * MINUTE
    rows.sort(key=lambda row: row[0])
    arrivals, departures, energies, used = zip(*rows, strict=True)
    return Sessions.of(
        arrivals,
        departures,
        np.round(energies, 1),
        id=[f"{start:.0f}-{number}" for number in range(len(rows))],
        # Every fourth car takes 16 A on one phase, whatever its charger has.
        max_kw=[charger.max_kw if n % 4 else 3.68 for n, charger in enumerate(used)],
        site=[charger.node for charger in used],
        station=[charger.id for charger in used],
        stated_departure=departures,
        stated_energy_kwh=np.round(energies, 1),
    )


@dataclass(frozen=True)
class Stage:
    season: Season
    start: float
    """Before the change by about half of the time that the faults will take."""

    @classmethod
    def set(cls, season: Season, real_s_before_change: float) -> "Stage":
        return cls(season, (CLOCK_CHANGES[season] - real_s_before_change * SPEED) // HOUR * HOUR)

    @property
    def change(self) -> float:
        return CLOCK_CHANGES[self.season]

    @property
    def end(self) -> float:
        """Later than the slowest machine finishes."""
        return self.change + 5 * (self.change - self.start) + DAY

    def sessions(self, rng: np.random.Generator) -> Sessions:
        return visits(self.start, self.end, rng)

    def caps(self, now: float) -> GridEvent:
        """For one hour in two, from when the commands that are in force `now` have run out."""
        first = (now + CONTROL["command_lifetime_s"]) // QUARTER_HOUR * QUARTER_HOUR + QUARTER_HOUR
        starts = np.arange(first, self.end, 2 * HOUR).tolist()
        periods = (EventPeriod(start=t, end=t + HOUR, limit_kw=CAP_KW) for t in starts)
        return GridEvent(id="drill", node=CAPPED_AREA, periods=tuple(periods))

    def history(self, rng: np.random.Generator) -> Sessions:
        return visits(self.start - 8 * DAY, self.start - 3 * HOUR, rng)

    def config(self, wall_start: float) -> dict[str, Any]:
        # Tomorrow's bid is due from midnight on, so that faults meet it.
        early_gate = {"rules": [{"gate_closure": "09:59"}], "bidding": {"lead_minutes": 600}}
        return {
            "timezone": TIMEZONE,
            "servers": {"admit_any_charger": True, "ingest_by_area": True},
            "clock": {
                "kind": "fast",
                "start": self.start,
                "speed": SPEED,
                "wall_start": wall_start,
            },
            "simulator": {"sessions": "sessions.csv", "protocol": "mixed", "waits_for_drill": True},
            "control": CONTROL,
            "ledger": {"refresh_minutes": 10, "keep_days": 1},
            "planning": {"horizon_hours": 6},
            "ocpp": {"port": 0},
            "portfolios": [{"timezone": TIMEZONE, **early_gate}],
            "nodes": NODES,
            "chargers": chargers(),
            "meters": [{"id": "main", "node": "garage", "stale_after_s": 150, "margin_a": 6}],
        }
