"""All that a driver's token opens: their own sessions, offers, receipts and preferences."""

import hmac
from decimal import Decimal
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from pydantic import AwareDatetime, Field

from wattherd.decisions.quote import Kind, NoOffer, Offer
from wattherd.domain.errors import InputError
from wattherd.domain.model import Fraction, Instant, Strict
from wattherd.domain.needs import Request
from wattherd.domain.time import DAY
from wattherd.runtime.store.choices import AskedKwh, Preferences, Terms
from wattherd.runtime.store.session_index import Entry
from wattherd.runtime.store.tokens import Grant
from wattherd_console import offers
from wattherd_console.api.common import (
    Caller,
    Figure,
    Page,
    Paging,
    TheDesk,
    View,
    conflict,
    not_found,
)
from wattherd_console.desk import Desk
from wattherd_console.receipts import Receipt, amount_at, receipt_of
from wattherd_console.session_views import SessionView, Step, view_of

router = APIRouter(prefix="/me", tags=["driver"])

_LONGEST_STAY_S = 30 * DAY


class Me(View):
    name: str
    kind: Literal["driver", "connector"]
    now: Instant
    timezone: str
    preferences: Preferences | None
    """A connector's link remembers nothing: its next user is somebody else."""


class MySession(SessionView):
    plan: list[Step]
    receipt: Receipt
    """So far, while the session is open."""
    key: str
    """Lets a connector's link read this session after it has ended."""
    can_discharge: bool


class OfferView(View):
    kind: Kind
    id: str | None = None
    """Null if this cannot be promised."""
    why_not: str | None = None
    energy_kwh: Figure | None = None
    ready_by: Instant | None = None
    price_per_mwh: Figure | None = None
    amount: Decimal | None = None
    """For the whole session, if the car takes all the energy."""


class Offers(View):
    currency: str
    items: list[OfferView]


class Choice(Strict):
    offer: Annotated[str, Field(max_length=64, pattern=r"^[a-z0-9-]+$")]


class Wish(Strict):
    energy_kwh: AskedKwh
    departure: Instant


class Car(Terms):
    soc: Fraction | None = None
    """The state of charge now."""


@router.get("")
def get_me(desk: TheDesk, grant: Caller) -> Me:
    account = desk.drivers.get(grant.driver) if grant.driver else None
    return Me(
        name=(account.name or account.id) if account else grant.name,
        kind="driver" if grant.driver else "connector",
        now=desk.now(),
        timezone=desk.settings.timezone,
        preferences=desk.choices.preferences(account.id) if account else None,
    )


@router.put("/preferences", status_code=204)
def set_preferences(desk: TheDesk, grant: Caller, preferences: Preferences) -> None:
    """Replace them. They apply from the next plug-in."""
    if grant.driver is None:
        raise conflict("only a driver's own link remembers preferences")
    # The cars that are plugged in now have been seen to by their driver.
    for entry in _mine(desk, grant):
        if entry.ended_at is None:
            desk.choices.finish(f"preferences:{entry.id}")
    desk.choices.put_preferences(grant.driver, preferences)


@router.get("/sessions")
def list_my_sessions(desk: TheDesk, grant: Caller, paging: Paging) -> Page[MySession]:
    """Open ones first, then the newest. A connector's link lists only the car that is there."""
    mine = sorted(_mine(desk, grant), key=lambda e: (e.ended_at is not None, -e.arrival, e.id))
    return paging.of(mine, lambda page: [_view(desk, grant, entry) for entry in page])


@router.get("/sessions/{id}")
def get_my_session(desk: TheDesk, grant: Caller, id: str, key: str = "") -> MySession:
    entry = desk.entry(id)
    if not (entry and hmac.compare_digest(key.encode(), _key(grant, id).encode())):
        entry = _find(desk, grant, id)
    return _view(desk, grant, entry)


@router.get("/sessions/{id}/offers")
def get_offers(
    desk: TheDesk,
    grant: Caller,
    id: str,
    energy_kwh: Annotated[AskedKwh, Query(description="For the whole session")],
    departure: AwareDatetime | None = None,
) -> Offers:
    """Each holds for five minutes, or until the next of its kind is asked for."""
    entry = _find(desk, grant, id)
    leaves = _checked(desk, departure.timestamp()) if departure else None
    kinds = [kind for kind in offers.KINDS if leaves or kind != "departure"]

    def view(offer: Offer | NoOffer) -> OfferView:
        if isinstance(offer, NoOffer):
            return OfferView(kind=offer.kind, why_not=offers.REFUSALS[offer.cause])
        amount = amount_at(offer.energy_kwh, offer.price_per_mwh)
        stored = {"id": desk.choices.put_offer(entry.id, offer), "amount": amount}
        return OfferView.model_validate(vars(offer) | stored)

    made = offers.make_offers(desk, entry, kinds, energy_kwh, leaves)
    return Offers(currency=desk.portfolio_of(entry).currency, items=list(map(view, made)))


