"""What a driver is told stays true when things change after the choice."""

import re
from dataclasses import replace
from decimal import Decimal

import pytest
from playwright.sync_api import expect

from tests.integration.console.test_driver import choose, offers
from tests.integration.console.test_driver_offers import home, mine  # noqa: F401
from tests.integration.console.test_pages import PHONE, browser, fits, visit  # noqa: F401
from tests.support.console_site import LEAVES, START
from wattherd.domain.time import HOUR, to_iso
from wattherd.storage.redis.keys import fleet_key


def dispatcher_last_heard(site, seconds_ago):
    site.loop.clock.pacing = replace(site.loop.clock.pacing, silent_after_s=600.0)
    key = fleet_key("replicas", "dispatcher")
    site.redis.delete(key)
    site.redis.zadd(key, {"one": site.redis.time()[0] - seconds_ago})


def test_nothing_is_offered_or_promised_while_no_dispatcher_runs(site):
    driver, path = site.driver(charger="a"), f"me/{site.path('a')}"
    assert choose(site, driver, "a", offers(site, driver, "a", 12)["green"]).is_success
    site.loop.step()
    earlier = offers(site, driver, "a", 12)["now"]
    dispatcher_last_heard(site, 700)
    car = mine(site, driver)
    assert (car["status"], car["reason"], car["plan"]) == ("unsteered", "unsteered", [])
    assert site.get("overview")["needs"] == {"unsteered": 1, "unstated": 1}
    asked = driver.get(f"{path}/offers", params={"energy_kwh": 12})
    for refused in (asked, choose(site, driver, "a", earlier)):
        assert refused.status_code == 409 and "not being steered" in refused.text
    dispatcher_last_heard(site, 0)
    assert mine(site, driver)["status"] == "on-track"
    assert choose(site, driver, "a", earlier).is_success


def test_the_total_shown_after_an_operators_change_is_the_one_billed(site):
    driver = site.driver(charger="a")
    assert choose(site, driver, "a", offers(site, driver, "a", 12)["blue"]).is_success
    assert mine(site, driver)["revised"] is None
    site.post(f"{site.path('a')}/need", energy_kwh=20, departure=to_iso(LEAVES))
    car = mine(site, driver)
    revised = car["revised"]
    assert (revised["energy_kwh"], revised["saving"], car["chosen"]["energy_kwh"]) == (20, None, 12)
    site.loop.run(9 * HOUR)
    ended = site.get(f"me/{site.path('a')}", driver, key=car["key"])
    # Charging stops within a step of the energy.
    assert ended["energy_kwh"] == pytest.approx(20, abs=0.5)
    beyond = Decimal(str((ended["energy_kwh"] - 20) * revised["price_per_mwh"] / 1000))
    billed = Decimal(ended["receipt"]["amount"])
    assert abs(billed - beyond - Decimal(revised["amount"])) <= Decimal("0.01")


@pytest.mark.parametrize("more", [{}, {"strike_price_per_mwh": 10}])
def test_a_car_that_will_be_full_is_ready(site, home, more):  # noqa: F811
    def says(soc):
        told = {"battery_kwh": 58.5, "soc": soc} | more
        assert home.patch(f"me/{site.path('home')}/car", json=told).is_success
        site.loop.step(1)
        return mine(site, home)

    assert choose(site, home, "home", offers(site, home, "home", 20.5)["green"]).is_success
    car = says(0.93)
    assert (car["status"], car["risk"], car["need"]["energy_kwh"]) == ("on-track", None, 4.5)
    assert (car["revised"]["energy_kwh"], car["revised"]["saving"]) == (4.5, None)
    assert site.get("overview")["cars_at_risk"] == 0
    corrected = says(0.39)
    assert (corrected["need"]["energy_kwh"], corrected["revised"]) == (20.5, None)

    says(0.93)
    site.post(f"{site.path('home')}/need", energy_kwh=20.5, departure=to_iso(START + 1200))
    site.loop.step(1)
    risk = mine(site, home)["risk"]
    assert risk["cause"] == "stay" and 2 < risk["shortfall_kwh"] <= 4.5


def test_the_page_words_only_what_is_so(site, visit):  # noqa: F811
    with visit(f"driver#{site.issue(charger='a')['token']}", PHONE) as page:
        status, best = page.locator("#status"), page.locator(".offer .best")
        page.get_by_role("textbox", name="Energy").fill("5")
        expect(page.locator("#now")).to_contain_text("€1.80")
        expect(best).to_have_text(["", "", "", "Cheapest"])
        expect(page.locator("#now")).to_contain_text("Fastest")
        page.get_by_role("textbox", name="Energy").fill("12")
        page.get_by_role("button", name="Choose green for €0.84").click()
        expect(status).to_contain_text("Quoted total€0.84")

        site.post(f"{site.path('a')}/need", energy_kwh=30, departure=to_iso(LEAVES))
        expect(status).to_contain_text("Expected total€2.10")
        expect(status).not_to_contain_text(re.compile("Quoted total|less than"))

        dispatcher_last_heard(site, 700)
        page.get_by_role("heading", name="Change your choice").click()
        expect(page.locator("#alerts")).to_contain_text("not being steered")
        expect(page.locator("#no-offer")).to_contain_text("nothing can be promised")
        expect(page.locator("#now")).to_be_disabled()
        expect(status).not_to_contain_text(re.compile("Ready by|time to finish"))

        page.get_by_role("heading", name="Car and contract").click()
        expect(page.locator("#car")).not_to_contain_text(re.compile("CPL|MSL|PSC"))
        page.locator("#car button").scroll_into_view_if_needed()
        page.context.set_offline(True)
        expect(page.locator(".outage")).to_be_in_viewport(ratio=1)
        assert fits(page) and page.evaluate("scrollY") > PHONE["height"]
