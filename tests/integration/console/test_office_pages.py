"""The operator's forms and the views of money, in headless Chromium."""

import pytest
from playwright.sync_api import expect

from tests.integration.console.test_pages import PHONE, browser, fits  # noqa: F401
from tests.support.office_site import LONG
from wattherd.domain.positions import Bid
from wattherd.domain.series import Series
from wattherd.domain.time import Slots, from_iso
from wattherd.storage.redis.market import market_key, position_field


@pytest.fixture
def open_page(browser):  # noqa: F811
    with browser.new_context(viewport=PHONE, timezone_id="Asia/Tokyo") as context:
        page, errors = context.new_page(), []
        page.set_default_timeout(20_000)
        page.on("pageerror", lambda error: errors.append(error))

        def opened(site, query):
            page.goto(f"{site.url}/?{query}#{site.token}")
            return page

        yield opened
        assert not errors


def press(within, name):
    within.get_by_role("button", name=name, exact=True).first.click()


def test_a_month_is_billed_on_a_phone(office, open_page):
    page = open_page(office, "view=money")
    dialog, tiles = page.get_by_role("dialog"), page.locator(".tiles")
    page.get_by_label("Month").select_option("2024-03")
    expect(tiles).to_contain_text(
        "Billed to drivers€10.88So far, in draftBilled to nobody€5.8016.0 kWh"
    )
    expect(page.get_by_role("row", name="Ada Åsen")).to_contain_text("€3.63")
    name = page.locator(".name", has_text=LONG).first
    assert fits(page) and name.evaluate("e => e.scrollWidth <= e.clientWidth")
    page.get_by_label("Portfolio or area").select_option(label="south")
    expect(tiles).to_contain_text("Charging cost€7.25")
    page.get_by_label("Portfolio or area").select_option(label="All areas")
    press(page, "Assign")
    dialog.get_by_label("Account").fill("bo ")
    dialog.get_by_label("Sessions").select_option(label="All 2 with tag Q7")
    assert fits(page)
    press(dialog, "Assign")
    expect(page.get_by_role("row", name="Bo Berg")).to_contain_text("€13.05")
    press(page, "Close the month")
    expect(dialog).to_contain_text("2 statements for €16.68")
    press(dialog, "Close the month")
    expect(tiles).to_contain_text("On closed statements")
    page.get_by_label("Name or account").fill("ada")
    page.reload()
    expect(page.get_by_role("row", name="Ada Åsen")).to_be_visible()
    expect(page.get_by_role("row", name="Bo Berg")).to_be_hidden()
    with page.expect_download() as download:
        press(page, "Accounting CSV")
    text = download.value.path().read_bytes().decode()
    assert text.startswith("\ufeffnumber,") and "G-000001,2024-04-01,ada,Ada Åsen" in text


def test_accounts_chargers_and_access_on_a_phone(office, open_page):
    page = open_page(office, "view=drivers")
    dialog, ada = page.get_by_role("dialog"), page.get_by_role("row", name="Ada")
    press(page, "Add a driver")
    dialog.get_by_label("Account").fill(" flat-7 ")
    dialog.get_by_label("First day").fill("2024-03-15")
    dialog.get_by_label("Tags").fill("T" * 40)
    press(dialog, "Save")
    expect(dialog.get_by_role("alert")).to_have_text("Id of tag 1 must have at most 36 characters.")
    assert fits(page)
    dialog.get_by_label("Tags").fill("T71;q7")
    press(dialog, "Save")
    expect(page.get_by_role("row", name="flat-7")).to_contain_text("T71, Q7")
    assert office.get("unmatched-sessions")["total"] == 0
    press(ada, "End")
    press(dialog, "End the account")
    expect(ada).to_contain_text("Ended 09:00")
    assert fits(page)
    press(ada, "Edit")
    dialog.get_by_label("Tags").fill("04AA11, new")
    press(dialog, "Save")
    expect(dialog.get_by_role("alert")).to_contain_text("has ended")
    dialog.get_by_label("Last day").fill("")
    press(dialog, "Save")
    expect(ada).not_to_contain_text("Ended")
    ada.get_by_role("button", name="New link").dblclick()
    expect(dialog.get_by_role("img")).to_be_visible()
    press(dialog, "Close")
    assert office.get("tokens", q="ada")["total"] == 1

    page.get_by_role("link", name="Chargers").click()
    press(page.get_by_role("row", name="b1"), "Login")
    press(dialog, "Save")
    expect(page.get_by_role("dialog", name="is saved").get_by_label("Password")).not_to_be_empty()
    press(dialog, "Close")
    assert fits(page)
    press(page, "Add a charger")
    for name, text in (("id", "c1 "), ("node", "north"), ("max_kw", "11040")):
        dialog.locator(f"[name={name}]").fill(text)
    press(dialog, "Admit")
    expect(dialog.get_by_role("alert")).to_contain_text("11040 W is 11.04 kW")
    dialog.locator("[name=max_kw]").fill("22,08")
    press(dialog, "Admit")
    press(dialog, "Close")
    assert office.get("chargers", q="c1")["items"][0]["charger"]["max_kw"] == 22.08
    press(page, "QR sheet")
    dialog.get_by_role("button", name="Make 7 codes").dblclick()
    expect(dialog.locator("figcaption").last).to_contain_text(f"{LONG}Connector 2")
    assert fits(page) and office.get("tokens")["total"] == 2 + 7
    page.emulate_media(media="print")
    expect(page.locator("figure:visible")).to_have_count(7)
    expect(page.locator("main:visible, button:visible")).to_have_count(0)
    page.emulate_media(media="screen")
    press(dialog, "Close")

    page.get_by_role("link", name="Access").click()
    expect(page.get_by_role("region", name="Signed in now")).to_contain_text("This browser")
    expect(page.get_by_text("Ended account ada as of 2024-04-01 09:00.")).to_be_visible()
    assert fits(page)


