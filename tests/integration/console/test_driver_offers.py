"""Offers fit the car that is there, and say what they gain."""

from decimal import Decimal

import pytest

from tests.integration.console.test_driver import choose, offers
from tests.support.console_site import LEAVES
from wattherd.domain.time import HOUR, from_iso, to_iso


@pytest.fixture
def home(site):
    """The link of a charger that is played by hand, with a car that has just come."""
    site.post("chargers", charger={"id": "home", "node": "site", "max_kw": 7.36, "phases": 1})
    site.says("home", "event", id="e", type="started", session="s", meter_kwh=0)
    return site.driver(charger="home")


def mine(site, driver):
    return site.get("me/sessions", driver)["items"][0]


def test_offers_count_on_the_power_that_the_car_is_seen_to_take(site, home):
    site.post(f"{site.path('home')}/boost")
    site.loop.step()
    site.says("home", "telemetry", session="s", power_kw=3.6, meter_kwh=0)
    car = mine(site, home)
    assert (car["power_kw"], car["allowed_kw"]) == (3.6, 7.36)
    for offer in offers(site, home, "home", 18).values():
        assert from_iso(offer["ready_by"]) >= site.loop.clock.now() + 5 * HOUR
    assert car["most_kw"] == 3.6


def test_no_more_is_offered_or_asked_than_the_battery_holds(site, home):
    path = f"me/{site.path('home')}"
    site.says("home", "telemetry", session="s", power_kw=0, meter_kwh=0, soc=0.93)
    assert {o["energy_kwh"] for o in offers(site, home, "home", 30).values()} == {11.5}
    assert home.patch(f"{path}/car", json={"battery_kwh": 60}).is_success
    assert {o["energy_kwh"] for o in offers(site, home, "home", 30).values()} == {4.6}
    site.post(f"{path}/need", home, energy_kwh=30, departure=to_iso(LEAVES))
    assert mine(site, home)["need"]["energy_kwh"] == 4.6
    site.loop.step(1)
    site.says("home", "telemetry", session="s", power_kw=0, meter_kwh=0, soc=1)
    assert offers(site, home, "home", 30)["red"]["why_not"] == "The battery is full."


def test_the_gain_is_money_against_charging_now_and_stays_with_the_choice(site):
    driver = site.driver(charger="a")
    assert "less" in site.session("a")["why"] and "less" not in mine(site, driver)["why"]
    made = offers(site, driver, "a", 12)
    assert [made[kind]["saving"] for kind in ("green", "red", "now")] == ["3.48", "0.00", "0.00"]
    assert choose(site, driver, "a", made["green"]).is_success
    chosen = mine(site, driver)["chosen"]
    assert (chosen["kind"], chosen["amount"], chosen["saving"]) == ("green", "0.84", "3.48")
    assert Decimal(made["now"]["amount"]) == Decimal("0.84") + Decimal("3.48")


def test_a_guess_is_never_worded_or_stored_as_the_drivers_need(site):
    driver = site.driver(charger="a")
    site.post(f"me/{site.path('a')}/preferences", driver, choice="green")
    car = mine(site, driver)
    assert (car["request"]["product"], car["need"]["energy_is_stated"]) == ("green", False)
    assert car["chosen"] is None
    for _ in range(8):
        site.loop.step(HOUR)
        why = mine(site, driver)["why"]
        assert "ready" not in why and "time to finish" not in why


def test_a_phones_saved_choices_are_applied_as_an_accounts_are(site, home):
    usual = {"choice": "departure", "leaves_at": "07:00", "energy_kwh": 9, "battery_kwh": 64}
    assert (
        site.driver(charger="a").post(f"me/{site.path('home')}/preferences", json=usual).status_code
        == 404
    )
    site.post(f"me/{site.path('home')}/preferences", home, **usual)
    car = mine(site, home)
    assert (car["need"]["energy_kwh"], car["need"]["deadline"]) == (9, "2026-01-16T06:00:00Z")
    assert (car["request"]["battery_kwh"], car["chosen"]["amount"]) == (64, "0.63")
