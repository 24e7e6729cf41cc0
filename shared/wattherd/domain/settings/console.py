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
    blue: float = 35.0
    red: float = 60.0


class ConsoleSettings(Strict):
    """The `[console]` table."""

    host: str = "127.0.0.1"
    port: Port = 0
    public_url: WebAddress | None = None
    """How drivers reach the console, for links and QR codes. Default: as the operator does."""
    certificate: Path | None = None
    key: Path | None = None
    """With both, in PEM, the console serves HTTPS."""
    margin_per_mwh: Margins = Field(default_factory=Margins)
    webhook_url: WebAddress | None = Field(None, repr=False)
    """Is told of each driver whose need will be missed."""
    webhook_secret_file: Path | None = None
    """Its text signs each call."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.certificate is None) != (self.key is None):
            raise ValueError("TLS needs both a certificate and a key")
        return self
