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
    """How much history to fetch at start-up, 30 days a request."""
    poll_minutes: float = Field(default=5, ge=1, le=60)
    """How often to ask while today's prices are missing, or tomorrow's after noon. Otherwise the
    feed asks hourly."""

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
    """The publisher."""
    url: str | None = None
    """Replaces the publisher's scheme and host. It must be HTTPS, or HTTP on loopback."""
    tariff: Annotated[str, Field(pattern=r"^E-1R-[A-Z0-9-]+-[A-P]$")] | None = None
    """For `octopus-agile`: the tariff code, such as `E-1R-AGILE-24-10-01-C`."""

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
    """The API token, which is kept out of logs. Default: `WATTHERD_ENTSOE_TOKEN`."""
    token_file: Path | None = None
    """A file with the token. It is read at each request, so the token can change while running."""
    url: str = "https://web-api.tp.entsoe.eu/api"
    """The API's address. It must be HTTPS, or HTTP on loopback."""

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
    """Price files here are read once they stop changing, and again after each change. They stay in
    place. Subfolders and hidden, `.tmp` and `.part` files are ignored. A file that names no zone or
    currency is in the portfolio's."""
    entsoe: EntsoeSettings | None = None
    """The ENTSO-E Transparency Platform."""
    api: ApiSettings | None = None
    """A publisher that needs no key."""
    exchange_rates: dict[Currency, Positive] = Field(default_factory=dict)
    """What one unit of each other currency is worth in the portfolio's, as `{ EUR = 11.7 }`. A feed
    in another currency needs one. A restart reloads the history, so a new rate also restates the
    days that are not yet archived."""
    price_zone: Identifier | None = None
    """The bidding zone, such as `NO3`, `DE-LU` or an EIC code; in files, the price column."""
    price_timezone: ZoneName | None = None
    """For files: the zone of times that state none."""
    price_unit: Identifier | None = None
    """For files that name no unit: such as `EUR/MWh` or `ct/kWh`."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """For files: how dates are written."""
    decimal: Literal["point", "comma"] | None = None
    """For files: the decimal mark."""
    columns: dict[Literal["start", "end", "date", "price"], str] = Field(default_factory=dict)
    """For files: the headings of `start`, `end`, `date` and `price`, if they are not recognised."""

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