@router.post("/sessions/{id}/choice", status_code=204)
def choose_offer(desk: TheDesk, grant: Caller, id: str, choice: Choice) -> None:
    """The session is billed at the offer's price. 409 if it has lapsed, or its room is gone."""
    entry = _find(desk, grant, id)
    if (offer := desk.choices.offer(entry.id, choice.offer)) is None:
        raise conflict("That offer has lapsed. Please choose again.")
    offers.take_up(desk, entry, offer)


@router.post("/sessions/{id}/need", status_code=204)
def state_need(desk: TheDesk, grant: Caller, id: str, wish: Wish) -> None:
    """Ask for energy by a time with no promise and no fixed price, as when nothing is on offer."""
    entry = _find(desk, grant, id)
    offers.ask_without_promise(desk, entry, wish.energy_kwh, _checked(desk, wish.departure))


@router.patch("/sessions/{id}/car", status_code=204)
def describe_car(desk: TheDesk, grant: Caller, id: str, car: Car) -> None:
    """Changes the parts that it names."""
    entry = _find(desk, grant, id)
    session = offers.connected(desk, entry, fresh=True)[1].session
    told = car.model_dump(exclude_unset=True, exclude={"soc"})
    if car.soc is not None:
        if not (battery_kwh := told.get("battery_kwh", session.request.battery_kwh)):
            raise InputError("a state of charge needs the battery's size")
        stored_kwh = session.delivered_kwh * desk.settings.planning.v2g.charge_efficiency
        told["arrival_soc"] = min(max(car.soc - stored_kwh / battery_kwh, 0.0), 1.0)
    asked = session.request.updated(Request(**told))
    needs_battery = car.v2g or car.strike_price_per_mwh is not None or car.contract == "msl"
    if needs_battery and not (
        asked.battery_kwh and (asked.arrival_soc, session.soc) != (None, None)
    ):
        raise InputError("this needs the battery's size and its state of charge")
    desk.wish(entry, Request(**told))
    desk.choices.drop_offers(entry.id, offers.KINDS)


def _mine(desk: Desk, grant: Grant) -> list[Entry]:
    if grant.charger is not None:
        area = desk.fleet().area_of.get(grant.charger)
        cars = desk.area_now(area).cars if area else {}
        here = desk.entries_of([], [grant.charger])
        return [
            e for e in here if e.connector == grant.connector and not e.ended_at and e.id in cars
        ]
    roster = desk.roster()
    if (account := roster.accounts.get(grant.driver or "")) is None:
        return []
    found = desk.entries_of((tag.id for tag in account.tags), (bay.id for bay in account.bays))
    assigned = (desk.entry(id) for id, owner in roster.assigned.items() if owner == account.id)
    return [e for e in {*found, *assigned} if e and desk.owner_of(e, roster) == account.id]


def _find(desk: Desk, grant: Grant, id: str) -> Entry:
    """Another's session and one that does not exist get the same answer."""
    for entry in _mine(desk, grant):
        if entry.id == id:
            return entry
    raise not_found("session", id)


def _key(grant: Grant, session: str) -> str:
    return hmac.new(grant.salt.encode(), session.encode(), "sha256").hexdigest()[:32]


def _view(desk: Desk, grant: Grant, entry: Entry) -> MySession:
    view, plan = view_of(desk, entry)
    area = desk.fleet().area_of.get(entry.charger)
    able = area is not None and area.chargers[entry.charger].max_discharge_kw > 0
    return MySession(
        # A tag starts sessions, and anybody can scan a connector's code.
        **dict(view) | {"user": ""},
        plan=plan,
        receipt=receipt_of(desk, entry, view.energy_kwh),
        key=_key(grant, entry.id),
        can_discharge=able and desk.settings.planning.v2g.enabled,
    )


def _checked(desk: Desk, departure: float) -> float:
    if not 0 < departure - desk.now() <= _LONGEST_STAY_S:
        raise InputError("the departure must be within the next 30 days")
    return departure
