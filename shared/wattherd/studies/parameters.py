"""What each study lets its user change. Each field is a flag of `wattherd study`."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from wattherd.domain.model import Strict

Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(ge=0.1, le=1)]
Size = Annotated[float, Field(ge=0.01, le=10_000)]
Price = Annotated[float, Field(ge=0, le=1e6)]
Count = Annotated[int, Field(ge=1, le=10_000)]


class Parameters(Strict):
    quick: ClassVar[dict[str, int]]
    """What `--quick` changes."""
    open_choices: ClassVar[frozenset[str]] = frozenset({"seed"})
    """The fields that leave the question as the paper put it."""

    seed: int = Field(0, ge=0, description="Of the random draws.")

    @property
    def as_printed(self) -> bool:
        return self.model_dump(exclude_defaults=True).keys() <= self.open_choices


class Clairand(Parameters):
    """Three customer products, and five sweeps of how drivers use them."""

    quick = {"runs": 5}  # noqa: RUF012
    open_choices = frozenset(
        {"seed", "runs", "drop_outliers", "red_waits", "limit", "penalty_per_mwh"}
    )

    runs: Count = Field(100, description="Monte Carlo runs at each point.")
    cars: Count | None = Field(None, description="Default: 500, or your sessions a day.")
    green_share: Share = Field(0.6, description="Of the cars.")
    blue_per_red: float = Field(3.0, ge=0, le=1000, description="How the others are split.")
    green_kw: Size = Field(1.5, description="The green product's average power.")
    blue_kw: Size = Field(2.5, description="The blue product's average power.")
    red_kw: Size = Field(7.2, description="The red product's, and every charger's, power.")
    minimum_kwh: float = Field(4.0, ge=0, le=500, description="The least energy sold.")
    delay_hours: float = Field(0.0, ge=0, le=24, description="From plug-in to the window.")
    red_waits: bool = Field(False, description="The delay holds for red too.")
    limit: Literal["none", "soft", "hard"] = Field(
        "none", description="How the sweeps treat the operator's limit."
    )
    limit_factor: Size = Field(1.05, description="The limit, over the base load's peak.")
    penalty_per_mwh: Price = Field(100.0, description="Above a soft limit.")
    drop_outliers: bool = Field(False, description="Leave out runs beyond 1.5 IQR.")


class Gomes(Parameters):
    """Day-ahead bids for a fleet as one battery, under scenarios."""

    quick = {"draws": 200, "scenarios": 4, "test_days": 5}  # noqa: RUF012
    open_choices = frozenset(
        {"seed", "draws", "scenarios", "equal_weights", "history_days", "test_days", "end_anywhere"}
        | {"least_kw", "driving_tariff_per_mwh", "purchase_share", "efficiency", "imbalance_spread"}
    )

    draws: int = Field(1000, ge=2, le=100_000, description="From the kernel density.")
    scenarios: int = Field(10, ge=1, le=100, description="After k-means.")
    equal_weights: bool = Field(False, description="As printed, and not by cluster size.")
    history_days: int = Field(60, ge=2, le=3660, description="The days to learn from.")
    test_days: int = Field(30, ge=1, le=3660, description="The last days, which are held out.")
    cars: int | None = Field(
        None, ge=1, le=1_000_000, description="Default: 1,000, or the most of yours at once."
    )
    battery_kwh: Size = Field(25.0, description="Of each car.")
    car_kw: Size | None = Field(None, description="Default: 10, or your sessions' median.")
    least_kw: float = Field(0.0, ge=0, le=1e7, description="The fleet's least power, if not 0.")
    min_soc: Share = Field(0.2, description="The lowest state of charge.")
    max_soc: Share = Field(0.8, description="The highest.")
    initial_soc: Share | None = Field(None, description="Default: the lowest; midway for yours.")
    end_anywhere: bool = Field(False, description="As printed: the day may end below its start.")
    battery_cost_per_kwh: Price = Field(250.0, description="For degradation.")
    life_slope: float = Field(-0.0013, ge=-100, le=100, description="The paper's m.")
    km_per_kwh: Size = Field(6.0, description="For the synthetic driving.")
    driving_tariff_per_mwh: Price = Field(60.0, description="What drivers pay: the paper's ζ.")
    purchase_share: Share = Field(1.0, description="Of the price, when buying: λ* ÷ λ.")
    efficiency: Efficiency = Field(0.9, description="Each way.")
    imbalance_spread: float = Field(0.2, ge=0, le=100, description="As a share of the price.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        initial = self.min_soc if self.initial_soc is None else self.initial_soc
        if not self.min_soc <= initial <= self.max_soc:
            raise ValueError("--min-soc, --initial-soc and --max-soc must be in that order")
        return self


class Guzman(Parameters):
    """Seven objectives under tariffs and demand-response contracts."""

    quick = {"cars": 20, "days": 2}  # noqa: RUF012
    open_choices = frozenset(
        {"seed", "cars", "days", "cpl_power_share", "msl_soc", "efficiency", "wear_per_mwh"}
        | {"reserve_soc", "no_export", "pay_highest"}
    )

    cars: int = Field(200, ge=1, le=2000, description="In the synthetic fleet.")
    days: int = Field(4, ge=1, le=31, description="Its nights.")
    station_kw: Size = Field(7.2, description="Where a session gives no power.")
    limit_kw: float | None = Field(None, ge=0, le=1e9, description="On the whole fleet.")
    battery_kwh: Size = Field(50.0, description="Where a session gives none.")
    cpl_power_share: Share = Field(0.5, description="CPL's power in peak hours.")
    msl_soc: Share = Field(0.5, description="MSL's state of charge in peak hours.")
    spot_share: float = Field(0.25, ge=0.01, le=1, description="Of the real-time price.")
    efficiency: Efficiency = Field(1.0, description="Each way.")
    wear_per_mwh: Price = Field(20.0, description="On discharge.")
    reserve_soc: Share = Field(0.0, description="Discharge stops here.")
    no_export: bool = Field(False, description="Discharge serves only other cars.")
    pay_highest: bool = Field(False, description="As printed: discharge earns the dearest rate.")


class Yoon(Parameters):
    """The dynamic equivalent battery, its value, and what demand response saves."""

    quick = {"scenarios": 5}  # noqa: RUF012
    open_choices = frozenset({"seed", "scenarios"})

    scenarios: Count = Field(100, description="Sampled days.")
    battery_kwh: Size = Field(50.0, description="Where a session gives none.")
    car_kw: Size = Field(5.0, description="Where a session gives no power.")
    stay_hours: float = Field(12.0, ge=4, le=20, description="The mean of the paper's stays.")
    fleet_scale: float = Field(1.0, ge=0.01, le=100, description="Times the daily arrivals.")
