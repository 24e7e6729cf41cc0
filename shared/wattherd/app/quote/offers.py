"""Makes offers to a connected car's driver, and takes them up."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from wattherd.app.area.cars import CarNow
from wattherd.app.area.fleet import LiveFleet
from wattherd.app.area.live import LiveSnapshot
from wattherd.app.needs.battery import room_kwh
from wattherd.app.plan.area import ConnectedCar
from wattherd.app.quote.quoter import NoOffer, Quoter
from wattherd.app.receipts import amounts_with
from wattherd.app.sessions import SessionEntry
from wattherd.control.observations import holds_back
from wattherd.domain.needs import LiveSession, Request
from wattherd.domain.offers import ChargingOffer, Kind
from wattherd.domain.products import PRODUCTS
from wattherd.domain.time import DAY, HOUR, Slots

KINDS: tuple[Kind, ...] = (*PRODUCTS, *get_args(get_args(Kind)[1]))
REFUSALS = {
    "done": "The car already has this much.",
    "full": "The battery is full.",
    "stay": "The car cannot take this much by then.",
    "contract": "Your contract holds charging back in these hours.",
    "limit": "The grid has no capacity for this.",
    "busy": "This could not be worked out in time. Try again.",
}
_SAME_KWH = 0.05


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


def as_seen(car: CarNow) -> LiveSession:
    """The dispatcher waits for a low power to settle. A promise must count on it at once."""
    session, power_kw = car.session, car.session.power_kw or 0.0
    if session.seen_kw is None and car.setpoint and holds_back(power_kw, car.setpoint.kw):
        return replace(session, seen_kw=round(power_kw, 1))
    return session


def most_kwh(fleet: LiveFleet, car: CarNow) -> float | None:
    """What the battery has room for in the whole session, if anything is known of that."""
    efficiency = fleet.settings.planning.v2g.charge_efficiency
    return room_kwh(car.session, car.charger.max_kw, efficiency)


def within_battery(fleet: LiveFleet, car: CarNow, energy_kwh: float) -> float:
    room = most_kwh(fleet, car)
    return energy_kwh if room is None else min(energy_kwh, room)


def make_offers(
    fleet: LiveFleet,
    entry: SessionEntry,
    kinds: Sequence[Kind],
    energy_kwh: float,
    departure: float | None,
) -> list[ChargingOffer | NoOffer]:
    """For no more than the battery holds, each with its amount and its saving."""
    snapshot, car = connected(fleet, entry)
    quoter, fits_kwh = _quoter(fleet, snapshot, car), within_battery(fleet, car, energy_kwh)
    if fits_kwh < energy_kwh and fits_kwh - car.session.delivered_kwh < 0.2:
        return [NoOffer(kind, "full") for kind in kinds]
    made = {
        kind: quoter.offer(kind, fits_kwh, departure or math.inf)
        for kind in dict.fromkeys((*kinds, "now"))
    }
    kept = [offer for offer in made.values() if isinstance(offer, ChargingOffer)]
    amounts = amounts_with(fleet.store, fleet.portfolio_of(entry), entry, kept, fleet.now())
    now_costs = {o.energy_kwh: a for o, a in zip(kept, amounts, strict=True) if o.kind == "now"}
    for offer, amount in zip(kept, amounts, strict=True):
        now_cost = now_costs.get(offer.energy_kwh)
        saving = None if now_cost is None else now_cost - amount
        made[offer.kind] = replace(offer, amount=amount, saving=saving)
    return [made[kind] for kind in kinds]


def as_it_stands(
    fleet: LiveFleet, entry: SessionEntry, car: CarNow, chosen: ChargingOffer
) -> ChargingOffer:
    """The price holds when the need changes. The total follows it, and the saving is not known."""
    if abs(car.need.energy_kwh - chosen.energy_kwh) < _SAME_KWH:
        return chosen
    changed = replace(chosen, energy_kwh=max(car.need.energy_kwh, car.session.delivered_kwh))
    [amount] = amounts_with(fleet.store, fleet.portfolio_of(entry), entry, [changed], fleet.now())
    return replace(changed, amount=amount, saving=None)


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
        fleet.store.choices.put_chosen(entry.id, offer)
        fleet.store.choices.drop_offers(entry.id, KINDS)


def ask_without_promise(
    fleet: LiveFleet, entry: SessionEntry, energy_kwh: float, departure: float
) -> None:
    """For when nothing is on offer: the car gets its fair share, at the standard price."""
    energy_kwh = within_battery(fleet, connected(fleet, entry)[1], energy_kwh)
    if fleet.quote_of(entry) is not None:
        raise NotOnOfferError("This session has a fixed price. Choose an offer to change it.")
    fleet.request(entry, Request(energy_kwh=energy_kwh, departure=departure, product=None))


def _quoter(fleet: LiveFleet, snapshot: LiveSnapshot, car: CarNow) -> Quoter:
    settings, now = fleet.settings, fleet.now()
    if settings.shadow:
        raise NotOnOfferError("Charging is not managed here yet.")
    if car.session.request.stopped:
        raise NotOnOfferError("The operator has stopped this session.")
    if not car.steered:
        raise NotOnOfferError("Charging is not being steered just now, so nothing can be promised.")
    if not car.reachable:
        raise NotOnOfferError("The charger does not answer, so nothing can be promised.")
    if car.session.full or car.status == "not-drawing":
        raise NotOnOfferError("The car is taking no power, so nothing can be promised.")
    if fleet.prices(snapshot.portfolio.id, Slots.covering(now - HOUR, now + DAY)) is None:
        raise NotOnOfferError("There are no prices to quote from yet.")
    cars = {
        id: ConnectedCar(each.session, each.need, id in snapshot.quoted)
        for id, each in snapshot.cars.items()
        if not (each.session.request.stopped or id in snapshot.unsteered)
    }
    own = replace(cars.pop(car.session.id), session=as_seen(car))
    return Quoter(settings, snapshot.area, now, own, [*cars.values()], snapshot.inputs)
