"""Writes limits as charging profiles, in the form that the versions share."""

import math
from dataclasses import dataclass
from typing import Literal

from wattherd.domain.time import DAY, to_iso
from wattherd_gateway.charging.limits import Default, LimitSchedule, Scale
from wattherd_gateway.csms.fields import Json

BACKDATE_S = 60
"""A start of exactly now is in the future for a charger whose clock lags."""

DEFAULT_IDS, SCHEDULE_IDS, DISCHARGE_IDS = 100, 200, 300
"""Our profiles' ids are these plus the connector's number."""

Purpose = Literal["TxDefaultProfile", "TxProfile"]


@dataclass(frozen=True, slots=True)
class Style:
    """How one charger wants its profiles."""

    scale: Scale
    stack_level: int
    number_phases: int | None


@dataclass(frozen=True, slots=True)
class Profile:
    id: int
    purpose: Purpose
    stack_level: int
    schedule: Json
    transaction: str | None = None
    valid_to: float | None = None
    max_offline_s: int | None = None

    def shared_fields(self) -> Json:
        fields = {
            "stackLevel": self.stack_level,
            "chargingProfilePurpose": self.purpose,
            "chargingProfileKind": "Absolute" if "startSchedule" in self.schedule else "Relative",
        }
        return fields if self.valid_to is None else fields | {"validTo": to_iso(self.valid_to)}


def _schedule(steps: list[tuple[int, float]], style: Style) -> Json:
    periods = []
    for offset_s, kw in steps:
        limit = style.scale.limit(kw)
        period: Json = {"startPeriod": offset_s, "limit": max(0, limit)}
        if limit < 0:
            period |= {
                "operationMode": "CentralSetpoint",
                "setpoint": limit,
                "dischargeLimit": limit,
            }
        if style.number_phases:
            period["numberPhases"] = style.number_phases
        periods.append(period)
    return {"chargingRateUnit": style.scale.unit, "chargingSchedulePeriod": periods}


def default_profile(
    connector: int, default: Default, style: Style, now: float, *, relative: bool
) -> Profile:
    """It never expires. Only a relative one can count a wait from each session's start."""
    waits = default.wait_s > 0 and default.kw > 0
    steps = [(0, 0.0), (default.wait_s, default.kw)] if waits else [(0, default.kw)]
    schedule = _schedule(steps, style)
    if not relative:
        schedule["startSchedule"] = to_iso(now - DAY)
    return Profile(DEFAULT_IDS + connector, "TxDefaultProfile", style.stack_level, schedule)


def transaction_profile(
    id: int,
    transaction: str | None,
    timeline: LimitSchedule,
    style: Style,
    *,
    origin: float | None,
    trust_clock: bool = True,
    max_offline_s: int | None = None,
) -> Profile:
    """`origin` is the instant from which a relative profile counts; None makes it absolute."""
    first, *rest = timeline.steps
    zero = first[0] - BACKDATE_S if origin is None else min(first[0], math.ceil(origin))
    schedule = _schedule([(0, first[1]), *((int(t - zero), kw) for t, kw in rest)], style)
    if origin is None:
        schedule["startSchedule"] = to_iso(zero)
    if timeline.end is not None:
        schedule["duration"] = int(timeline.end - zero)
    valid_to = timeline.end if trust_clock else None
    return Profile(
        id, "TxProfile", style.stack_level, schedule, transaction, valid_to, max_offline_s
    )
