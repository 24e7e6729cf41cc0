"""Both pages in headless Chromium, against the real server."""

from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.console_site import MARKUP, START
from tests.support.servers import tool
from wattherd.domain.time import HOUR, from_iso, to_iso

DESKTOP, PHONE = {"width": 1360, "height": 900}, {"width": 360, "height": 740}
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    chromium = tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture
def visit(browser, site):
    """Opens a page, which must raise no error and ask no other server for anything."""

    @contextmanager
    def opened(path, size):
        # The browser's zone is not the fleet's, whose times the pages must show.
        with browser.new_context(viewport=size, timezone_id="Asia/Tokyo") as context:
            page, wrong = context.new_page(), []
            page.set_default_timeout(60_000)
            page.on("pageerror", lambda error: wrong.append(error))
            page.on("dialog", lambda dialog: wrong.append(dialog.message))
            page.on("console", lambda m: "Content Security" in m.text and wrong.append(m.text))
            page.on("request", lambda r: site.url in r.url or wrong.append(r.url))
            page.goto(f"{site.url}/{path}")
            yield page
            assert not wrong

    return opened


def fits(page):
    """Nothing has to be scrolled sideways: not the page, its tabs, a table or a dialog."""
    boxes = page.locator("html, nav, .scroll, dialog")
    return boxes.evaluate_all("all => all.every(box => box.scrollWidth <= box.clientWidth)")


def tab_to(page, target):
    for _ in range(40):
        if target.evaluate("element => element === document.activeElement"):
            return
        page.keyboard.press("Tab")
    pytest.fail("the keyboard does not reach it")


def test_choosing_red_by_keyboard_raises_that_chargers_power(site, visit):
    token = site.issue(charger=MARKUP, name=MARKUP)["token"]
    with visit(f"driver#{token}", PHONE) as page:
        expect(page.get_by_role("heading", name=MARKUP)).to_be_visible()
        tab_to(page, page.get_by_role("textbox", name="Energy"))
        page.keyboard.type("12")
        for name, ready in (
            ("Green Cheapest", "23:05"),
            ("Blue", "19:55"),
            ("Red", "16:45"),
        ):
            expect(page.get_by_role("radio", name=f"{name} Ready by {ready} €")).to_be_enabled()
        marks = page.locator(".mark .icon:first-child")
        assert len(set(marks.evaluate_all("all => all.map(e => e.innerHTML)"))) == 4
        tab_to(page, page.get_by_role("radio", name="Green"))
        page.keyboard.press("ArrowDown")
        page.keyboard.press("ArrowDown")
        tab_to(page, page.get_by_role("button", name="Choose red for €4.32"))
        assert fits(page)
        page.set_viewport_size(DESKTOP)
        assert fits(page) and not site.session(MARKUP)["power_kw"]
        page.keyboard.press("Enter")
        expect(page.get_by_text("Your price is fixed at €0.360/kWh.")).to_be_visible()
        site.loop.step()
        site.loop.step(300)
        assert (site.session(MARKUP)["power_kw"], site.session("a")["power_kw"]) == (11.04, 0)
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
        expect(page.locator("#status")).to_contain_text("11.0 kW")
        assert page.locator("img").count() == 0


def test_a_driver_is_warned_gets_a_receipt_and_sees_no_one_else(site, visit):
    need = {"energy_kwh": 30, "departure": to_iso(START + HOUR)}
    site.says("a", "event", id="n", type="need", session="s1", need=need)
    # Even on the operator's address, a driver's token leads to the driver's page.
    with visit(f"#{site.issue(charger='a')['token']}", PHONE) as page:
        expect(page.locator("#alerts")).to_contain_text("will not be ready in time")
        assert "/driver#" in page.url and "onerror" not in page.content()
        page.get_by_text("Car and contract").click()
        page.get_by_label("Battery").fill("60")
        page.get_by_label("Charged now").fill("40")
        page.get_by_role("button", name="Save").click()
        expect(page.locator("#energy-hint")).to_have_text("to about 90%")
        site.loop.stop("simulator")
        site.says("a", "event", id="e", type="ended", session="s1")
        page.reload()
        expect(page.get_by_role("heading", name="Receipts")).to_be_visible()
        page.evaluate("localStorage.clear()")
        page.reload()
        expect(page.get_by_text("No car is plugged in")).to_be_visible()
        expect(page.get_by_role("heading", name="Receipts")).to_be_hidden()
        page.goto(page.url.partition("#")[0] + "#wh_wrong")
        expect(page.get_by_text("This link no longer works")).to_be_visible()


