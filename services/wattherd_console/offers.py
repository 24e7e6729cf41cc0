"""Makes offers to a connected car's driver, and takes them up."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import get_args

from redis.exceptions import LockError

from wattherd.app.plan.area import ConnectedCar, PlanningInputs
from wattherd.app.quote import NoOffer, Quoter
from wattherd.app.sessions import SessionEntry
from wattherd.domain.needs import Request
from wattherd.domain.offers import ChargingOffer, Kind
from wattherd.domain.products import PRODUCTS
from wattherd.domain.time import HOUR, Slots
from wattherd.storage.redis.keys import area_key
from wattherd_console.context import ConsoleContext
from wattherd_console.live import AreaNow, CarNow

KINDS: tuple[Kind, ...] = (*PRODUCTS, *get_args(get_args(Kind)[1]))
REFUSALS = {
    "done": "The car already has this much.",
    "stay": "The car cannot take this much by then.",
    "contract": "Your contract holds charging back in these hours.",
    "limit": "The grid has no room for this.",
    "busy": "This could not be worked out in time. Try again.",
}
_LOCK_S = 30


class NotOnOfferError(Exception):
    """Its text is for the driver."""


def connected(
    context: ConsoleContext, entry: SessionEntry, *, fresh: bool = False
) -> tuple[AreaNow, CarNow]:
    area = context.fleet().areas.get(entry.area)
    state = context.area_now(area, fresh=fresh) if area else None
    if state is None or entry.id not in state.cars:
        raise NotOnOfferError("The car is no longer plugged in.")
    return state, state.cars[entry.id]


def make_offers(
    context: ConsoleContext,
    entry: SessionEntry,
    kinds: Sequence[Kind],
    energy_kwh: float,
    departure: float | None,
) -> list[ChargingOffer | NoOffer]:
    quoter = _quoter(context, *connected(context, entry))
    return [quoter.offer(kind, energy_kwh, departure or math.inf) for kind in kinds]


def take_up(context: ConsoleContext, entry: SessionEntry, offer: ChargingOffer) -> None:
    """Checked again, since another driver may have been promised the same room meanwhile."""
    with _one_at_a_time(context, entry.area):
        state, car = connected(context, entry, fresh=True)
        if not _quoter(context, state, car).can_keep(offer):
            raise NotOnOfferError("That offer can no longer be kept. Please choose again.")
        # The price first: if the store fails between the two, nobody is left without theirs.
        context.ledger.put_quote(state.portfolio.id, entry.id, offer.price_per_mwh)
        request = Request(
            energy_kwh=offer.energy_kwh,
            departure=offer.ready_by,
            product=offer.kind if offer.kind in PRODUCTS else None,
            charge_now=offer.at_once,
        )
        context.request(entry, request)
        context.choices.drop_offers(entry.id, KINDS)


def ask_without_promise(
    context: ConsoleContext, entry: SessionEntry, energy_kwh: float, departure: float
) -> None:
    """For when nothing is on offer: the car gets its fair share, at the standard price."""
    connected(context, entry)
    if context.quote_of(entry) is not None:
        raise NotOnOfferError("This session has a fixed price. Choose an offer to change it.")
    context.request(entry, Request(energy_kwh=energy_kwh, departure=departure, product=None))


def _quoter(context: ConsoleContext, state: AreaNow, car: CarNow) -> Quoter:
    settings, now = context.settings, context.now()
    if settings.shadow:
        raise NotOnOfferError("Charging is not managed here yet.")
    if car.session.request.stopped:
        raise NotOnOfferError("The operator has stopped this session.")
    if not car.reachable:
        raise NotOnOfferError("The charger does not answer, so nothing can be promised.")
    horizon = Slots.covering(now - HOUR, now + (settings.planning.horizon_hours + 1) * HOUR)
    if (prices := context.prices(state.portfolio.id, horizon)) is None:
        raise NotOnOfferError("There are no prices to quote from yet.")
    quotes = context.ledger.quotes(state.portfolio.id)

    def to_plan(each: CarNow) -> ConnectedCar:
        quoted = each.session.id in quotes
        return ConnectedCar(each.session, each.need, quoted, each.max_kw, each.phases)

    others = [
        to_plan(other)
        for other in state.cars.values()
        if other is not car and not other.session.request.stopped
    ]
    limits, base_kw = context.limits.get(state.area.id, now), context.base_forecasts(state.area)
    events = context.store.grid_events.prices(state.area.id, now)
    inputs = PlanningInputs(prices, limits=limits, base_load_kw=base_kw, node_prices=events)
    quoted_per_mwh = quotes.get(car.session.id)
    return Quoter(settings, state.area, now, to_plan(car), others, inputs, quoted_per_mwh)


@contextmanager
def _one_at_a_time(context: ConsoleContext, area: str) -> Iterator[None]:
    lock = context.store.redis.lock(
        area_key(area, "promising"), _LOCK_S, sleep=0.02, blocking_timeout=10
    )
    if not lock.acquire():
        raise NotOnOfferError(REFUSALS["busy"])
    try:
        yield
    finally:
        with suppress(LockError):
            lock.release()
