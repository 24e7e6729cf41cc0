"""The state of a portfolio, or of one area, in a few figures."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Literal

from fastapi import APIRouter
from pydantic import Field

from wattherd.app.area.chargers import State
from wattherd.app.area.live import LiveSnapshot
from wattherd.app.bid.positions import doubts
from wattherd.app.needs.risk import Status
from wattherd.app.problems import SystemProblem, problems
from wattherd.app.tallies import Saved
from wattherd.domain.flex import OFFER_MINUTES, AreaFlex
from wattherd.domain.model import Figure, Instant, View
from wattherd.domain.positions import kw_per_unit
from wattherd.domain.settings.market import Portfolio
from wattherd.domain.time import HOUR, Slots
from wattherd_console.api.common import Caller, Page, Paging, TheAreas, TheContext, ThePortfolio
from wattherd_console.api.grid import LimitView, limit_view
from wattherd_console.context import ConsoleContext

router = APIRouter(tags=["overview"])


class BidSummary(View):
    day: date
    bid_at: Instant
    gate_closure: Instant
    state: Literal["due", "sent", "cleared", "missed"]
    least_kwh: Figure | None = None
    most_kwh: Figure | None = None
    """What it buys at the highest price, and at the lowest."""
    cleared_kwh: Figure | None = None
    profile_kw: list[Figure] = Field(default_factory=list)
    """Through the day: what has cleared, else the most that it buys."""
    fallback: str | None = None
    doubts: list[str] = Field(default_factory=list)
    """What is odd about the cleared volumes. They stand until others are reported."""
    next_gate_closure: Instant


class FlexOffer(View):
    minutes: int
    shed_kw: Figure
    add_kw: Figure


class FlexSummary(View):
    charge_kwh: Figure
    discharge_kwh: Figure
    value_kwh: Figure | None
    offers: list[FlexOffer]


class Overview(View):
    now: Instant
    timezone: str
    currency: str
    portfolio: str
    caller: str
    role: str
    charging_kw: Figure
    """Of the cars whose chargers are heard."""
    load_kw: Figure
    kept_kw: Figure
    """Kept free for connectors that cannot be steered."""
    headroom_kw: Figure | None
    """Under the areas' own limits. Null if any has none."""
    limits: list[LimitView]
    """The temporary ones in force."""
    price_per_mwh: Figure | None
    cars: int
    cars_charging: int
    cars_at_risk: int
    cars_unheard: int
    """Their chargers are offline, so their power is not known."""
    needs: dict[Status, int]
    """How many cars have each status."""
    chargers: dict[State, int]
    bid: BidSummary | None
    """Null for a portfolio that does not bid."""
    flexibility: FlexSummary | None
    savings: Saved | None
    problems: list[SystemProblem]


class AreaView(View):
    id: str
    portfolio: str
    chargers: int


@router.get("/overview")
def get_overview(
    context: TheContext, grant: Caller, portfolio: ThePortfolio, areas: TheAreas
) -> Overview:
    now, ids = context.now(), {state.area.id for state in areas}
    cars = [car for state in areas for car in state.cars.values()]
    roots = [state.nodes[0] for state in areas]
    headrooms = [root.headroom_kw for root in roots if root.headroom_kw is not None]
    chargers = {id: found[0] for id, found in context.charger_states(ids).items()}
    prices = context.prices(portfolio.id, Slots.covering(now, now + 1))
    saved = context.savings.by_portfolio.get(portfolio.id)
    return Overview(
        now=now,
        timezone=context.settings.timezone,
        currency=portfolio.currency,
        portfolio=portfolio.id,
        caller=grant.name,
        role=grant.role,
        charging_kw=sum(root.charging_kw for root in roots),
        load_kw=sum(root.charging_kw + root.base_kw for root in roots),
        kept_kw=sum(root.kept_kw for root in roots),
        headroom_kw=sum(headrooms) if roots and len(headrooms) == len(roots) else None,
        limits=[limit_view(context, s, x) for s in areas for x in s.limits if x.start <= now],
        price_per_mwh=prices.value[0] if prices else None,
        cars=len(cars),
        cars_charging=sum((car.session.power_kw or 0.0) > 0 for car in cars),
        cars_at_risk=sum(car.risk is not None for car in cars),
        cars_unheard=sum(len(state.unheard) for state in areas),
        needs=Counter(car.status for car in cars),
        chargers=Counter(chargers.values()),
        bid=_bid(context, portfolio, now) if portfolio.market == "day-ahead" else None,
        flexibility=_summed(_flexibility(context, areas), now),
        savings=saved if saved and saved.sessions else None,
        problems=problems(
            context,
            portfolio,
            areas,
            chargers,
            broker_is_down=context.registry.get_sample_value(
                "wattherd_healthy", {"check": "broker"}
            )
            == 0,
            webhook_is_failing=context.missed_needs.failing,
        ),
    )