def test_the_operator_works_by_keyboard_and_on_a_phone_and_names_stay_text(site, visit):
    site.says("<b>new</b>", "status", state="idle")
    with visit("", DESKTOP) as page:
        page.get_by_label("Token").fill(site.token)
        page.keyboard.press("Enter")
        expect(page.locator(".legend")).to_contain_text("PlannedLimitPrice")
        assert site.token not in page.url
        assert page.evaluate("chart.data.find(trace => trace.name === 'Limit').y[0]") == 40
        page.locator("#chart").hover()
        expect(page.locator("#chart .hoverlayer")).to_contain_text("Limit: 40 kW")
        tab_to(page, page.get_by_role("button", name=MARKUP))
        page.keyboard.press("Enter")
        expect(page.get_by_role("dialog")).to_contain_text("Waiting until")
        tab_to(page, page.get_by_role("button", name="Boost"))
        page.keyboard.press("Enter")
        expect(page.get_by_role("button", name="Follow the plan")).to_be_focused()
        site.loop.run(600)
        page.keyboard.press("Escape")
        expect(page.get_by_role("row", name=MARKUP)).to_contain_text("11.0 kW")
        expect(page.get_by_role("button", name=MARKUP)).to_be_focused()

        page.set_viewport_size(PHONE)
        page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")

        def fill_in(view, action, send, **fields):
            page.get_by_role("link", name=view).click()
            page.get_by_role("button", name=action).first.click()
            for name, value in fields.items():
                page.locator(f"dialog [name={name}]").fill(value)
            assert fits(page)
            page.get_by_role("dialog").get_by_role("button", name=send).click()

        fill_in("Chargers", "Admit", "Admit", node="site")
        admitted = page.get_by_role("dialog", name="is admitted")
        expect(admitted.get_by_label("Password")).not_to_be_empty()
        page.keyboard.press("Escape")
        expect(page.get_by_role("row", name="<b>new</b>")).to_contain_text("Never heard")
        assert fits(page)
        fill_in(
            "Grid",
            "Set a limit",
            "Set the limit",
            node="site",
            limit_kw="20",
            end="2026-01-15T18:00",
        )
        expect(page.get_by_role("button", name="Lift")).to_be_visible()
        assert fits(page) and site.get("limits")["items"][0]["end"] == "2026-01-15T17:00:00Z"
        fill_in("Drivers", "Add a driver", "Save", id="flat-1", name=MARKUP, tags="tag-a")
        page.get_by_role("button", name="New link").click()
        expect(page.get_by_role("img", name="QR code")).to_be_visible()
        page.keyboard.press("Escape")
        with page.expect_download() as download:
            fill_in("Money", "Export", "Download CSV")
        assert download.value.path().read_text().startswith("day,")
        page.get_by_role("link", name="Access").click()
        expect(page.get_by_role("row", name="Boosted session")).to_contain_text("first operator")
        assert fits(page) and page.locator("main img").count() == 0


def test_the_form_hands_a_bay_over_from_now(site, visit):
    site.post("drivers", id="ann", bays=["a"])
    site.post("drivers", id="ben")
    site.loop.run(600)
    with visit(f"#{site.issue('operator')['token']}", PHONE) as page:
        page.get_by_role("link", name="Drivers").click()
        for id, bays in (("ann", ""), ("ben", "a")):
            page.get_by_role("row", name=id).get_by_role("button", name="Edit").click()
            page.get_by_label("Bays").fill(bays)
            page.get_by_role("button", name="Save").click()
            expect(page.locator("#toast")).to_contain_text(f"{id} is saved")
    [ann], [ben] = (account["bays"] for account in site.get("drivers")["items"])
    assert from_iso(ann["until"]) == from_iso(ben["since"]) == site.loop.clock.now()


def test_a_driver_saves_a_ready_by_time_for_each_weekday(site, visit):
    site.post("drivers", id="ann", tags=["tag-a"])
    token = site.issue(driver="ann")["token"]
    with visit(f"driver#{token}", PHONE) as page:
        page.get_by_role("heading", name="Your week").click()
        page.get_by_label("Monday").fill("07:15")
        assert fits(page)
        page.locator("#week").get_by_role("button", name="Save").click()
        expect(page.locator("#toast")).to_contain_text("Saved")
    assert site.get("me", site.client(token))["preferences"]["ready_by"] == {"mon": "07:15:00"}


def test_signing_out_in_one_tab_signs_out_the_other_and_spares_a_drivers(site, visit):
    def kept(page):
        expect(page.locator(".legend")).to_contain_text("Planned")
        assert site.token not in page.url + page.evaluate("JSON.stringify(localStorage)")
        return site.client(page.evaluate("localStorage.getItem('wattherd-sign-in')"))

    with visit(f"#{site.token}", DESKTOP) as first:
        sign_ins = [kept(first)]
        second, driver = first.context.new_page(), first.context.new_page()
        with first.expect_navigation():
            second.goto(f"{site.url}/#{site.token}")
        sign_ins += [kept(second), kept(first)]
        driver.goto(site.issue(charger="a")["link"])
        expect(driver.get_by_role("textbox", name="Energy")).to_be_visible()
        second.get_by_role("button", name="Sign out").click()
        for tab in (second, first):
            expect(tab.get_by_label("Token")).to_be_visible()
        assert [each.get("sessions").status_code for each in sign_ins] == [401] * 3
        first.goto(site.url)
        expect(first.get_by_label("Token")).to_be_visible()
        driver.reload()
        expect(driver.get_by_role("textbox", name="Energy")).to_be_visible()

        first.get_by_label("Token").fill(site.token)
        first.keyboard.press("Enter")
        kept(first)
        site.redis.pexpire(*site.redis.keys("*sign-in*"), 1)
        expect(first.get_by_label("Token")).to_be_visible()
