"""The pages reassure only with cause: with silent chargers, two portfolios and no server."""

import json
import threading
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from tests.integration.console.test_pages import DESKTOP, PHONE, browser, fits, visit  # noqa: F401
from tests.support.console_site import MARKUP, START
from tests.support.played_site import DEPOT, TWO_PORTFOLIOS, Played
from wattherd.domain.time import HOUR, to_iso
from wattherd.messaging import topics
from wattherd.messaging.message import Message

# ruff: noqa: F811
SOON = {"timeout": 20_000}


@pytest.fixture
def site(make_site, request):
    return make_site(**getattr(request, "param", {}))


@contextmanager
def hung(site):
    """The server takes connections, and answers none."""
    goes_on = threading.Event()
    site.console._server._serving.get_loop().call_soon_threadsafe(goes_on.wait)
    try:
        yield
    finally:
        goes_on.set()


def tile(page, title):
    return page.locator(".tile", has=page.get_by_role("heading", name=title))


@pytest.mark.parametrize("site", [DEPOT | {"simulated": False}], indirect=True)
def test_silent_chargers_and_limits_are_shown_for_what_they_are(site, visit):
    played = Played(site, [f"c{n}" for n in range(7)])
    played.plug_in("c0", 200, 6)
    played.run(60)
    with visit(f"#{site.token}", DESKTOP) as page:
        expect(page.locator("#problems")).to_contain_text("cannot be steered: c7, c8, c9")
        expect(tile(page, "Headroom")).to_contain_text("0.0kWWhole load 0.0 kW, 450 kW kept free")
        expect(tile(page, "At risk")).to_contain_text("1 short")
        page.set_viewport_size(PHONE)
        page.get_by_role("link", name="Grid").click()

        def set_limit(kw, **times):
            page.get_by_role("button", name="Set a limit").click()
            for name, value in ({"node": "depot", "limit_kw": kw} | times).items():
                page.locator(f"dialog [name={name}]").fill(value)
            page.get_by_role("button", name="Set the limit").click()

        set_limit("460,5", start="2026-01-16T09:00", end="2026-01-16T10:00")
        expect(page.locator("#toast")).to_contain_text("will be limited to 460.5 kW from Fri 09:00")
        set_limit("100")
        expect(page.get_by_role("dialog", name="cannot be kept")).to_contain_text("draw 450 kW")
        page.keyboard.press("Escape")
        expect(page.get_by_role("row", name="Now, until")).to_contain_text("It cannot be kept")
        assert fits(page)
        page.get_by_role("link", name="Overview").click()
        expect(tile(page, "Headroom")).to_contain_text("Limit of 100 kW on depot until 17:0")
        played.heard.clear()
        played.run(900, 300)
        expect(tile(page, "Charging now")).to_contain_text("Not known0 of 1 car, 1 not heard")
        assert fits(page)


def test_a_stopped_car_and_a_server_that_stops_or_hangs_show_on_both_pages(site, visit):
    need = {"energy_kwh": 24, "departure": to_iso(START + 8 * HOUR)}
    site.says("a", "event", id="n", type="need", session="s1", need=need)
    link = site.issue(charger="a")["link"]
    with visit(f"#{site.token}", DESKTOP) as page:
        expect(tile(page, "At risk")).to_contain_text("1 on track, 1 with no stated need")
        driver = page.context.new_page()
        driver.set_viewport_size(PHONE)
        driver.goto(link)
        expect(driver.locator("#status")).to_contain_text("Ready by")
        page.get_by_role("button", name="a", exact=True).click()
        page.get_by_role("button", name="Stop").click()
        expect(tile(page, "At risk")).to_contain_text("1 stopped")
        expect(driver.locator("#alerts")).to_contain_text("stopped")
        expect(driver.locator("#status")).not_to_contain_text("Ready by")
        expect(driver.locator("#chooser")).not_to_contain_text("Ready by", **SOON)

        def both_are(stale):
            for each in (page, driver):
                expect(each.locator("body.stale")).to_have_count(stale, **SOON)
            expect(page.locator("dialog .outage")).to_have_count(stale)

        page.context.set_offline(True)
        both_are(1)
        for note in (page.get_by_role("dialog"), driver.locator("#alerts")):
            expect(note).to_contain_text("cannot be reached. What you see is from 15:05.")
        page.context.set_offline(False)
        both_are(0)
        with hung(site):
            both_are(1)
            expect(page.get_by_role("dialog")).to_contain_text("cannot be reached", **SOON)
        both_are(0)
        expect(driver.locator("#alerts")).to_contain_text("stopped")


@pytest.mark.parametrize("site", [TWO_PORTFOLIOS], indirect=True)
def test_the_selector_scopes_every_list_and_follows_back(site, visit):
    with visit(f"?view=sessions#{site.token}", DESKTOP) as page:

        def shows(scope, charger):
            expect(page.locator("#scope option:checked")).to_have_text(scope)
            expect(page.locator("main .card").first.locator("td:first-child")).to_have_text(
                [charger]
            )

        shows("All of homes", "a")
        page.locator("#scope").select_option(label="All of buses")
        shows("All of buses", MARKUP)
        page.get_by_role("link", name="Chargers").click()
        expect(page.get_by_role("heading", name="Chargers")).to_be_visible()
        shows("All of buses", MARKUP)
        page.locator("#scope").select_option(label="east")
        shows("east", "a")
        page.reload()
        shows("east", "a")
        page.go_back()
        shows("All of buses", MARKUP)
        page.go_back()
        page.go_back()
        shows("All of homes", "a")


@pytest.mark.parametrize(
    "site", [{"portfolios": [{"rules": [{"gate_closure": "23:00"}]}]}], indirect=True
)
def test_a_cleared_volume_that_is_doubted_is_not_shown_as_cleared(site, visit):
    hour = {"start": to_iso(START + 12 * HOUR), "end": to_iso(START + 13 * HOUR), "volume": 9}
    report = json.dumps({"unit": "kWh", "volumes": [hour]}).encode()
    site.loop.publish(Message(topics.topic("portfolios", "default", "cleared"), report))
    site.loop.step()
    with visit(f"#{site.token}", PHONE) as page:
        card = page.locator(".card", has=page.get_by_role("heading", name="Tomorrow"))
        expect(card.locator(".pill")).to_have_text("In doubt")
        expect(card).to_contain_text("there is no bid for them")
