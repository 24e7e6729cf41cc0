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
    """Discharge also needs the driver's `v2g` and the charger's `max_discharge_kw`."""
    charge_efficiency: Efficiency = 0.92
    """From the meter to the battery."""
    discharge_efficiency: Efficiency = 0.92
    """From the battery to the meter."""
    wear_per_mwh: NonNegative = 30.0
    """The cost of battery wear, on discharged energy."""
    reserve_soc: Fraction = 0.3
    """Discharge stops here, for a driver who names no reserve."""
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
    """The contract of a driver who names none."""
    cpl_power_share: Fraction = 0.5
    """The share of a car's power that CPL allows."""
    msl_soc: Fraction = 0.5
    """The state of charge up to which MSL charges."""
    peak_hours: tuple[Hours, ...] = ()
    """When contracts apply. Default: the tariff's dearest hours, or else 17:00 to 21:00."""


class PeakSettings(Strict):
    """The `[planning.peak]` table: how plans meet the tariff's peak charge."""

    expected_kw: NonNegative = 0.0
    """A peak that the month will reach anyway. Without it, a month's first days are kept as flat as
    possible."""


class OperatorLimit(Strict):
    """The `[planning.operator_limit]` table: Clairand's limit, from an area's base load."""

    factor: Positive = 1.05
    """The limit, as a multiple of the base load's peak."""
    hard: bool = False
    """Plans never exceed it. Otherwise they pay the area's `soft_penalty_per_mwh`."""


class PlanningSettings(Strict):
    """The `[planning]` table."""

    objective: Aim = "cost"
    """What plans aim for, once limits and needs are met."""
    engine: Literal["auto", "flow", "lp"] = "auto"
    """The solver. `auto` takes the fastest that fits the problem."""
    step_minutes: Literal[5, 15, 30, 60] = 15
    """The length of a slot."""
    horizon_hours: Annotated[float, Field(ge=1, le=336)] = 48.0
    """How far live plans look. A car that stays longer is filled within it if possible."""
    margin_minutes: Annotated[float, Field(ge=0, le=600)] = 10.0
    """Live plans finish this long before a deadline, since cars taper, and three times as long for
    a car that may discharge. The margin is dropped where it would cost energy."""
    phase_reserve: Annotated[float, Field(ge=0, le=0.5)] = 0.15
    """Live plans charge at once while the cars need this last share of a phase's headroom."""
    flexibility: bool = True
    """Publish what each area could shed or add. This costs about four plans a quarter-hour, and
    with longer slots it also re-plans that often."""
    time_limit_s: Positive = 30.0
    """The time limit of the general model."""
    metered_at: Literal["area", "site"] = "area"
    """Where solar and discharge offset load before the rest is export: at the `area`, or at each
    `site` just below it."""
    strike_per_mwh: float | None = None
    """The strike price for `opportunity`. A driver's own always applies. Default: the mean price of
    the horizon."""
    operator_limit: OperatorLimit | None = None
    """With this table, each area's whole load has Clairand's limit."""
    peak: PeakSettings = Field(default_factory=PeakSettings)
    """How plans meet the tariff's peak charge."""
    contracts: ContractSettings = Field(default_factory=ContractSettings)
    """What drivers do without in peak hours."""
    v2g: V2gSettings = Field(default_factory=V2gSettings)
    """Discharging cars."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.engine == "flow" and self.objective in ("car-peak", "total-peak"):
            raise ValueError(f"the flow engine cannot plan for {self.objective}; use auto or lp")
        if self.objective == "v2g" and not self.v2g.enabled:
            raise ValueError("the objective is v2g, but v2g.enabled is false")
        return self
