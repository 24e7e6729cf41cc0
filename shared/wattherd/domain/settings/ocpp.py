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
    """It takes limits only in this unit. Default: learned."""
    stack_level: Annotated[int, Field(ge=0)] | None = None
    """It needs profiles at this level. Default: learned."""
    max_periods: Annotated[int, Field(ge=1)] | None = None
    """It takes fewer schedule periods than it says. Default: learned."""
    profile_kind: Literal["absolute", "relative", "relative-to-receipt"] = "absolute"
    """It needs times that count from the transaction's start (`relative`), or from receipt."""
    default_profile: DefaultProfile | None = None
    """It obeys the default profile's wait (`waits`), only its fallback (`flat`), or neither
    (`ignored`). Default: learned."""
    whole_amps: bool = False
    """It refuses decimals."""
    number_phases: bool = True
    """Set to false if it refuses `numberPhases`."""
    honours_number_phases: bool = False
    """It spreads a limit in watts over `numberPhases`, and not over the phases that a car uses."""
    max_offline_duration: bool | None = None
    """Whether it ends a profile that has `maxOfflineDuration`. Default: learned."""
    auto_start: bool = False
    """Start a session at each plug-in, under `start_tag` or else a tag of the bay's owner."""
    start_tag: Annotated[str, Field(min_length=1, max_length=20)] | None = Field(None, repr=False)
    """The tag for `auto_start`. It need not be on the tag list."""
    deadband_kw: NonNegative = 0.2
    """Smaller raises are not written, to spare its flash memory."""
    raise_interval_s: NonNegative = 60.0
    """The time between raises, after four quick ones."""
    energy_scale: Positive = 1.0
    """Corrects a mislabelled unit of energy: 1000 for kWh sent as Wh."""
    power_scale: Positive = 1.0
    """Corrects a mislabelled unit of power."""
    timezone: ZoneName | None = None
    """The zone of timestamps that state none. Default: UTC, as the standard says."""
    local_time_as_utc: bool = False
    """Its timestamps are in `timezone`, even though they are marked `Z`."""
    assume_ocpp16: bool = False
    """It offers no WebSocket subprotocol."""
    configure: bool = True
    """Whether the gateway may set what is sampled, how often, and the local tag list."""


class QuirkRule(Quirks):
    """Quirks for every charger that fits all four patterns, in which `*` is any text."""

    charger: str = "*"
    """A pattern for the charger's id."""
    vendor: str = "*"
    """A pattern for its vendor."""
    model: str = "*"
    """A pattern for its model."""
    firmware: str = "*"
    """A pattern for its firmware version."""

    def fits(self, *names: str) -> bool:
        patterns = (self.charger, self.vendor, self.model, self.firmware)
        return all(fnmatchcase(n.lower(), p.lower()) for n, p in zip(names, patterns, strict=True))


class TlsSettings(Strict):
    """The `[ocpp.tls]` table: a second port, for security profiles 2 and 3."""

    port: Port = 0
    """The TLS port. 0 takes a free one."""
    certificate: Path
    """The gateway's PEM certificate."""
    key: Path
    """The certificate's PEM key."""
    client_ca: Path | None = None
    """The authority that signs chargers' certificates, for profile 3."""
    only: bool = False
    """Open no plain port."""


class OcppSettings(Strict):
    """The `[ocpp]` table."""

    host: str = "127.0.0.1"
    """The address to listen on."""
    port: Port = 0
    """0 takes a free port, and keeps it for later starts."""
    public_url: Annotated[str, Field(pattern=r"^wss?://")] | None = None
    """The URL that `chargers add` prints. Default: `WATTHERD_OCPP_URL`, else the listening address.
    For security profiles 2 and 3 it counts only if it is `wss://`."""
    tls: TlsSettings | None = None
    """A second port, for security profiles 2 and 3."""
    authorize: Literal["list", "open"] = "list"
    """`list` lets only known tags charge, and `open` any tag."""
    heartbeat_s: Annotated[int, Field(ge=1, le=86400)] = 60
    """A charger that misses three heartbeats and answers no ping is disconnected."""
    sample_interval_s: Annotated[int, Field(ge=1, le=3600)] = 30
    """How often chargers send readings. It is set at boot, with the measurands, if it differs."""
    boot_grace_s: Positive = 10.0
    """How long the gateway waits before it calls a silent new connection."""
    call_timeout_s: Positive = 30.0
    """How long a charger has to answer a call."""
    offline_discharge_s: Annotated[int, Field(ge=0)] = 60
    """How long a discharge goes on while the charger is offline."""
    max_frame_kib: Annotated[int, Field(ge=1)] = 512
    """A larger frame closes its connection."""
    max_frames_per_s: Positive = 100.0
    """Beyond a burst of ten seconds' worth, a charger's frames are read more slowly, and none is
    lost. Each 4 KiB counts as a further frame."""
    quirks: tuple[QuirkRule, ...] = ()
    """How chargers depart from the standard. A rule applies to those that match all four patterns,
    in which `*` is any text."""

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
