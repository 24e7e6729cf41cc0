"""Applies a driver's remembered preferences when their car is plugged in."""

from contextlib import suppress

from wattherd.decisions.quote import Offer
from wattherd.domain.needs import Request
from wattherd.domain.time import HOUR
from wattherd.runtime.store.audit import Change
from wattherd.runtime.store.choices import Preferences, Terms
from wattherd.runtime.store.session_index import Entry
from wattherd_console import offers
from wattherd_console.desk import Desk
from wattherd_console.live import AreaNow, CarNow

_NEW_FOR_S = HOUR
MOST_A_STEP = 20


class PreferenceApplier:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._seen: set[str] = set()

    def apply(self, areas: dict[str, AreaNow], now: float) -> None:
        desk, budget = self._desk, MOST_A_STEP
        cars = {id: car for state in areas.values() for id, car in state.cars.items()}
        self._seen &= cars.keys()
        for id in sorted(cars.keys() - self._seen):
            is_new = now - cars[id].session.arrival < _NEW_FOR_S
            entry = desk.entry(id) if is_new and desk.roster().accounts else None
            driver = desk.owner_of(entry) if entry else None
            usual = desk.choices.preferences(driver) if driver else None
            if entry and driver and usual and desk.choices.claim(f"preferences:{id}"):
                self._apply(entry, cars[id], usual, now)
                action, path = "apply preferences", f"/api/v1/sessions/{id}"
                desk.audit.put(Change(at=now, by=driver, role="driver", action=action, path=path))
                budget -= 1
            # A session's tag may come a little after its start.
            if driver or cars[id].session.user or not is_new or not desk.roster().accounts:
                self._seen.add(id)
            if not budget:
                return

    def _apply(self, entry: Entry, car: CarNow, usual: Preferences, now: float) -> None:
        desk, asked = self._desk, car.session.request
        unsaid = Terms.model_fields.keys() - asked.model_dump(exclude_defaults=True).keys()
        if terms := usual.model_dump(include=unsaid, exclude_defaults=True):
            desk.wish(entry, Request(**terms))
        if asked.departure or asked.product or asked.charge_now:
            return
        leaves = usual.next_departure(now, desk.settings.timezone)
        choice = "departure" if leaves else usual.choice
        if choice is None or (choice == "departure" and leaves is None):
            return
        told_kwh = asked.stated_kwh or usual.energy_kwh
        if told_kwh is None and usual.ready_by and leaves:
            # A guess must not become the energy at which charging stops.
            desk.wish(entry, Request(departure=leaves))
            return
        energy_kwh = told_kwh or car.need.energy_kwh
        with suppress(offers.NotOnOfferError):
            [offer] = offers.make_offers(desk, entry, [choice], energy_kwh, leaves)
            if isinstance(offer, Offer):
                offers.take_up(desk, entry, offer)
                return
        # With no promise to be had, the wish still counts, at the standard price.
        if choice == "departure":
            desk.wish(entry, Request(energy_kwh=energy_kwh, departure=leaves))
        else:
            product = "red" if choice == "now" else choice
            desk.wish(entry, Request(energy_kwh=energy_kwh, product=product))
