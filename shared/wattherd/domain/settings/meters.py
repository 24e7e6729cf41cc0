"""Building meters, and how each is read."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wattherd.domain.model import Identifier, NonNegative, Positive, Strict
from wattherd.domain.settings.servers import Port

Address = Annotated[int, Field(ge=0, le=65534)]


class _Fields(Strict):
    current_scale: float = 1.0
    """To amperes."""
    power_scale: float = 0.001
    """To kW; the default takes watts. Negative if the meter counts import as negative."""

    def _check(self, current: tuple[object, ...], power: tuple[object, ...]) -> Self:
        if not current and not power:
            raise ValueError("name the meter's current, its power, or both")
        if len(current) not in (0, 3) or len(power) not in (0, 1, 3):
            raise ValueError("current takes L1, L2 and L3; power takes those, or one total")
        return self


class MqttMeter(_Fields):
    """Any JSON on any topic. A field is named by its path, such as `ENERGY.Current.0`."""

    topic: Annotated[str, Field(pattern=r"^[^#+\x00-\x1f]+$", max_length=1024)]
    current: tuple[str, ...] = ()
    power: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.topic.startswith("wattherd/"):
            raise ValueError("a mapped topic lies outside wattherd/")
        return self._check(self.current, self.power)


class ModbusMeter(_Fields):
    """Registers read by Modbus TCP. Addresses count from 0."""

    host: str
    port: Port = 502
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    table: Literal["input", "holding"] = "input"
    type: Literal["float32", "int32", "uint32", "int16", "uint16"] = "float32"
    word_order: Literal["big", "little"] = "big"
    current: tuple[Address, ...] = ()
    power: tuple[Address, ...] = ()
    interval_s: Annotated[float, Field(ge=0.1, le=60)] = 1.0

    @model_validator(mode="after")
    def _usable(self) -> Self:
        return self._check(self.current, self.power)


class Meter(Strict):
    """One `[[meters]]` table. With neither `mqtt` nor `modbus`, it uses our own topic."""

    id: Identifier
    node: Identifier
    includes_chargers: bool = True
    stale_after_s: Positive = 30.0
    margin_a: NonNegative = 1.0
    """Left free on each phase, for the load's jitter between readings."""
    mqtt: MqttMeter | None = None
    modbus: ModbusMeter | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.mqtt and self.modbus:
            raise ValueError(f"meter {self.id!r} has both mqtt and modbus")
        return self
