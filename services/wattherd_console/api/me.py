"""All that a driver's token opens: their own sessions, offers, receipts and preferences."""

import hmac
from decimal import Decimal
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from pydantic import AwareDatetime, Field

from wattherd.app.quote import offers
from wattherd.app.quote.preferences import apply_preferences
from wattherd.app.quote.quoter import NoOffer
from wattherd.app.receipts import SessionReceipt, receipt_of
from wattherd.app.sessions import SessionEntry
from wattherd.domain.errors import InputError
from wattherd.domain.model import Figure, Fraction, Instant, Strict, View
from wattherd.domain.needs import Request
from wattherd.domain.offers import ChargingOffer, Kind
from wattherd.domain.preferences import AskedKwh, Preferences, Terms
from wattherd.domain.time import DAY
from wattherd.domain.tokens import Grant
from wattherd_console import why
from wattherd_console.api.common import Caller, Page, Paging, TheContext, conflict, not_found
from wattherd_console.context import ConsoleContext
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


class OfferView(View):
    kind: Kind
    id: str | None = None
    """Null if this cannot be promised."""
    why_not: str | None = None
    energy_kwh: Figure | None = None
    ready_by: Instant | None = None
    price_per_mwh: Figure | None = None
    """For the energy that is still to come."""
    amount: Decimal | None = None
    """For the whole session, if the car takes all the energy."""
    saving: Decimal | None = None
    """How much less that is than charging the same energy now, if that is on offer."""


class MySession(SessionView):
    plan: list[Step]
    receipt: SessionReceipt
    """So far, while the session is open."""
    key: str
    """Lets a connector's link read this session after it has ended."""
    can_discharge: bool
    chosen: OfferView | None
    """The offer that was taken up last, as it was quoted. It has no `id`."""
    revised: OfferView | None = None
    """Set if the energy needed has changed since: what that comes to, at the same price."""
    most_kw: Figure | None = None
    """The highest power that offers count on."""
    most_kwh: Figure | None = None
    """The most that offers are made for, where the state of charge is known."""


class Offers(View):
    currency: str
    items: list[OfferView]


class Choice(Strict):
    offer: Annotated[str, Field(max_length=64, pattern=r"^[a-z0-9-]+$")]


class NeedRequest(Strict):
    energy_kwh: AskedKwh
    departure: Instant


class Car(Terms):
    soc: Fraction | None = None
    """The state of charge now."""


@router.get("")
def get_me(context: TheContext, grant: Caller) -> Me:
    account = context.store.records.accounts.roster().accounts.get(grant.driver or "")
    return Me(
        name=(account.name or account.id) if account else grant.name,
        kind="driver" if grant.driver else "connector",
        now=context.now(),
        timezone=context.settings.timezone,
        preferences=context.store.choices.preferences(account.id) if account else None,
    )


@router.put("/preferences", status_code=204)
def set_preferences(context: TheContext, grant: Caller, preferences: Preferences) -> None:
    """Replace them. They apply from the next plug-in."""
    if grant.driver is None:
        raise conflict("only a driver's own link remembers preferences")
    # The cars that are plugged in now have been seen to by their driver.
    for entry in _mine(context, grant):
        if entry.ended_at is None:
            context.store.choices.finish(f"preferences:{entry.id}")
    context.store.choices.put_preferences(grant.driver, preferences)


@router.get("/sessions")
def list_my_sessions(context: TheContext, grant: Caller, paging: Paging) -> Page[MySession]:
    """Open ones first, then the newest. A connector's link lists only the car that is there."""
    mine = sorted(_mine(context, grant), key=lambda e: (e.ended_at is not None, -e.arrival, e.id))
    return paging.of(mine, lambda page: [_view(context, grant, entry) for entry in page])


@router.get("/sessions/{id}")
def get_my_session(context: TheContext, grant: Caller, id: str, key: str = "") -> MySession:
    entry = context.entry(id)
    if not (entry and hmac.compare_digest(key.encode(), _key(grant, id).encode())):
        entry = _find(context, grant, id)
    return _view(context, grant, entry)


@router.get("/sessions/{id}/offers")
def get_offers(
    context: TheContext,
    grant: Caller,
    id: str,
    energy_kwh: Annotated[AskedKwh, Query(description="For the whole session")],
    departure: AwareDatetime | None = None,
) -> Offers:
    """Each holds for five minutes, or until the next of its kind. None exceeds `most_kwh`."""
    entry = _find(context, grant, id)
    leaves = checked_departure(context, departure.timestamp()) if departure else None
    kinds = [kind for kind in offers.KINDS if leaves or kind != "departure"]
    made = offers.make_offers(context, entry, kinds, energy_kwh, leaves)

    def view(offer: ChargingOffer | NoOffer) -> OfferView:
        if isinstance(offer, NoOffer):
            return OfferView(kind=offer.kind, why_not=offers.REFUSALS[offer.cause])
        id = context.store.choices.put_offer(entry.id, offer)
        return OfferView.model_validate(vars(offer) | {"id": id})

    return Offers(currency=context.portfolio_of(entry).currency, items=list(map(view, made)))