def test_a_need_is_stated_a_stop_outlasts_a_double_click_and_the_bid_is_shown(make_site, open_page):
    site = make_site(portfolios=[{"rules": [{"gate_closure": "16:00"}]}])
    page = open_page(site, "view=sessions")
    press(page, "a")
    press(page, "State a need")
    form = page.get_by_role("dialog", name="State the need")
    form.get_by_label("Energy").fill("20,5")
    form.get_by_label("Departure").fill("2026-01-15T21:00")
    assert fits(page)
    press(form, "Save")
    expect(page.get_by_role("dialog", name="a", exact=True)).to_contain_text("/ 20.5 kWh")
    assert site.session("a")["need"]["deadline"] == "2026-01-15T20:00:00Z"
    page.get_by_role("button", name="Stop").hover()
    for count in (1, 2):
        page.mouse.down(click_count=count)
        page.mouse.up(click_count=count)
        expect(page.get_by_role("button", name="Follow the plan")).to_be_visible()
    assert fits(page)
    press(page, "Close")
    assert site.session("a")["request"]["stopped"] and site.get("changes")["total"] == 2
    page.get_by_label("Show").select_option("Closed")
    page.reload()
    expect(page.get_by_label("Show")).to_have_value("Closed")

    page.get_by_role("link", name="Bid").click()
    expect(page.get_by_text("There is no bid for Fri 16 Jan")).to_be_visible()
    start = from_iso("2026-01-15T23:00:00Z")
    points = [{"price": p, "volume": mw} for p, mw in ((-500, 0.02), (60, 0.02), (4000, 0.008))]
    curves = [
        {"start": start + n * 900, "end": start + n * 900 + 900, "points": points} for n in (0, 1)
    ]
    facts = {"id": "b", "portfolio": "default", "day": "2026-01-16", "currency": "EUR"}
    bid = Bid(**facts, unit="MW", interpolation="steps", curves=curves)
    bought = Series.on(Slots(start, 900, 1), [20.0])
    fields = position_field(site.settings.portfolios[0], bid.day, "reported", bought)
    site.redis.hset(
        market_key("default"), mapping={"bid:2026-01-16": bid.model_dump_json(), **fields}
    )
    expect(page.locator("tbody tr")).to_have_text(
        [
            "00:002.0 to 5.05.0€50.005.0 up to €60.00 · 2.0 up to €4,000.00",
            "00:152.0 to 5.0–€50.005.0 up to €60.00 · 2.0 up to €4,000.00",
        ]
    )
    assert fits(page)
    with page.expect_download() as download:
        press(page, "Download CSV")
    assert download.value.path().read_text().splitlines()[:2] == [
        "bid,revision,start,end,price,volume_mw",
        "b,1,2026-01-15T23:00:00Z,2026-01-15T23:15:00Z,-500.0,0.02",
    ]


def test_the_cars_alone_are_drawn_beside_what_was_planned(site, open_page):
    site.post(f"{site.path('a')}/need", energy_kwh=30, departure="2026-01-15T16:00:00Z")
    site.loop.run(1800)
    site.post(f"{site.path('a')}/stop")
    site.loop.run(1800)
    timeline = site.get("timeline", hours_back=1, hours_ahead=0)
    planned, drawn = timeline["past_plan_kw"], timeline["charging_kw"]
    assert (planned[1], drawn[1], planned[3], drawn[3]) == (11.04, 11.04, 0, 0)
    assert planned[2] == 11.04 > drawn[2]
    page = open_page(site, "")
    expect(page.locator(".legend")).to_contain_text("Other load")
    page.get_by_label("Load shown").select_option("Cars alone")
    page.reload()
    expect(page.locator(".legend")).to_have_text("ChargingPlannedWas plannedPrice")
    assert page.evaluate("Math.max(...chart.data[0].y)") == 11.04 and fits(page)
