"""The HTTP API and its pages."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from wattherd.domain.model import Strict
from wattherd.domain.settings.servers import Port

WebAddress = Annotated[str, Field(pattern=r"^https?://[^\s/#?]+[^\s#]*$", max_length=2000)]


class Margins(Strict):
    """The `[console.margin_per_mwh]` table: what a quote adds to the cost of its energy."""

    green: float = 20.0
    """The green product's margin."""
    blue: float = 35.0
    """The blue product's margin."""
    red: float = 60.0
    """The margin for the red product, and for charging now."""


class ConsoleSettings(Strict):
    """The `[console]` table."""

    host: str = "127.0.0.1"
    """The address to listen on."""
    port: Port = 0
    """0 takes a free port, and keeps it for later starts."""
    public_url: WebAddress | None = None
    """The start of drivers' links and QR codes, which may have a path. Default:
    `WATTHERD_CONSOLE_URL`, else as the operator reaches it. With a certificate, an `http:` URL in
    that variable is ignored."""
    certificate: Path | None = None
    """A PEM certificate. With this and `key`, the console serves HTTPS."""
    key: Path | None = None
    """The certificate's unencrypted PEM key."""
    sign_in_hours: float = Field(12.0, ge=0.01, le=8760)
    """How long a sign-in to the operator's page lasts. Tokens and drivers' links do not expire."""
    margin_per_mwh: Margins = Field(default_factory=Margins)
    """What a quote adds to its cost, in the portfolio's currency, including VAT."""
    webhook_url: WebAddress | None = Field(None, repr=False)
    """Gets a POST for each driver whose need will be missed."""
    webhook_secret_file: Path | None = None
    """A file with the secret that signs each call."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.certificate is None) != (self.key is None):
            raise ValueError("TLS needs both a certificate and a key")
        return self
