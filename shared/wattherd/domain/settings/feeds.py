"""Where a portfolio's prices come from."""

from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_serializer, field_validator, model_validator

from wattherd.domain.model import Identifier, Strict, ZoneName


class EntsoeSettings(Strict):
    """The `[portfolios.feeds.entsoe]` table."""

    token: SecretStr | None = None
    token_file: Path | None = None
    """Read at each request, so that a token can be replaced while the service runs."""
    url: str = "https://web-api.tp.entsoe.eu/api"
    history_days: int = Field(default=371, ge=0, le=800)
    """How far back to fetch at start-up, for the forecast to learn from."""
    poll_minutes: float = Field(default=5, ge=1, le=60)
    """How often to ask while prices are due."""

    @field_validator("url")
    @classmethod
    def _keeps_the_token_safe(cls, url: str) -> str:
        parts = urlsplit(url)
        local = parts.scheme == "http" and parts.hostname in ("localhost", "127.0.0.1", "::1")
        if not (local or (parts.scheme == "https" and parts.hostname)) or parts.query:
            raise ValueError("the token is sent along, so use https, with no query")
        return url

    @field_serializer("token", when_used="json-unless-none")
    def _as_written(self, token: SecretStr) -> str:
        return token.get_secret_value()

    @model_validator(mode="after")
    def _one_token(self) -> Self:
        if self.token is not None and self.token_file is not None:
            raise ValueError("give token or token_file, not both")
        return self


class FeedSettings(Strict):
    """The `[portfolios.feeds]` table. The keys for reading files are the flags of those names."""

    folder: Path | None = None
    """Price files that are put here are taken in."""
    entsoe: EntsoeSettings | None = None
    price_zone: Identifier | None = None
    price_timezone: ZoneName | None = None
    price_unit: Identifier | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    columns: dict[Literal["start", "end", "date", "price"], str] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_a_zone(self) -> Self:
        if self.entsoe is not None and self.price_zone is None:
            raise ValueError("the ENTSO-E feed needs price_zone, such as NO3 or an EIC code")
        return self
