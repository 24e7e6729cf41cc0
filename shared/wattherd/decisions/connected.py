"""Gives each connected car the need to plan for: what was stated, else what was learned."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from wattherd.decisions.needs import Stakes, expect, learned_need
from wattherd.decisions.plan import ConnectedCar
from wattherd.domain.grid import Area
from wattherd.domain.needs import LiveSession, Need
from wattherd.domain.series import Series
from wattherd.domain.settings import Settings
from wattherd.domain.time import MINUTE
from wattherd.forecasting.habits import DriverForecast, Habits

_MET_WITHIN_KWH = 0.01


@dataclass(frozen=True)
class _Known:
    expected: DriverForecast | None
    need: Need
    basis: tuple[object, ...]


@dataclass
class Drivers:
    """Remembers what was expected of each session at plug-in, and the need that followed.

    A learned need already allows for the car's staying until its deadline. So it stands until it is
    met or due, or until the request or the published prices change.
    """

    settings: Settings
    _known: dict[str, _Known] = field(default_factory=dict)

    def connected_cars(
        self,
        area: Area,
        sessions: Sequence[LiveSession],
        habits: Habits | None,
        prices_ahead: Series,
        prices_past: Series,
        now: float,
    ) -> list[ConnectedCar]:
        before, self._known = self._known, {}
        published = prices_past.end[-1:].tobytes(), prices_past.value[-96:].tobytes()
        stakes = None
        cars = []
        for session in sessions:
            charger, request = area.chargers[session.charger], session.request
            known, basis = (
                before.get(session.id),
                (request, session.full, charger.max_kw, published),
            )
            guessed = request.departure is None or request.stated_kwh is None
            expected = known.expected if known else None
            if guessed and expected is None:
                expected = expect(session, habits, charger.node, self.settings)
            if not (known and known.expected is expected and known.basis == basis) or (
                guessed and self._is_over(known.need, session, now)
            ):
                if expected and stakes is None:
                    portfolio = self.settings.portfolio_of(area)
                    stakes = Stakes.of(prices_ahead, prices_past, now, self.settings, portfolio)
                max_kw = min(charger.max_kw, request.max_kw or charger.max_kw)
                need = learned_need(session, expected, now, max_kw, self.settings, stakes)
                known = _Known(expected, need, basis)
            self._known[session.id] = known
            cars.append(ConnectedCar(session, known.need))
        return cars

    def _is_over(self, need: Need, session: LiveSession, now: float) -> bool:
        due = need.deadline - self.settings.planning.margin_minutes * MINUTE
        return now >= due or session.delivered_kwh >= need.energy_kwh - _MET_WITHIN_KWH
