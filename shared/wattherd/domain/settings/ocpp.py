"""The OCPP gateway."""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from wattherd.domain.model import NonNegative, Positive, Strict, ZoneName
from wattherd.domain.settings.servers import Port

RateUnit = Literal["A", "W"]
DefaultProfile = Literal["waits", "flat", "ignored"]


# A new quirk is a field here, read in the gateway as `station.quirks.NAME`. The config,
# `--quirk`, fleet files and `chargers show` follow from this class.
class Quirks(Strict):
    """How a charger departs from the standard. None: as it reports, or as the gateway learns."""

    rate_unit: RateUnit | None = None
    stack_level: Annotated[int, Field(ge=0)] | None = None
    max_periods: Annotated[int, Field(ge=1)] | None = None
    profile_kind: Literal["absolute", "relative", "relative-to-receipt"] = "absolute"
    default_profile: DefaultProfile | None = None
    """`flat` cannot hold a new session at 0; `ignored` is accepted and has no effect."""
    whole_amps: bool = False
    number_phases: bool = True
    """Whether a profile may state `numberPhases`."""
    honours_number_phases: bool = False
    """It spreads a limit in watts over `numberPhases`, and not over the phases that a car uses."""
    max_offline_duration: bool | None = None
    """Whether it ends a profile that has `maxOfflineDuration`."""
    auto_start: bool = False
    """Start a session at each plug-in, under `start_tag` or else a tag of the bay's owner."""
    start_tag: Annotated[str, Field(min_length=1, max_length=20)] | None = Field(None, repr=False)
    deadband_kw: NonNegative = 0.2
    raise_interval_s: NonNegative = 60.0
    energy_scale: Positive = 1.0
    power_scale: Positive = 1.0
    timezone: ZoneName | None = None
    """Of stamps with no zone. Default: UTC, as the standard says."""
    local_time_as_utc: bool = False
    """Its stamps are local time, whatever zone they state."""
    assume_ocpp16: bool = False
    configure: bool = True
    """Whether the gateway may set what is sampled, how often, and the local tag list."""


class QuirkRule(Quirks):
    """Quirks for every charger that fits all four patterns, in which `*` is any text."""

    charger: str = "*"
    vendor: str = "*"
    model: str = "*"
    firmware: str = "*"

    def fits(self, *names: str) -> bool:
        patterns = (self.charger, self.vendor, self.model, self.firmware)
        return all(fnmatchcase(n.lower(), p.lower()) for n, p in zip(names, patterns, strict=True))


class TlsSettings(Strict):
    """The `[ocpp.tls]` table: a second port, for security profiles 2 and 3."""

    port: Port = 0
    certificate: Path
    key: Path
    client_ca: Path | None = None
    """The authority that signs chargers' certificates, for profile 3."""
    only: bool = False
    """Open no plain port."""


class OcppSettings(Strict):
    """The `[ocpp]` table."""

    host: str = "127.0.0.1"
    port: Port = 0
    """0 takes a free port, and keeps it for later starts."""
    public_url: Annotated[str, Field(pattern=r"^wss?://")] | None = None
    """What to tell installers, where it is not the address that the gateway listens on."""
    tls: TlsSettings | None = None
    authorize: Literal["list", "open"] = "list"
    heartbeat_s: Annotated[int, Field(ge=1, le=86400)] = 60
    sample_interval_s: Annotated[int, Field(ge=1, le=3600)] = 30
    boot_grace_s: Positive = 10.0
    """How long a silent new connection is left in peace."""
    call_timeout_s: Positive = 30.0
    offline_discharge_s: Annotated[int, Field(ge=0)] = 60
    max_frame_kib: Annotated[int, Field(ge=1)] = 512
    max_frames_per_s: Positive = 100.0
    quirks: tuple[QuirkRule, ...] = ()

    @model_validator(mode="after")
    def _separate_ports(self) -> Self:
        if self.tls and not self.tls.only and self.tls.port == self.port != 0:
            raise ValueError("port and tls.port must differ")
        return self

    def quirks_of(self, own: Quirks, *names: str) -> Quirks:
        """The rules that fit id, vendor, model and firmware, in order, under a charger's own."""
        stated: dict[str, Any] = {}
        for layer in (*(rule for rule in self.quirks if rule.fits(*names)), own):
            stated |= layer.model_dump(include=set(Quirks.model_fields), exclude_unset=True)
        return Quirks(**stated) if stated else own