@router.get("/areas")
def list_areas(context: TheContext, paging: Paging) -> Page[AreaView]:
    areas = [
        AreaView(
            id=id, portfolio=context.settings.portfolio_of(area).id, chargers=len(area.chargers)
        )
        for id, area in sorted(context.fleet().areas.items())
    ]
    return paging.of(areas, list)


@router.get("/flexibility")
def list_flexibility(context: TheContext, paging: Paging, areas: TheAreas) -> Page[AreaFlex]:
    """What each area's cars can shed or add, and their equivalent battery."""
    return paging.of(_flexibility(context, areas), list)


def _flexibility(context: ConsoleContext, areas: Sequence[LiveSnapshot]) -> list[AreaFlex]:
    return [flex for state in areas if (flex := state.flex)]


def _summed(areas: Sequence[AreaFlex], now: float) -> FlexSummary | None:
    if not (areas := [flex for flex in areas if now - flex.made_at < HOUR]):
        return None
    offers = [offer for flex in areas for offer in flex.offers if offer.end > now]
    values = [flex.battery.value_kwh for flex in areas if flex.battery.value_kwh is not None]
    return FlexSummary(
        charge_kwh=sum(flex.battery.charge_kwh for flex in areas),
        discharge_kwh=sum(flex.battery.discharge_kwh for flex in areas),
        value_kwh=sum(values) if values else None,
        offers=[
            FlexOffer(
                minutes=minutes,
                shed_kw=sum(offer.shed_kw for offer in offers if offer.minutes == minutes),
                add_kw=sum(offer.add_kw for offer in offers if offer.minutes == minutes),
            )
            for minutes in OFFER_MINUTES
        ],
    )


def _bid(context: ConsoleContext, portfolio: Portfolio, now: float) -> BidSummary:
    day = portfolio.delivery_day(now) + timedelta(days=1)
    gate, slots = portfolio.gate_closure(day), portfolio.delivery_slots(day)
    summary = BidSummary(
        day=day,
        bid_at=portfolio.bid_time(day),
        gate_closure=gate,
        state="due" if now < gate else "missed",
        next_gate_closure=gate if now < gate else portfolio.gate_closure(day + timedelta(days=1)),
    )
    if bid := context.store.market.bid(portfolio.id, day):
        hours = (bid.curves[0].end - bid.curves[0].start) / HOUR if bid.curves else 1.0
        unit_kw = kw_per_unit(bid.unit, hours * HOUR)
        summary.profile_kw = [unit_kw * curve.points[0].volume for curve in bid.curves]
        summary.most_kwh = hours * sum(summary.profile_kw)
        summary.least_kwh = hours * unit_kw * sum(curve.points[-1].volume for curve in bid.curves)
        summary.fallback = bid.fallback
        summary.state = "missed" if bid.fallback == "missed-gate" else "sent"
    if len(position := context.store.market.position(portfolio, slots.start, slots.end)):
        summary.cleared_kwh = float(position.value @ (position.end - position.start)) / HOUR
        summary.profile_kw = position.value.tolist()
        # A late nomination has a position, though no auction cleared it.
        reported = context.store.market.day_position(portfolio.id, day, ("reported",))
        if summary.fallback != "missed-gate" or len(reported):
            summary.state = "cleared"
        summary.doubts = doubts(context.store, portfolio, day)
    return summary
