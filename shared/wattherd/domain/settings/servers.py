"""Where the broker and the store are, and which clock the services follow."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, field_validator

from wattherd.domain.model import Instant, Positive, Strict

Port = Annotated[int, Field(ge=0, le=65535)]
_DATABASE_URL = r"sqlite:////.+|postgres(ql)?(\+psycopg)?://([^@/]*@)?(\[.+]|[^:/@]*)(:\d+)?/.+"


class ServerTls(Strict):
    """The `[servers.tls]` table, for the broker and the store that `wattherd up` starts."""

    certificate: Path
    """The servers' PEM certificate."""
    key: Path
    """The certificate's PEM key."""
    ca: Path | None = None
    """Who signed the certificate. Default: the authorities that this machine trusts."""
    name: str = "localhost"
    """A name in the certificate by which this machine reaches its own loopback address."""


class ServerSettings(Strict):
    """The `[servers]` table."""

    mqtt_url: Annotated[str, Field(pattern=r"^mqtts?://")] | None = Field(None, repr=False)
    """Your own broker; without it, `wattherd up` starts one. `WATTHERD_MQTT_URL` overrides it."""
    redis_url: Annotated[str, Field(pattern=r"^rediss?(\+cluster)?://")] | None = Field(
        None, repr=False
    )
    """Your own Redis; without it, `wattherd up` starts one. `WATTHERD_REDIS_URL` overrides it."""
    database_url: str | None = Field(None, repr=False)
    """Where the business records are: `postgresql://user@host/name`, or `sqlite:///` and an
    absolute path. Default: `records.sqlite` in the state folder. `WATTHERD_DATABASE_URL` overrides
    it."""
    mqtt_host: str = "127.0.0.1"
    """Where a broker that `wattherd up` starts listens."""
    mqtt_port: Port = 0
    """0 takes a free port, and keeps it for later starts."""
    redis_port: Port = 0
    """The port of a Redis that `wattherd up` starts, always on loopback. 0 takes a free one."""
    state_dir: Path = Path("state")
    """The folder for what must outlast a restart."""
    secrets_dir: Path = Path("secrets")
    """The folder for passwords."""
    tls: ServerTls | None = None
    """TLS for the broker and the Redis that `wattherd up` starts."""
    metrics_host: str = "127.0.0.1"
    """Where `/metrics` and `/health` listen."""
    metrics_ports: dict[str, Port] = Field(default_factory=dict)
    """Their ports by service, as `{ ingest = 9101 }`. Default: free ports."""
    admit_any_charger: bool = False
    """Put unknown chargers on the first area with no password, and let any tag charge. For trials
    only."""
    ingest_by_area: bool = False
    """Let several replicas of ingest share the areas. Without it, run exactly one."""

    @field_validator("database_url")
    @classmethod
    def _known_database(cls, url: str | None) -> str | None:
        if url is not None and not re.fullmatch(_DATABASE_URL, url):
            raise ValueError("write postgresql://user@host:port/name or sqlite:////absolute/path")
        return url

    @property
    def database_file(self) -> Path | None:
        """None for PostgreSQL."""
        if self.database_url is None:
            return self.state_dir.absolute() / "records.sqlite"
        scheme, _, path = self.database_url.partition(":///")
        return Path(path) if scheme == "sqlite" else None


class ClockSettings(Strict):
    """The `[clock]` table, which demos and drills write."""

    kind: Literal["wall", "stepped", "fast"] = "wall"
    start: Instant = 0.0
    speed: Positive = 1.0
    wall_start: Instant = 0.0
    """The real time at which a fast clock shows `start`."""
