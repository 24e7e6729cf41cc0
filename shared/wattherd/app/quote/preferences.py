"""Applies a driver's remembered preferences when their car is plugged in."""

from contextlib import suppress
from dataclasses import replace

from wattherd.app.area.cars import CarNow
from wattherd.app.area.fleet import LiveFleet
from wattherd.app.area.live import LiveSnapshot
from wattherd.app.audit import Actor
from wattherd.app.quote import offers
from wattherd.app.sessions import SessionEntry
from wattherd.domain.errors import DatabaseAwayError
from wattherd.domain.needs import Request
from wattherd.domain.offers import ChargingOffer
from wattherd.domain.preferences import Preferences, Terms
from wattherd.domain.time import HOUR

_NEW_FOR_S = HOUR
MOST_A_STEP = 20


class PreferenceApplier:
    def __init__(self, fleet: LiveFleet) -> None:
        self._fleet = fleet
        self._seen: set[str] = set()

    def apply(self, areas: dict[str, LiveSnapshot], now: float) -> None:
        fleet, budget = self._fleet, MOST_A_STEP
        cars = {id: car for state in areas.values() for id, car in state.cars.items()}
        self._seen &= cars.keys()
        for id in sorted(cars.keys() - self._seen):
            is_new = now - cars[id].session.arrival < _NEW_FOR_S
            entry = fleet.entry(id) if is_new and fleet.roster().accounts else None
            driver = fleet.owner_of(entry) if entry else None
            usual = fleet.store.choices.preferences(driver) if driver else None
            if entry and driver and usual and fleet.store.choices.claim(f"preferences:{id}"):
                apply_preferences(fleet, entry, cars[id], usual)
                actor = Actor(fleet.store, now, driver, "driver", path=f"/api/v1/sessions/{id}")
                with suppress(DatabaseAwayError):  # The log has it, and cars do not wait.
                    actor.record("apply preferences")
                budget -= 1
            # A session's tag may come a little after its start.
            if driver or cars[id].session.user or not is_new or not fleet.roster().accounts:
                self._seen.add(id)
            if not budget:
                return


def apply_preferences(
    fleet: LiveFleet, entry: SessionEntry, car: CarNow, usual: Preferences
) -> None:
    """To whatever the session has not said itself."""
    asked = car.session.request
    unsaid = Terms.model_fields.keys() - asked.model_dump(exclude_defaults=True).keys()
    if terms := usual.model_dump(include=unsaid, exclude_defaults=True):
        fleet.request(entry, Request(**terms))
        car = replace(car, session=replace(car.session, request=asked.updated(Request(**terms))))
    if asked.departure or asked.product or asked.charge_now:
        return
    leaves = usual.next_departure(fleet.now(), fleet.settings.timezone)
    choice = "departure" if leaves else usual.choice
    if choice is None or (choice == "departure" and leaves is None):
        return
    if choice == "departure":
        request = Request(departure=leaves)
    else:
        request = Request(product="red" if choice == "now" else choice)
    # A guess must not become the energy at which charging stops, nor be promised.
    if told_kwh := asked.stated_kwh or usual.energy_kwh:
        with suppress(offers.NotOnOfferError):
            [offer] = offers.make_offers(fleet, entry, [choice], told_kwh, leaves)
            if isinstance(offer, ChargingOffer):
                offers.take_up(fleet, entry, offer)
                return
        request = request.updated(Request(energy_kwh=offers.within_battery(fleet, car, told_kwh)))
    # With no promise to be had, the request still counts, at the standard price.
    fleet.request(entry, request)
