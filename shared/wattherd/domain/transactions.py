"""An OCPP transaction, with what its gateway must remember between messages."""

from typing import Literal

from pydantic import BaseModel, Field

from wattherd.domain.tags import TagStatus


class Register(BaseModel):
    """An energy register, as far as it is believed."""

    first_kwh: float | None = None
    raw_kwh: float | None = None
    at: float = 0.0
    offset_kwh: float = 0.0
    """Added to what the charger says, to bridge resets."""
    held: tuple[float, float] | None = None
    """The instant and value of a reading that later ones must settle."""
    counts_from_0: bool | None = None
    """Its readings are of the session alone, though its start gave the meter's lifetime count."""

    @property
    def believed_kwh(self) -> float | None:
        return None if self.raw_kwh is None else max(0.0, round(self.raw_kwh + self.offset_kwh, 7))

    @property
    def gained_kwh(self) -> float:
        return (self.believed_kwh or 0.0) - (self.first_kwh or 0.0)


class Drift(BaseModel):
    """The newest reading of a transaction whose start cannot be dated yet."""

    stamp: str
    heard_at: float
    import_kwh: float
    export_kwh: float | None


class Spread(BaseModel):
    """Over how many phases the charger is known to spread a limit in watts for this car."""

    phases: int = 1
    idle_since: float | None = None
    wants_trial: bool = False
    asked_a: float = 0.0
    """The minimum that we have asked of the dispatcher, for a trial."""
    trial_until: float = 0.0
    before_trial_kwh: float | None = None
    """The energy drawn before the trial. None once the car is seen to draw outside a trial."""


class Transaction(BaseModel, cache_strings="keys"):
    id: str
    """What the charger calls it."""
    session: str
    connector: int
    """0 until an OCPP 2 charger says which."""
    stamp: str = ""
    """The start as the charger wrote it."""
    start_key: str = ""
    """A digest of a 1.6 start's content, by which a repeat is known."""
    adopted: bool = False
    """We did not see it start."""
    restored: bool = False
    """It comes from a backup, and no message has named it since. Others may have followed it."""
    seq_no: int = 0
    """The highest of its OCPP 2 events."""
    knows_id: Literal["yes", "maybe", "no"] = "yes"
    """Whether the charger has its id. In 1.6 that comes in our answer, which may be lost."""
    started_at: float
    start_kwh: float | None = None
    start_export_kwh: float | None = None
    user: str = ""
    verdict: TagStatus = "Accepted"
    """The tag's status in our answer to the start, for a repeat of it."""
    awaits_tag: bool = False
    """It began at the plug-in, and has had neither a tag nor power since."""
    imported: Register = Field(default_factory=Register)
    exported: Register = Field(default_factory=Register)
    min_a: float = 0.0
    """The least current that this car takes, if it has said or shown it."""
    asleep: bool = False
    """The car has taken nothing since our pause ended."""
    drift: Drift | None = None
    soc_known: bool = False
    spread: Spread = Field(default_factory=Spread)
    car_max_periods: int | None = None
    """Set once the car has stated its needs: it then gets a schedule, of at most so many."""
    places: dict[str, int] = Field(default_factory=dict)
    """For each quantity, how near to the car it has been metered."""
    estimated_kwh: float = 0.0
    """From its power, for as long as no register moves."""
    ended_at: float | None = None
    end_is_presumed: bool = False
    """Its connector fell free, and no stop has come."""
    end_kwh: float | None = None
    end_export_kwh: float | None = None

    @property
    def delivered_kwh(self) -> float:
        return self.imported.gained_kwh - self.exported.gained_kwh
