"""Where a portfolio's prices come from."""

from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_serializer, field_validator, model_validator

from wattherd.domain.model import Identifier, Positive, Strict, ZoneName

Preset = Literal["energy-charts", "energi-data-service", "octopus-agile"]
Currency = Annotated[str, Field(pattern=r"^[A-Z]{3}$")]


class PollSettings(Strict):
    history_days: int = Field(default=371, ge=0, le=800)
    """How far back to fetch at start-up, for the forecast to learn from."""
    poll_minutes: float = Field(default=5, ge=1, le=60)
    """How often to ask while prices are due."""

    @property
    def currencies(self) -> tuple[str, ...]:
        """Those in which the publisher gives prices."""
        return ("EUR",)

    @field_validator("url", check_fields=False)
    @classmethod
    def _is_protected(cls, url: str | None) -> str | None:
        parts = urlsplit(url or "")
        local = parts.scheme == "http" and parts.hostname in ("localhost", "127.0.0.1", "::1")
        secure = local or (parts.scheme == "https" and parts.hostname)
        if url is not None and (not secure or parts.query):
            raise ValueError("use https, with no query")
        return url


class ApiSettings(PollSettings):
    """The `[portfolios.feeds.api]` table: a publisher that asks for no key."""

    preset: Preset
    url: str | None = None
    """In place of the publisher's scheme and host."""
    tariff: Annotated[str, Field(pattern=r"^E-1R-[A-Z0-9-]+-[A-P]$")] | None = None
    """Octopus's tariff code, which ends in the region's letter."""

    @property
    def currencies(self) -> tuple[str, ...]:
        others = {"energi-data-service": ("EUR", "DKK"), "octopus-agile": ("GBP",)}
        return others.get(self.preset, super().currencies)

    @model_validator(mode="after")
    def _octopus_has_a_tariff(self) -> Self:
        if (self.preset == "octopus-agile") != (self.tariff is not None):
            raise ValueError("octopus-agile alone needs tariff, such as E-1R-AGILE-24-10-01-C")
        return self


class EntsoeSettings(PollSettings):
    """The `[portfolios.feeds.entsoe]` table."""

    token: SecretStr | None = None
    token_file: Path | None = None
    """Read at each request, so that a token can be replaced while the service runs."""
    url: str = "https://web-api.tp.entsoe.eu/api"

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
    api: ApiSettings | None = None
    exchange_rates: dict[Currency, Positive] = Field(default_factory=dict)
    """What one unit of each other currency is worth in the portfolio's."""
    price_zone: Identifier | None = None
    price_timezone: ZoneName | None = None
    price_unit: Identifier | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    columns: dict[Literal["start", "end", "date", "price"], str] = Field(default_factory=dict)

    @property
    def polled(self) -> dict[str, PollSettings]:
        """The feeds that ask a server, by the name of their table."""
        return {name: table for name, table in self if isinstance(table, PollSettings)}

    @model_validator(mode="after")
    def _has_a_zone(self) -> Self:
        if self.entsoe is not None and self.price_zone is None:
            raise ValueError("the ENTSO-E feed needs price_zone, such as NO3 or an EIC code")
        if self.api is not None and self.api.tariff is None and self.price_zone is None:
            raise ValueError(f"the {self.api.preset} feed needs price_zone, such as DK2")
        return self
