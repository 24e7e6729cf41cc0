"""Reads what one area's plan is made from, and calls the decision."""

from collections.abc import Collection
from math import inf

from wattherd.app.flex.area import SolvedArea, renewal_s
from wattherd.app.forecast import horizon_prices
from wattherd.app.needs.connected import Drivers, may_wait_at
from wattherd.app.needs.learned import USUAL_PRICE_DAYS
from wattherd.app.plan.area import ConnectedCar, PlanningInputs, plan_area
from wattherd.control.plan_in_force import PlanBasis, PlanInForce
from wattherd.domain.grid import Area
from wattherd.domain.needs import LiveSession, Seen
from wattherd.domain.plans import AreaPlan
from wattherd.domain.series import Prices
from wattherd.domain.time import DAY, HOUR, MINUTE, Slots, local_day
from wattherd.runtime.service import Context
from wattherd.storage.redis.seen_cars import seen_cars

LOOK_S = 30.0
"""How often the store is read for plug-ins whose announcement was lost."""


class Sources:
    """The stores that all areas share, with their caches."""

    def __init__(self, context: Context) -> None:
        store = context.store
        self.forecasts, self.market = store.forecasts, store.market
        self.ledger, self.limits = store.ledger, store.limits
        self.base_load, self.events = store.base_load, store.grid_events
        self._prices = store.prices
        self._published: dict[str, tuple[int, Prices]] = {}

    def published(self, portfolio: str, now: float) -> Prices:
        version = self._prices.version(portfolio)
        if portfolio not in self._published or self._published[portfolio][0] != version:
            prices = self._prices.get(portfolio, now - USUAL_PRICE_DAYS * DAY)
            self._published[portfolio] = version, prices
        return self._published[portfolio][1]


class AreaPlanner:
    def __init__(self, context: Context, sources: Sources, area: Area) -> None:
        self.area, self.portfolio = area, context.settings.portfolio_of(area)
        self._store, self._settings, self._sources = context.store, context.settings, sources
        self._live = context.store.live_area(area.id, area.chargers)
        self._drivers = Drivers(context.settings)
        self.tried_at = self._looked_at = self._due_at = -inf
        self._planned_for: set[object] = set()
        self._previous: AreaPlan | None = None
        self._taught: dict[str, Seen] = {}
        self.planned: SolvedArea | None = None

    def notice(self, news: Collection[str], now: float) -> None:
        """Bring the next plan forward for anything but more meter readings."""
        if "sessions" in news or now - self._looked_at >= LOOK_S:
            self._looked_at = now
            if self._live.refresh() and _wants(self._sessions()) != self._planned_for:
                self._due_at = now
        if any(kind != "sessions" for kind in news):
            self._due_at = now

    def is_due(self, now: float) -> bool:
        return now >= self._due_at

    def plan(self, now: float) -> PlanInForce | None:
        """None if there was no car to plan for, before or now."""
        settings, sources, area = self._settings, self._sources, self.area
        self._live.refresh()
        sessions = self._sessions()
        self._teach(sessions)
        first, planning = self.tried_at == -inf, settings.planning
        self.tried_at, self._planned_for = now, _wants(sessions)
        every_s = renewal_s(planning) if planning.flexibility else planning.step_minutes * MINUTE
        self._due_at = (now // every_s + 1) * every_s
        if first and (stored := self._store.plans.get(area.id)):
            self._previous = stored.plan
        if not sessions and not (self._previous and self._previous.sessions):
            return None

        horizon = Slots.covering(now - HOUR, now + (planning.horizon_hours + 1) * HOUR)
        published = sources.published(self.portfolio.id, now)
        prices = horizon_prices(published, sources.forecasts.prices(self.portfolio.id), horizon)
        habits = sources.forecasts.habits(area.id)
        share_kw = sources.market.share(area.id) if self.portfolio.market == "day-ahead" else None
        last = self._previous
        shortage = last.shortage(share_kw) if last and share_kw else None
        cars = self._drivers.connected_cars(
            area, sessions, habits, prices, published, now, shortage
        )
        fleet = sources.forecasts.fleet(area.id)
        inputs = PlanningInputs(
            prices,
            share_kw,
            limits=sources.limits.get(area.id, now),
            base_load_kw=sources.base_load.forecasts_before_solar(area, settings.meters),
            peak_so_far_kw=self._peak_so_far_kw(now),
            node_prices=sources.events.prices(area.id, now),
        )
        seen = self._as_seen(cars)
        plan = plan_area(
            settings,
            area,
            now,
            seen,
            inputs,
            expected=fleet.expected_after(now) if fleet else None,
            previous=self._previous,
        )
        self._previous, self.planned = plan, SolvedArea(plan, seen, inputs)
        # A learned need is one stage of several, so its deadline asks for the next.
        stages = [
            c.need.deadline for c in cars if c.need.source == "habit" and c.need.deadline > now
        ]
        stages += [may_wait_at(area, car, now) for car in cars]
        self._due_at = min(self._due_at, max(min(stages, default=inf), now + MINUTE))
        return PlanInForce(
            plan, {car.session.id: PlanBasis.of(car.session, car.need) for car in cars}
        )

    def _sessions(self) -> list[LiveSession]:
        return [
            session
            for session in self._live.sessions
            if session.charger in self.area.chargers and not session.request.stopped
        ]

    def _teach(self, sessions: list[LiveSession]) -> None:
        """Tell the history what drivers have stated, and which cars are full."""
        seen = {session.id: Seen.of(session) for session in sessions}
        news = {id: each for id, each in seen.items() if self._taught.get(id) != each}
        self._store.history.put_seen(self.area.id, news)
        self._taught = seen

    def _as_seen(self, cars: list[ConnectedCar]) -> list[ConnectedCar]:
        """With the power and the phases that the dispatcher has seen each car use."""
        sessions = [car.session for car in cars]
        seen = seen_cars(self._store.redis, self.area.id, sessions)
        quoted = self._sources.ledger.quoted(self.portfolio.id, [each.id for each in sessions])
        found = []
        for car in cars:
            id = car.session.id
            kw, phases = (seen[id].car_kw, seen[id].car_phases) if id in seen else (None, None)
            found.append(ConnectedCar(car.session, car.need, id in quoted, kw, phases))
        return found

    def _peak_so_far_kw(self, now: float) -> float:
        portfolio = self.portfolio
        if not any(tariff.peak_per_kw_month for tariff in portfolio.tariffs):
            return 0.0
        today = local_day(now, portfolio.timezone)
        return self._sources.ledger.month_peak_kw(portfolio.id, today).get(self.area.id, 0.0)


def _wants(sessions: list[LiveSession]) -> set[object]:
    return {(session.id, session.request.checksum, session.full) for session in sessions}
