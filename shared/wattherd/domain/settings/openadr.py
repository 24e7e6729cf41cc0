"""Grid operators' events, and the OpenADR servers that send them."""

from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from wattherd.domain.grid_events import Amount
from wattherd.domain.model import Fraction, Identifier, Strict


class VtnSettings(Strict):
    """One `[[grid.openadr]]` table: an OpenADR 2.0b server that we poll."""

    id: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,20}$")]
    """A name for this server."""
    url: str
    """Up to and including `/OpenADR2/Simple/2.0b`. Plain HTTP is allowed only on loopback."""
    ven_name: Identifier
    """The name under which Wattherd registers."""
    ven_id: Identifier | None = None
    """The id that the grid operator has assigned. Default: from the server."""
    node: Identifier
    """Where an event applies that names no resource or group."""
    targets: dict[str, Identifier] = Field(default_factory=dict)
    """The node for each resource id, group id or group name."""
    cert_file: Path | None = None
    """The client's PEM certificate."""
    key_file: Path | None = None
    """Its unencrypted PEM key, read at start-up. Default: in `cert_file`."""
    ca_file: Path | None = None
    """Who may sign the server's certificate. Default: the system's authorities."""
    sign: bool = True
    """With `cert_file`, sign each payload with its RSA or ECDSA key. Keep the clock right, since
    OpenLEADR refuses a signature that is 5 s old."""
    poll_s: Annotated[float, Field(ge=1, le=3600)] | None = None
    """The time between polls. Default: as the server asks, or 10. It never polls more often than
    asked."""
    simple_levels: tuple[Fraction, Fraction, Fraction] = (0.25, 0.5, 1.0)
    """The part of the baseline to shed at `SIMPLE` levels 1, 2 and 3."""
    shed_sign: Literal["negative", "positive"] = "negative"
    """The sign of a `LOAD_DISPATCH` delta that asks for less load."""
    payment_per_mwh: Amount = 0.0
    """What each event pays for the reduction."""
    payment_per_hour: Amount = 0.0
    """What each event pays for the time in which it is kept."""
    fine_per_mwh: Amount = 0.0
    """The fine for charging above an event's limit."""

    @property
    def is_local(self) -> bool:
        return _is_local(self.url)

    @field_validator("url")
    @classmethod
    def _is_protected(cls, url: str) -> str:
        parts = urlsplit(url)
        secure = parts.scheme == "https" or (parts.scheme == "http" and _is_local(url))
        if not (secure and parts.hostname and parts.port != 0) or parts.query:
            raise ValueError("this server can stop the chargers, so use https, with no query")
        return url.rstrip("/")

    @model_validator(mode="after")
    def _key_has_a_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class GridSettings(Strict):
    """The `[grid]` table."""

    firm_hours: Annotated[float, Field(ge=0, le=24 * 366)] = 3.0
    """How long before a cap or a shed the fallbacks are lowered to fit it. At least a command's
    lifetime is used."""
    openadr: tuple[VtnSettings, ...] = ()
    """An OpenADR 2.0b server to poll."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({vtn.id for vtn in self.openadr}) < len(self.openadr):
            raise ValueError("two OpenADR servers have the same id")
        return self


def _is_local(url: str) -> bool:
    return urlsplit(url).hostname in ("localhost", "127.0.0.1", "::1")