@router.post("/sessions/{id}/choice", status_code=204)
def choose_offer(context: TheContext, grant: Caller, id: str, choice: Choice) -> None:
    """Energy from now on is at the offer's price. 409 if it has lapsed, or no longer fits."""
    entry = _find(context, grant, id)
    if (offer := context.store.choices.offer(entry.id, choice.offer)) is None:
        raise conflict("That offer has lapsed. Please choose again.")
    offers.take_up(context, entry, offer)


@router.post("/sessions/{id}/need", status_code=204)
def state_need(context: TheContext, grant: Caller, id: str, asked: NeedRequest) -> None:
    """Ask for energy by a time with no promise and no fixed price, as when nothing is on offer."""
    entry = _find(context, grant, id)
    offers.ask_without_promise(
        context, entry, asked.energy_kwh, checked_departure(context, asked.departure)
    )


@router.post("/sessions/{id}/preferences", status_code=204)
def use_preferences(context: TheContext, grant: Caller, id: str, usual: Preferences) -> None:
    """Apply these to this session alone, as an account's are at plug-in. They are not kept."""
    entry = _find(context, grant, id)
    apply_preferences(context, entry, offers.connected(context, entry, fresh=True)[1], usual)
    context.store.choices.drop_offers(entry.id, offers.KINDS)


@router.patch("/sessions/{id}/car", status_code=204)
def describe_car(context: TheContext, grant: Caller, id: str, car: Car) -> None:
    """Changes the parts that it names."""
    entry = _find(context, grant, id)
    session = offers.connected(context, entry, fresh=True)[1].session
    told = car.model_dump(exclude_unset=True, exclude={"soc"})
    if car.soc is not None:
        if not (battery_kwh := told.get("battery_kwh", session.request.battery_kwh)):
            raise InputError("a state of charge needs the battery's size")
        stored_kwh = session.delivered_kwh * context.settings.planning.v2g.charge_efficiency
        told["arrival_soc"] = min(max(car.soc - stored_kwh / battery_kwh, 0.0), 1.0)
    asked = session.request.updated(Request(**told))
    needs_battery = car.v2g or car.strike_price_per_mwh is not None or car.contract == "msl"
    if needs_battery and not (
        asked.battery_kwh and (asked.arrival_soc, session.soc) != (None, None)
    ):
        raise InputError("this needs the battery's size and its state of charge")
    context.request(entry, Request(**told))
    context.store.choices.drop_offers(entry.id, offers.KINDS)


def _mine(context: ConsoleContext, grant: Grant) -> list[SessionEntry]:
    if grant.charger is not None:
        area = context.fleet().area_of.get(grant.charger)
        cars = context.area_now(area).cars if area else {}
        here = context.entries_of([], [grant.charger])
        return [
            e for e in here if e.connector == grant.connector and not e.ended_at and e.id in cars
        ]
    roster = context.roster()
    if (account := roster.accounts.get(grant.driver or "")) is None:
        return []
    found = context.entries_of((tag.id for tag in account.tags), (bay.id for bay in account.bays))
    assigned = (context.entry(id) for id, owner in roster.assigned.items() if owner == account.id)
    return [e for e in {*found, *assigned} if e and context.owner_of(e, roster) == account.id]


def _find(context: ConsoleContext, grant: Grant, id: str) -> SessionEntry:
    """Another's session and one that does not exist get the same answer."""
    for entry in _mine(context, grant):
        if entry.id == id:
            return entry
    raise not_found("session", id)


def _key(grant: Grant, session: str) -> str:
    return hmac.new(grant.salt.encode(), session.encode(), "sha256").hexdigest()[:32]


def _view(context: ConsoleContext, grant: Grant, entry: SessionEntry) -> MySession:
    view, plan = view_of(context, entry)
    area = context.fleet().area_of.get(entry.charger)
    able = area is not None and area.chargers[entry.charger].max_discharge_kw > 0
    # A tag starts sessions, and anybody can scan a connector's code.
    shown = dict(view) | {"user": ""}
    state = context.area_now(area) if area and view.need else None
    chosen = context.store.choices.chosen(entry.id)
    if state and (car := state.cars.get(entry.id)):
        shown["most_kw"] = offers.as_seen(car).most_kw(car.charger)
        shown["most_kwh"] = offers.most_kwh(context, car)
        if chosen and (stands := offers.as_it_stands(context, entry, car, chosen)) != chosen:
            shown["revised"] = OfferView.model_validate(vars(stands))
        if view.reason in ("waiting", "plan"):
            # The market's prices are not the driver's, whose gain is in `chosen`.
            shown["why"] = why.explain(view.reason, car, state, None)
    return MySession(
        **shown,
        chosen=OfferView.model_validate(vars(chosen)) if chosen else None,
        plan=plan,
        receipt=receipt_of(context.store, context.portfolio_of(entry), entry, context.now()),
        key=_key(grant, entry.id),
        can_discharge=able and context.settings.planning.v2g.enabled,
    )


def checked_departure(context: ConsoleContext, departure: float) -> float:
    if not 0 < departure - context.now() <= _LONGEST_STAY_S:
        raise InputError("the departure must be within the next 30 days")
    return departure
