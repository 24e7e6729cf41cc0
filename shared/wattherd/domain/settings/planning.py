"""What plans aim for."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wattherd.domain.model import Fraction, NonNegative, Positive, Strict
from wattherd.domain.tariffs import Hours

Aim = Literal["arrival", "cost", "comfort", "car-peak", "total-peak", "v2g", "opportunity"]
Contract = Literal["cpl", "msl", "psc"]
Efficiency = Annotated[float, Field(gt=0, le=1)]


class V2gSettings(Strict):
    """The `[planning.v2g]` table. Discharge also takes a driver's word and an able charger."""

    enabled: bool = True
    charge_efficiency: Efficiency = 0.92
    discharge_efficiency: Efficiency = 0.92
    wear_per_mwh: NonNegative = 30.0
    reserve_soc: Fraction = 0.3
    """For a driver who names none."""
    max_soc: Fraction = 1.0
    """Charging beyond the need stops here."""

    @model_validator(mode="after")
    def _leaves_headroom(self) -> Self:
        if self.reserve_soc > self.max_soc:
            raise ValueError("reserve_soc is above max_soc")
        return self


class ContractSettings(Strict):
    """The `[planning.contracts]` table: what drivers do without in peak hours."""

    default: Contract | None = None
    """For a driver who names none."""
    cpl_power_share: Fraction = 0.5
    msl_soc: Fraction = 0.5
    peak_hours: tuple[Hours, ...] = ()
    """Default: the tariff's dearest hours, or 17:00 to 21:00 if it has none."""


class PeakSettings(Strict):
    """The `[planning.peak]` table: how plans meet the tariff's peak charge."""

    expected_kw: NonNegative = 0.0
    """A peak that the month will reach anyway, so that its first days are not held far below."""


class OperatorLimit(Strict):
    """The `[planning.operator_limit]` table: Clairand's limit, from an area's base load."""

    factor: Positive = 1.05
    hard: bool = False
    """Plans never exceed it. Otherwise they pay the area's `soft_penalty_per_mwh`."""


class PlanningSettings(Strict):
    """The `[planning]` table."""

    objective: Aim = "cost"
    engine: Literal["auto", "flow", "lp"] = "auto"
    step_minutes: Literal[5, 15, 30, 60] = 15
    horizon_hours: Annotated[float, Field(ge=1, le=336)] = 48.0
    margin_minutes: Annotated[float, Field(ge=0, le=600)] = 10.0
    """Live plans finish this long before each deadline where they can, since cars taper."""
    phase_reserve: Annotated[float, Field(ge=0, le=0.5)] = 0.15
    """Live plans charge at once while the cars need even this last share of a phase's room."""
    flexibility: bool = True
    """Work out what each area could shed or add, which costs about four plans a slot."""
    time_limit_s: Positive = 30.0
    metered_at: Literal["area", "site"] = "area"
    """Where solar and discharge are set against load before the rest counts as export."""
    strike_per_mwh: float | None = None
    """For `opportunity`, where a driver names none. Default: the mean price of the horizon."""
    operator_limit: OperatorLimit | None = None
    peak: PeakSettings = Field(default_factory=PeakSettings)
    contracts: ContractSettings = Field(default_factory=ContractSettings)
    v2g: V2gSettings = Field(default_factory=V2gSettings)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.engine == "flow" and self.objective in ("car-peak", "total-peak"):
            raise ValueError(f"the flow engine cannot plan for {self.objective}; use auto or lp")
        if self.objective == "v2g" and not self.v2g.enabled:
            raise ValueError("the objective is v2g, but v2g.enabled is false")
        return self
