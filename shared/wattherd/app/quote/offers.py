"""Makes offers to a connected car's driver, and takes them up."""

import math
from collections.abc import Sequence
from typing import get_args

from wattherd.app.area.cars import CarNow
from wattherd.app.area.fleet import LiveFleet
from wattherd.app.area.live import LiveSnapshot
from wattherd.app.plan.area import ConnectedCar
from wattherd.app.quote.quoter import NoOffer, Quoter
from wattherd.app.sessions import SessionEntry
from wattherd.domain.needs import Request
from wattherd.domain.offers import ChargingOffer, Kind
from wattherd.domain.products import PRODUCTS
from wattherd.domain.time import DAY, HOUR, Slots

KINDS: tuple[Kind, ...] = (*PRODUCTS, *get_args(get_args(Kind)[1]))
REFUSALS = {
    "done": "The car already has this much.",
    "stay": "The car cannot take this much by then.",
    "contract": "Your contract holds charging back in these hours.",
    "limit": "The grid has no capacity for this.",
    "busy": "This could not be worked out in time. Try again.",
}


class NotOnOfferError(Exception):
    """Its text is for the driver."""


def connected(
    fleet: LiveFleet, entry: SessionEntry, *, fresh: bool = False
) -> tuple[LiveSnapshot, CarNow]:
    area = fleet.fleet().areas.get(entry.area)
    snapshot = fleet.area_now(area, fresh=fresh) if area else None
    if snapshot is None or entry.id not in snapshot.cars:
        raise NotOnOfferError("The car is no longer plugged in.")
    return snapshot, snapshot.cars[entry.id]


def make_offers(
    fleet: LiveFleet,
    entry: SessionEntry,
    kinds: Sequence[Kind],
    energy_kwh: float,
    departure: float | None,
) -> list[ChargingOffer | NoOffer]:
    quoter = _quoter(fleet, *connected(fleet, entry))
    return [quoter.offer(kind, energy_kwh, departure or math.inf) for kind in kinds]


def take_up(fleet: LiveFleet, entry: SessionEntry, offer: ChargingOffer) -> None:
    """Checked again, since another driver may have been promised the same headroom meanwhile."""
    with fleet.store.choices.promising(entry.area) as is_our_turn:
        if not is_our_turn:
            raise NotOnOfferError(REFUSALS["busy"])
        snapshot, car = connected(fleet, entry, fresh=True)
        if not _quoter(fleet, snapshot, car).can_keep(offer):
            raise NotOnOfferError("That offer can no longer be kept. Please choose again.")
        # The price first: if the store fails between the two, nobody is left without theirs.
        fleet.store.ledger.put_quote(
            snapshot.portfolio.id, entry.id, offer.price_per_mwh, fleet.now()
        )
        request = Request(
            energy_kwh=offer.energy_kwh,
            departure=offer.ready_by,
            product=offer.kind if offer.kind in PRODUCTS else None,
            charge_now=offer.at_once,
        )
        fleet.request(entry, request)
        fleet.store.choices.drop_offers(entry.id, KINDS)


def ask_without_promise(
    fleet: LiveFleet, entry: SessionEntry, energy_kwh: float, departure: float
) -> None:
    """For when nothing is on offer: the car gets its fair share, at the standard price."""
    connected(fleet, entry)
    if fleet.quote_of(entry) is not None:
        raise NotOnOfferError("This session has a fixed price. Choose an offer to change it.")
    fleet.request(entry, Request(energy_kwh=energy_kwh, departure=departure, product=None))


def _quoter(fleet: LiveFleet, snapshot: LiveSnapshot, car: CarNow) -> Quoter:
    settings, now = fleet.settings, fleet.now()
    if settings.shadow:
        raise NotOnOfferError("Charging is not managed here yet.")
    if car.session.request.stopped:
        raise NotOnOfferError("The operator has stopped this session.")
    if not car.reachable:
        raise NotOnOfferError("The charger does not answer, so nothing can be promised.")
    if fleet.prices(snapshot.portfolio.id, Slots.covering(now - HOUR, now + DAY)) is None:
        raise NotOnOfferError("There are no prices to quote from yet.")
    cars = {
        id: ConnectedCar(each.session, each.need, id in snapshot.quoted)
        for id, each in snapshot.cars.items()
        if not (each.session.request.stopped or id in snapshot.unsteered)
    }
    own = cars.pop(car.session.id)
    return Quoter(settings, snapshot.area, now, own, [*cars.values()], snapshot.inputs)
