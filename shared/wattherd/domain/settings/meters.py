"""Building meters, and how each is read."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wattherd.domain.model import Identifier, NonNegative, Positive, Strict
from wattherd.domain.settings.servers import Port

Address = Annotated[int, Field(ge=0, le=65534)]


class _Fields(Strict):
    current_scale: float = 1.0
    """The factor that gives amperes."""
    power_scale: float = 0.001
    """The factor that gives kW; the default is for watts. It is negative if the meter counts import
    as negative."""

    def _check(self, current: tuple[object, ...], power: tuple[object, ...]) -> Self:
        if not current and not power:
            raise ValueError("name the meter's current, its power, or both")
        if len(current) not in (0, 3) or len(power) not in (0, 1, 3):
            raise ValueError("current takes L1, L2 and L3; power takes those, or one total")
        return self


class MqttMeter(_Fields):
    """Any JSON on any topic. A field is named by its path, such as `ENERGY.Current.0`."""

    topic: Annotated[str, Field(pattern=r"^[^#+\x00-\x1f]+$", max_length=1024)]
    """A topic with no wildcards, outside `wattherd/`."""
    current: tuple[str, ...] = ()
    """The JSON paths of the currents on L1, L2 and L3."""
    power: tuple[str, ...] = ()
    """The JSON paths of the power on L1, L2 and L3, or of one total."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.topic.startswith("wattherd/"):
            raise ValueError("a mapped topic lies outside wattherd/")
        return self._check(self.current, self.power)


class ModbusMeter(_Fields):
    """Registers read by Modbus TCP. Addresses count from 0."""

    host: str
    """The meter's address."""
    port: Port = 502
    """Its TCP port."""
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    """Its Modbus unit id."""
    table: Literal["input", "holding"] = "input"
    """Which registers to read."""
    type: Literal["float32", "int32", "uint32", "int16", "uint16"] = "float32"
    """The type of each value."""
    word_order: Literal["big", "little"] = "big"
    """The order of a 32-bit value's two registers."""
    current: tuple[Address, ...] = ()
    """The register addresses, from 0, of the currents on L1, L2 and L3."""
    power: tuple[Address, ...] = ()
    """The register addresses of the power on L1, L2 and L3, or of one total."""
    interval_s: Annotated[float, Field(ge=0.1, le=60)] = 1.0
    """How often to read it."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        return self._check(self.current, self.power)


class Meter(Strict):
    """One `[[meters]]` table. With neither `mqtt` nor `modbus`, it uses our own topic."""

    id: Identifier
    """Its name in topics and accounts."""
    node: Identifier
    """The node whose whole load it measures."""
    includes_chargers: bool = True
    """It also measures Wattherd's chargers, whose draw is then subtracted."""
    stale_after_s: Positive = 30.0
    """With no reading for this long, it counts as silent."""
    margin_a: NonNegative = 1.0
    """Left free on each phase, for the load's jitter between readings."""
    mqtt: MqttMeter | None = None
    """Read it from any JSON on any topic. A path looks like `ENERGY.Current.0`."""
    modbus: ModbusMeter | None = None
    """Read it by Modbus TCP."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.mqtt and self.modbus:
            raise ValueError(f"meter {self.id!r} has both mqtt and modbus")
        return self
