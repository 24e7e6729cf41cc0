"""Gives each connected car the need to plan for: what was stated, else what was learned."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from wattherd.decisions.needs import Stakes, expect, learned_need
from wattherd.decisions.plan import ConnectedCar
from wattherd.domain.grid import Area
from wattherd.domain.needs import LiveSession
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.forecasting.habits import DriverForecast, Habits


@dataclass
class Drivers:
    """Remembers what was expected of each session at plug-in, which is the costly part."""

    settings: Settings
    _expected: dict[str, DriverForecast | None] = field(default_factory=dict)

    def connected_cars(
        self,
        area: Area,
        sessions: Sequence[LiveSession],
        habits: Habits | None,
        prices_ahead: Series,
        prices_past: Series,
        now: float,
    ) -> list[ConnectedCar]:
        known, self._expected = self._expected, {}
        stakes = None
        cars = []
        for session in sessions:
            charger, request = area.chargers[session.charger], session.request
            if request.departure is None or request.stated_kwh is None:
                self._expected[session.id] = known.get(session.id) or expect(
                    session, habits, charger.node, self.settings
                )
            expected = self._expected.get(session.id)
            if expected and stakes is None:
                stakes = Stakes.of(prices_ahead, prices_past, now, self.settings)
            max_kw = min(charger.max_kw, request.max_kw or charger.max_kw)
            need = learned_need(session, expected, now, max_kw, self.settings, stakes)
            cars.append(ConnectedCar(session, need))
        return cars
