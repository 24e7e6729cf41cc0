"""What is known of an OCPP charger, and what its gateway can be asked."""

import uuid
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, Field

from wattherd.domain.settings.ocpp import DefaultProfile, RateUnit

NO_TAGS = -1
"""The version of the empty tag list that a removed charger gets."""


class Learned(BaseModel):
    """What one firmware reported or showed. A new firmware starts afresh."""

    asked: bool = False
    checklist: int = 0
    rate_units: tuple[RateUnit, ...] = ()
    max_stack_level: int = 0
    may_hide_defaults: bool = False
    """It does not say how many levels it has, and has not been cleared of other defaults yet."""
    max_periods: int | None = None
    max_tags: int | None = None
    tags_per_message: int | None = None
    rate_unit: RateUnit | None = None
    """The unit of a profile that it accepted."""
    level_0_only: bool = False
    keeps_leftovers: bool = False
    """It would not clear other profiles above ours."""
    lapses_offline: bool = False
    """It supports `maxOfflineDuration`."""
    sends_heartbeats: bool = False
    """Then only its own calls prove that it would tell of a new car."""
    relative_default: bool = True
    default_profile: DefaultProfile = "waits"
    measurand_lists_failed: int = 0
    configured_at: float | None = None
    written: dict[str, str] = Field(default_factory=dict)
    """The settings that it has taken from us, by role."""
    tags_version: int = 0


class StationRecord(BaseModel):
    gateway: str = ""
    """The one that served it last."""
    protocol: str = ""
    vendor: str = ""
    model: str = ""
    firmware: str = ""
    heard_at: float = 0.0
    clock_skew_s: float = 0.0
    profile_writes: int = 0
    holds_profiles: bool = False
    """Some of ours may be on it."""
    default_kw: dict[int, float] = Field(default_factory=dict)
    """By connector, the fallback in the last default profile that it accepted."""
    last_ended: dict[int, str] = Field(default_factory=dict)
    """By connector, the id of its last transaction."""
    schema_deviations: int = 0
    flags: dict[str, float] = Field(default_factory=dict)
    """When each kind of trouble was last seen."""
    learned: Learned = Field(default_factory=Learned)

    @property
    def names(self) -> tuple[str, str, str]:
        """What quirk rules match, besides the charger's id."""
        return self.vendor, self.model, self.firmware


@dataclass(frozen=True)
class StoredStation:
    holder: str | None
    """`gateway:connection`, of the connection that was made last and has not closed."""
    record: StationRecord


Action = Literal["start", "stop", "trigger", "reset", "unlock", "get", "set"]


class Notice(BaseModel):
    """Read by every gateway; the one that holds the charger acts."""

    kind: Literal["moved", "changed", "trace"] | Action
    charger: str
    arguments: dict[str, Any] = Field(default_factory=dict)
    id: str = Field(default_factory=lambda: uuid.uuid4().hex)
