"""Gives each connected car the need to plan for: what was stated, else what was learned."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf

from wattherd.app.area.snapshot import AreaSnapshot
from wattherd.app.needs.battery import SOC_STEP, Mark, measured_battery_kwh
from wattherd.app.needs.learned import ShortfallCost, expect, learned_need
from wattherd.app.plan.area import ConnectedCar
from wattherd.domain.grid import Area
from wattherd.domain.needs import MET_WITHIN_KWH, LiveSession, Need
from wattherd.domain.node_needs import settings_at
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, MINUTE
from wattherd.forecasting.habits import DriverForecast


@dataclass(frozen=True)
class _Known:
    expected: DriverForecast | None
    need: Need
    basis: tuple[object, ...]
    first_soc: Mark


@dataclass
class NeedTracker:
    """Remembers what was expected of each session at plug-in, and the need that followed.

    A learned need already allows for the car's staying until its deadline. So it stands until it is
    met or due, or until the request, the state of charge or the published prices change.
    """

    settings: Settings
    sites: Mapping[str, str] = field(default_factory=dict)
    _known: dict[str, _Known] = field(default_factory=dict)

    def connected_cars(
        self, snapshot: AreaSnapshot, now: float, shortage: Series | None = None
    ) -> list[ConnectedCar]:
        """Those to steer. `shortage` is the last plan's, where there is a position."""
        area, habits = snapshot.area, snapshot.habits
        prices_ahead, prices_past = snapshot.inputs.prices, snapshot.published
        before, self._known = self._known, {}
        published = prices_past.end[-1:].tobytes(), prices_past.value[-96:].tobytes()
        shortfall_cost = None
        cars = []
        for session in snapshot.to_plan:
            charger, request = area.chargers[session.charger], session.request
            known = before.get(session.id)
            guessed = request.departure is None or request.stated_kwh is None
            soc_step = (session.soc or 0.0) // SOC_STEP if guessed else None
            max_kw = session.most_kw(charger)
            basis = request, session.full, max_kw, published, soc_step
            expected = known.expected if known else None
            if (
                known is None
                or known.basis != basis
                or (guessed and expected is None and habits)
                or (guessed and self._is_over(known.need, session, now))
            ):
                settings = settings_at(self.settings, area, charger.node)
                if guessed and expected is None:
                    site = self.sites.get(charger.id, charger.node)
                    expected = expect(session, habits, site, settings)
                if expected and shortfall_cost is None:
                    portfolio = settings.portfolio_of(area)
                    shortfall_cost = ShortfallCost.of(
                        prices_ahead, prices_past, now, settings, portfolio, shortage
                    )
                first_soc: Mark = session.soc or None, session.delivered_kwh
                if known and known.first_soc[0] is not None:
                    first_soc = known.first_soc
                told = _with_measured_battery(session, first_soc)
                need = learned_need(told, expected, now, max_kw, settings, shortfall_cost)
                known = _Known(expected, need, basis, first_soc)
            self._known[session.id] = known
            if session.id not in snapshot.unsteered:
                cars.append(ConnectedCar(session, known.need, session.id in snapshot.quoted))
        return cars

    def _is_over(self, need: Need, session: LiveSession, now: float) -> bool:
        due = need.deadline - self.settings.planning.margin_minutes * MINUTE
        return now >= due or session.delivered_kwh >= need.energy_kwh - MET_WITHIN_KWH


def _with_measured_battery(session: LiveSession, first_soc: Mark) -> LiveSession:
    """With no state of charge at arrival, the first one in the readings stands in."""
    request = session.request
    if request.arrival_soc is not None or request.battery_kwh is not None:
        return session
    measured = {"battery_kwh": measured_battery_kwh(session, first_soc)}
    return replace(session, request=request.model_copy(update=measured))


def may_wait_at(area: Area, car: ConnectedCar, now: float) -> float:
    """The soonest that a car has the part of its need that is given at once; else infinity."""
    session, need = car.session, car.need
    if not need.hurries(session.delivered_kwh) or need.at_once_kwh >= need.energy_kwh:
        return inf
    max_kw = session.most_kw(area.chargers[session.charger])
    return now + (need.at_once_kwh - session.delivered_kwh) / max_kw * HOUR
