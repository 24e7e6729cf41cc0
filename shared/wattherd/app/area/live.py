"""The snapshot of an area, from the store."""

import threading
from dataclasses import replace
from functools import cached_property

from wattherd.app.area.cars import CarNow, car_now
from wattherd.app.area.chargers import Found, charger_states, is_offline, last_status
from wattherd.app.area.headroom import NodeView, node_views
from wattherd.app.area.snapshot import AreaSnapshot, Kept, PlanningInputs
from wattherd.app.area.unsteered import is_unsteered, kept_headroom
from wattherd.app.forecast import horizon_prices
from wattherd.app.needs.learned import USUAL_PRICE_DAYS
from wattherd.app.ports import Store
from wattherd.app.sessions import ConnectorReport
from wattherd.control.plan_in_force import PlanInForce
from wattherd.control.stored_state import StoredState
from wattherd.domain.base_load import solar_kw
from wattherd.domain.flex import AreaFlex
from wattherd.domain.forecasts import FleetForecast
from wattherd.domain.grid import Area, TemporaryLimit
from wattherd.domain.needs import LiveSession
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import DAY, HOUR, Slots, local_day
from wattherd.forecasting.habits import Habits


class LiveSnapshot(AreaSnapshot):
    """Each part is read when it is first asked for, so a reader pays only for what it uses."""

    connected = Sessions.join([])
    is_steered = True
    """False while no dispatcher runs. To be set before `cars` is read."""

    def __init__(
        self, store: Store, area: Area, now: float, connectors: dict[str, ConnectorReport]
    ) -> None:
        self._store, self._settings = store, store.settings
        self.area, self.now, self.connectors = area, now, connectors
        self.portfolio = store.settings.portfolio_of(area)
        self.unheard: set[str] = set()
        """The sessions whose chargers are offline. Their power is not known."""
        self._sessions: dict[str, LiveSession] = {}
        for id, report in connectors.items():
            if (session := report.session) and session.charger in area.chargers:
                if is_offline(report, self.states.get(id), now, store.settings):
                    self.unheard.add(session.id)
                    session = replace(session, power_kw=None, current_a=None)
                self._sessions[id] = session
        self.sessions = sorted(self._sessions.values(), key=lambda session: session.id)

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
        """What the dispatcher has told each connector, with answers that it has yet to store."""
        states = self._store.connector_states.get(self.area.id)
        for id, stored in states.items():
            ack = self.connectors[id].heard.ack if id in self.connectors else None
            if ack and not stored.sent[-1].acknowledged:
                state = stored.state().acknowledge(
                    ack.epoch, ack.seq, self.now, keeps_fallback=ack.keeps_fallback, waits=ack.waits
                )
                states[id] = replace(stored, sent=state.sent)
        return states

    @cached_property
    def unsteered_kw(self) -> list[Kept]:
        return list(kept_headroom(self.connectors, self.states, self.now, self._settings.control))

    @cached_property
    def unsteered(self) -> set[str]:  # type: ignore[override]
        return {
            session.id
            for id, session in self._sessions.items()
            if id in self.states and is_unsteered(self.states[id], self.now, self._settings.control)
        }

    @cached_property
    def cars(self) -> dict[str, CarNow]:
        """By session."""
        cars, lost = {}, self.unheard | self.unsteered
        for id, session in self._sessions.items():
            reachable = session.id not in lost and last_status(self.connectors[id]) != "faulted"
            known = session, self.states.get(id), self.in_force, self.now
            cars[session.id] = car_now(
                self._settings, self.area, *known, reachable=reachable, steered=self.is_steered
            )
        return cars

    @cached_property
    def charging_kw(self) -> float | None:
        """Of the cars that are heard. None if there are cars, and none is."""
        if self.unheard and len(self.unheard) == len(self.sessions):
            return None
        return sum(session.power_kw or 0.0 for session in self.sessions)

    @cached_property
    def chargers(self) -> dict[str, Found]:
        return charger_states(self.area, self.connectors, self.states, self.now, self._settings)

    @cached_property
    def nodes(self) -> list[NodeView]:
        area = self.area
        meters = [meter for meter in self._settings.meters if meter.node in area.nodes]
        newest = self._store.meters.newest(area.id) if meters else {}
        readings = [(meter, newest.get(meter.id)) for meter in meters]
        return node_views(
            area, self.sessions, self.states, readings, self.limits, self.unsteered_kw, self.now
        )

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
