"""A charge point's charging profiles, combined as the standard says."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wattherd.domain.arrays import Floats
from wattherd.domain.time import from_iso

Json = dict[str, Any]


@dataclass(frozen=True)
class HeldProfile:
    id: int
    connector: int
    purpose: str
    level: int
    transaction: str | None
    origin: float | None
    """None counts from the start of the transaction."""
    duration_s: float
    valid_to: float
    offsets_s: tuple[int, ...]
    limits: tuple[float, ...]
    """Negative: a setpoint to discharge at."""
    unit: str
    phases: int
    max_offline_s: float

    @classmethod
    def read(cls, connector: int, body: Json) -> "HeldProfile":
        schedule = body["chargingSchedule"]
        schedule = schedule[0] if isinstance(schedule, list) else schedule
        periods = schedule["chargingSchedulePeriod"]
        return cls(
            id=body["id" if "id" in body else "chargingProfileId"],
            connector=connector,
            purpose=body["chargingProfilePurpose"],
            level=body["stackLevel"],
            transaction=str(body["transactionId"]) if "transactionId" in body else None,
            origin=from_iso(schedule["startSchedule"]) if "startSchedule" in schedule else None,
            duration_s=schedule.get("duration", math.inf),
            valid_to=from_iso(body["validTo"]) if "validTo" in body else math.inf,
            offsets_s=tuple(period["startPeriod"] for period in periods),
            limits=tuple(period.get("setpoint", period["limit"]) for period in periods),
            unit=schedule["chargingRateUnit"],
            phases=periods[0].get("numberPhases", 3),
            max_offline_s=body.get("maxOfflineDuration", math.inf),
        )


@dataclass(frozen=True)
class ProfileStack:
    """Never changed in place, since the physics reads it from another thread."""

    profiles: tuple[HeldProfile, ...] = ()

    def setting(self, new: HeldProfile) -> "ProfileStack":
        def replaced(old: HeldProfile) -> bool:
            place = old.connector, old.purpose, old.level
            return old.id == new.id or place == (new.connector, new.purpose, new.level)

        return ProfileStack((*(p for p in self.profiles if not replaced(p)), new))

    def without(self, *, id: int) -> "ProfileStack":
        return ProfileStack(tuple(p for p in self.profiles if p.id != id))

    def cleared(self, asked: Json) -> "ProfileStack":
        """After a ClearChargingProfile of any version, by id or by place, purpose and level."""
        if id := asked.get("id", asked.get("chargingProfileId")):
            return self.without(id=id)
        which = asked.get("chargingProfileCriteria", asked)
        place = which.get("evseId", which.get("connectorId")), which.get("stackLevel")

        def is_meant(profile: HeldProfile) -> bool:
            is_there = place in ((None, None), (profile.connector, profile.level))
            return is_there and profile.purpose == which["chargingProfilePurpose"]

        return ProfileStack(tuple(p for p in self.profiles if not is_meant(p)))

    def has_rival(self, new: HeldProfile) -> bool:
        """OCPP 2 refuses a second profile for one connector, purpose and level."""
        rivals = (p for p in self.profiles if p.id != new.id and p.connector in (0, new.connector))
        return any((p.purpose, p.level) == (new.purpose, new.level) for p in rivals)

    def offline_from(self, instant: float, until: float = math.inf) -> "ProfileStack":
        """Profiles with an offline limit lapse for good once an outage has outlasted it."""

        def cut(profile: HeldProfile) -> HeldProfile:
            lapse = instant + profile.max_offline_s
            return (
                replace(profile, valid_to=min(profile.valid_to, lapse))
                if lapse < until
                else profile
            )

        return ProfileStack(tuple(map(cut, self.profiles)))

    def kw_per_phase(
        self,
        connector: int,
        transaction: str | None,
        started_at: float,
        times: Floats,
        voltage_v: float,
        phases: int,
        car_phases: int = 3,
    ) -> tuple[Floats, int]:
        """What is on offer at each time, infinite with no profile, and on how many phases.

        Watts are divided by the phases that the car uses.
        """
        offered_kw, used = np.full(len(times), np.inf), phases
        own = (p for p in self.profiles if p.connector in (0, connector))
        for profile in sorted(own, key=lambda p: (p.purpose == "TxProfile", p.level, p.connector)):
            elapsed_s = times - (started_at if profile.origin is None else profile.origin)
            holds = (elapsed_s >= 0) & (elapsed_s < profile.duration_s) & (times < profile.valid_to)
            if profile.transaction in (None, transaction) and holds.any():
                used = min(phases, profile.phases)
                per_unit_kw = (
                    voltage_v if profile.unit == "A" else 1 / min(used, car_phases)
                ) / 1000
                period = np.searchsorted(profile.offsets_s, elapsed_s[holds], side="right") - 1
                offered_kw[holds] = np.array(profile.limits)[period] * per_unit_kw
        # A session that has not begun draws nothing, whatever is on offer.
        return np.where(times < started_at, 0.0, offered_kw), used
