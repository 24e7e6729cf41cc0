"""The snapshot of an area, from the store."""

import threading
from functools import cached_property

from wattherd.app.area.cars import CarNow, car_now
from wattherd.app.area.chargers import Found, charger_states, unsteered_kw
from wattherd.app.area.headroom import NodeView, node_views
from wattherd.app.area.snapshot import AreaSnapshot, PlanningInputs
from wattherd.app.forecast import horizon_prices
from wattherd.app.needs.learned import USUAL_PRICE_DAYS
from wattherd.app.ports import Store
from wattherd.app.sessions import ConnectorReport
from wattherd.control.plan_in_force import PlanInForce
from wattherd.control.stored_state import StoredState
from wattherd.domain.base_load import solar_kw
from wattherd.domain.flex import AreaFlex
from wattherd.domain.forecasts import FleetForecast
from wattherd.domain.grid import Area, Charger, TemporaryLimit
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, Slots, local_day
from wattherd.forecasting.habits import Habits


class LiveSnapshot(AreaSnapshot):
    """Each part is read when it is first asked for, so a reader pays only for what it uses."""

    connected = Sessions.join([])

    def __init__(
        self, store: Store, area: Area, now: float, connectors: dict[str, ConnectorReport]
    ) -> None:
        self._store, self._settings = store, store.settings
        self.area, self.now, self.connectors = area, now, connectors
        self.portfolio = store.settings.portfolio_of(area)
        known = (c.session for c in connectors.values() if c.session)
        self.sessions = sorted((s for s in known if s.charger in area.chargers), key=lambda s: s.id)

    @cached_property
    def forecast(self) -> FleetForecast | None:  # type: ignore[override]
        return self._store.forecasts.fleet(self.area.id)

    @cached_property
    def habits(self) -> Habits | None:  # type: ignore[override]
        return self._store.forecasts.habits(self.area.id)

    @cached_property
    def published(self) -> Prices:  # type: ignore[override]
        return self._store.prices.recent(self.portfolio.id, self.now - USUAL_PRICE_DAYS * DAY)

    @cached_property
    def quoted(self) -> set[str]:  # type: ignore[override]
        return self._store.ledger.quoted(self.portfolio.id, [each.id for each in self.sessions])

    @cached_property
    def inputs(self) -> PlanningInputs:  # type: ignore[override]
        store, id, portfolio, now = self._store, self.area.id, self.portfolio, self.now
        hours = self._settings.planning.horizon_hours
        horizon = Slots.covering(now - HOUR, now + (hours + 1) * HOUR)
        peaks_kw = {}
        if any(tariff.peak_per_kw_month for tariff in portfolio.tariffs):
            peaks_kw = store.ledger.month_peak_kw(portfolio.id, local_day(now, portfolio.timezone))
        return PlanningInputs(
            horizon_prices(self.published, store.forecasts.prices(portfolio.id), horizon),
            store.market.share(id) if portfolio.market == "day-ahead" else None,
            limits=self.limits,
            base_load_kw=self._base_load_forecasts(),
            unsteered_kw=self.unsteered_kw,
            peak_so_far_kw=peaks_kw.get(id, 0.0),
            node_prices=store.grid_events.prices(id, now),
        )

    @cached_property
    def limits(self) -> list[TemporaryLimit]:
        return self._store.limits.get(self.area.id, self.now)

    @cached_property
    def in_force(self) -> PlanInForce | None:
        return self._store.plans.get(self.area.id)

    @cached_property
    def flex(self) -> AreaFlex | None:
        return self._store.flex.get(self.area.id)

    @cached_property
    def states(self) -> dict[str, StoredState]:
        """What the dispatcher has told each connector."""
        return self._store.connector_states.get(self.area.id)

    @cached_property
    def unsteered_kw(self) -> list[tuple[Charger, float]]:
        return unsteered_kw(self.connectors, self.states, self.now, self._settings.control)

    @cached_property
    def cars(self) -> dict[str, CarNow]:
        """By session."""
        settings, area, states, in_force = self._settings, self.area, self.states, self.in_force
        return {
            session.id: car_now(settings, area, session, report, states.get(id), in_force, self.now)
            for id, report in self.connectors.items()
            if (session := report.session) and session.charger in area.chargers
        }

    @cached_property
    def charging_kw(self) -> float:
        return sum(session.power_kw or 0.0 for session in self.sessions)

    @cached_property
    def chargers(self) -> dict[str, Found]:
        control = self._settings.control
        return charger_states(self.area, self.connectors, self.states, self.now, control)

    @cached_property
    def nodes(self) -> list[NodeView]:
        area = self.area
        meters = [meter for meter in self._settings.meters if meter.node in area.nodes]
        newest = self._store.meters.newest(area.id) if meters else {}
        readings = [(meter, newest.get(meter.id)) for meter in meters]
        return node_views(area, self.sessions, self.states, readings, self.limits, self.now)

    def _base_load_forecasts(self) -> dict[str, Series]:
        """Meters see load net of solar, which the planner takes off by itself."""
        area, forecasts = self.area, {}
        for node in (meter.node for meter in self._settings.meters if meter.node in area.nodes):
            if len(net := self._store.base_load.forecast(area.id, node)):
                gross_kw = net.value + solar_kw(area, net.start)[node]
                forecasts[node] = Series(net.start, net.end, gross_kw)
        return forecasts


class AreaReader:
    """Reads only the connectors that have changed since the last snapshot. Thread-safe."""

    def __init__(self, store: Store, area: Area) -> None:
        self.area, self._store = area, store
        self._live, self._lock = store.live_area(area.id, area.chargers), threading.Lock()

    def read(self, now: float) -> LiveSnapshot:
        with self._lock:
            self._live.refresh()
            return LiveSnapshot(self._store, self.area, now, dict(self._live.connectors))
