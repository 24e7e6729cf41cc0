"""The config file, one module per table."""

from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from wattherd.domain.arrays import Texts
from wattherd.domain.errors import InputError
from wattherd.domain.grid import Area, Charger, Node, build_areas
from wattherd.domain.model import Strict, ZoneName
from wattherd.domain.needs import NeedDefaults
from wattherd.domain.products import Products
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings.billing import BillingSettings
from wattherd.domain.settings.console import ConsoleSettings
from wattherd.domain.settings.control import ControlSettings
from wattherd.domain.settings.forecast import ForecastSettings
from wattherd.domain.settings.ledger import LedgerSettings
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.settings.meters import Meter
from wattherd.domain.settings.ocpp import OcppSettings
from wattherd.domain.settings.openadr import GridSettings
from wattherd.domain.settings.planning import PlanningSettings
from wattherd.domain.settings.servers import ClockSettings, ServerSettings
from wattherd.domain.settings.simulator import SimulatorSettings


class Settings(Strict):
    format: Literal[1] = 1
    """The version of this file's format."""
    timezone: ZoneName = "UTC"
    """The zone of the fleet's wall clocks: daily profiles, tariffs and drivers' habits."""
    shadow: bool = False
    """Forecast, plan and report, but neither steer nor bid."""
    servers: ServerSettings = Field(default_factory=ServerSettings)
    """Where the MQTT broker and Redis are."""
    clock: ClockSettings = Field(default_factory=ClockSettings)
    simulator: SimulatorSettings | None = None
    """With this table, `wattherd up` also simulates the config file's chargers, the exchange, and a
    building behind each meter that uses Wattherd's own topic."""
    control: ControlSettings = Field(default_factory=ControlSettings)
    """The timing of the safety rule."""
    products: Products = Field(default_factory=Products)
    """The products that drivers choose from. `green_kw`, `blue_kw` and `red_kw` are average powers,
    and a product's window is the energy divided by its power. `red_waits` applies the delay to red
    too."""
    needs: NeedDefaults = Field(default_factory=NeedDefaults)
    """For a driver who states nothing and has no history. Such a car charges at once, unless you
    set `energy_kwh` and `stay_hours`."""
    planning: PlanningSettings = Field(default_factory=PlanningSettings)
    """What plans aim for."""
    forecast: ForecastSettings = Field(default_factory=ForecastSettings)
    """How forecasts are made."""
    ledger: LedgerSettings = Field(default_factory=LedgerSettings)
    """When days are settled and archived."""
    billing: BillingSettings = Field(default_factory=BillingSettings)
    """What drivers' statements say."""
    console: ConsoleSettings = Field(default_factory=ConsoleSettings)
    """The HTTP API and its pages."""
    ocpp: OcppSettings = Field(default_factory=OcppSettings)
    """The OCPP gateway."""
    grid: GridSettings = Field(default_factory=GridSettings)
    """Grid operators' events."""
    portfolios: tuple[Portfolio, ...] = Field(default_factory=lambda: (Portfolio(),), min_length=1)
    """The areas in one bidding zone under one balance party. By default there is one portfolio."""
    nodes: tuple[Node, ...] = Field(default_factory=lambda: (Node(id="default"),), min_length=1)
    """The grid tree. A node with no `parent` is an area, and limits apply to a node's whole load.
    By default there is one area, `default`, with no limits."""
    chargers: tuple[Charger, ...] = ()
    """Each charger and the node that it is on. Ratings are for each connector."""
    meters: tuple[Meter, ...] = ()
    """Building meters. One with neither `mqtt` nor `modbus` uses Wattherd's own topic."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        portfolios = [portfolio.id for portfolio in self.portfolios]
        if len(set(portfolios)) < len(portfolios):
            raise ValueError("two portfolios have the same id")
        for node in self.nodes:
            if node.portfolio is not None and node.parent is not None:
                raise ValueError(f"node {node.id!r} has a parent, so it cannot name a portfolio")
            if node.portfolio not in (None, *portfolios):
                raise ValueError(f"area {node.id!r} names the unknown portfolio {node.portfolio!r}")
        build_areas(self.nodes, self.chargers)
        return self

    @model_validator(mode="after")
    def _meters_are_placed(self) -> Self:
        nodes, metered = {node.id for node in self.nodes}, {meter.node for meter in self.meters}
        if len(self.meters) > min(len(metered), len({meter.id for meter in self.meters})):
            raise ValueError("two meters have the same id, or are on the same node")
        for meter in self.meters:
            if meter.node not in nodes:
                raise ValueError(f"meter {meter.id!r} is on the unknown node {meter.node!r}")
        for node in self.nodes:
            if node.lends and node.id not in metered:
                raise ValueError(f"node {node.id!r} lends, so it needs a meter in [[meters]]")
        return self

    @property
    def archive_folder(self) -> Path:
        return self.ledger.archive or self.servers.state_dir / "archive"

    def portfolio(self, id: str | None) -> Portfolio:
        """The one that a user named, or with None the first."""
        for portfolio in self.portfolios:
            if id in (None, portfolio.id):
                return portfolio
        known = ", ".join(repr(portfolio.id) for portfolio in self.portfolios)
        raise InputError(f"there is no portfolio {id!r}; choose from {known}")

    def portfolio_of(self, area: Area) -> Portfolio:
        named = (portfolio for portfolio in self.portfolios if portfolio.id == area.root.portfolio)
        return next(named, self.portfolios[0])

    def areas_of(self, portfolio: Portfolio) -> list[Area]:
        areas = build_areas(self.nodes, self.chargers, self.timezone).values()
        return [area for area in areas if self.portfolio_of(area).id == portfolio.id]

    def nodes_of(self, sessions: Sessions) -> Texts:
        """Each session's node: its station's, else the one that its site names, else empty."""
        by_station = {charger.id: charger.node for charger in self.chargers}
        by_site = {node.id: node.id for node in self.nodes}
        places = zip(sessions.station, sessions.site, strict=True)
        nodes = [by_station.get(station) or by_site.get(site, "") for station, site in places]
        return np.array(nodes, object)
