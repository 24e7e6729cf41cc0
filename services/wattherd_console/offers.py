"""Makes offers to a connected car's driver, and takes them up."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import get_args

from redis.exceptions import LockError

from wattherd.decisions.plan import ConnectedCar, Outlook
from wattherd.decisions.quote import Kind, NoOffer, Offer, Quoter
from wattherd.domain.needs import Request
from wattherd.domain.products import PRODUCTS
from wattherd.domain.time import HOUR, Slots
from wattherd.runtime.store.connection import area_key
from wattherd.runtime.store.grid_events import GridEventStore
from wattherd.runtime.store.session_index import Entry
from wattherd_console.desk import Desk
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


def connected(desk: Desk, entry: Entry, *, fresh: bool = False) -> tuple[AreaNow, CarNow]:
    area = desk.fleet().areas.get(entry.area)
    state = desk.area_now(area, fresh=fresh) if area else None
    if state is None or entry.id not in state.cars:
        raise NotOnOfferError("The car is no longer plugged in.")
    return state, state.cars[entry.id]


def make_offers(
    desk: Desk, entry: Entry, kinds: Sequence[Kind], energy_kwh: float, departure: float | None
) -> list[Offer | NoOffer]:
    quoter = _quoter(desk, *connected(desk, entry))
    return [quoter.offer(kind, energy_kwh, departure or math.inf) for kind in kinds]


def take_up(desk: Desk, entry: Entry, offer: Offer) -> None:
    """Checked again, since another driver may have been promised the same room meanwhile."""
    with _one_at_a_time(desk, entry.area):
        state, car = connected(desk, entry, fresh=True)
        if not _quoter(desk, state, car).can_keep(offer):
            raise NotOnOfferError("That offer can no longer be kept. Please choose again.")
        # The price first: if the store fails between the two, nobody is left without theirs.
        desk.ledger.put_quote(state.portfolio.id, entry.id, offer.price_per_mwh)
        request = Request(
            energy_kwh=offer.energy_kwh,
            departure=offer.ready_by,
            product=offer.kind if offer.kind in PRODUCTS else None,
            charge_now=offer.at_once,
        )
        desk.wish(entry, request)
        desk.choices.drop_offers(entry.id, KINDS)


def ask_without_promise(desk: Desk, entry: Entry, energy_kwh: float, departure: float) -> None:
    """For when nothing is on offer: the car gets its fair share, at the standard price."""
    connected(desk, entry)
    if desk.quote_of(entry) is not None:
        raise NotOnOfferError("This session has a fixed price. Choose an offer to change it.")
    desk.wish(entry, Request(energy_kwh=energy_kwh, departure=departure, product=None))


def _quoter(desk: Desk, state: AreaNow, car: CarNow) -> Quoter:
    settings, now = desk.settings, desk.now()
    if settings.shadow:
        raise NotOnOfferError("Charging is not managed here yet.")
    if car.session.request.stopped:
        raise NotOnOfferError("The operator has stopped this session.")
    if not car.reachable:
        raise NotOnOfferError("The charger does not answer, so nothing can be promised.")
    horizon = Slots.covering(now - HOUR, now + (settings.planning.horizon_hours + 1) * HOUR)
    if (prices := desk.prices(state.portfolio.id, horizon)) is None:
        raise NotOnOfferError("There are no prices to quote from yet.")
    quotes = desk.ledger.quotes(state.portfolio.id)

    def to_plan(each: CarNow) -> ConnectedCar:
        quoted = each.session.id in quotes
        return ConnectedCar(each.session, each.need, quoted, each.max_kw, each.phases)

    others = [
        to_plan(other)
        for other in state.cars.values()
        if other is not car and not other.session.request.stopped
    ]
    limits, base_kw = desk.limits.get(state.area.id, now), desk.base_forecasts(state.area)
    events = GridEventStore(desk.redis).prices(state.area.id, now)
    outlook = Outlook(prices, limits=limits, base_load_kw=base_kw, node_prices=events)
    quoted_per_mwh = quotes.get(car.session.id)
    return Quoter(settings, state.area, now, to_plan(car), others, outlook, quoted_per_mwh)


@contextmanager
def _one_at_a_time(desk: Desk, area: str) -> Iterator[None]:
    lock = desk.redis.lock(area_key(area, "promising"), _LOCK_S, sleep=0.02, blocking_timeout=10)
    if not lock.acquire():
        raise NotOnOfferError(REFUSALS["busy"])
    try:
        yield
    finally:
        with suppress(LockError):
            lock.release()
