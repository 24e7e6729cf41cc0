"""The operator's page says what is not known yet, and its parts agree with each other."""

import pytest
from playwright.sync_api import expect

from tests.integration.console.test_office_pages import open_page, press  # noqa: F401
from tests.integration.console.test_pages import browser, fits  # noqa: F401
from tests.support.billing_site import at
from tests.support.office_site import LONG
from tests.support.played_site import DEPOT, TWO_PORTFOLIOS, Played
from wattherd.domain.time import from_iso
from wattherd.messaging.payloads import Event
from wattherd.storage.redis.intake import RedisIntakeStore

# ruff: noqa: F811


def test_money_says_what_the_ledger_has_yet_to_settle(office, open_page):
    assert office.get("unsettled", month="2024-03")["energy_kwh"] == 0
    events = [
        Event(id=kind, type=kind, at=at(32, hour), session="new", meter_kwh=kwh, user="XX9")
        for kind, hour, kwh in (("started", 6, 0), ("ended", 8, 9.4))
    ]
    RedisIntakeStore(office.garage.redis).put("north", LONG, events, at(32, 9))
    unsettled = office.get("unsettled")
    assert (unsettled["energy_kwh"], unsettled["unmatched_kwh"]) == (9.4, 9.4)
    assert from_iso(unsettled["next_round_at"]) == at(32, 10)
    assert office.get("unsettled", area="south")["energy_kwh"] == 0

    page = open_page(office, "view=money")
    main, days = page.locator("main"), page.get_by_role("region", name="Settlement")
    expect(main).to_contain_text("yet to settle 9.4 kWh, which the amounts below leave out")
    expect(main).to_contain_text("due at 10:00")
    expect(main).to_contain_text("with no account9.4 kWh more to settle")
    expect(days.locator("td:first-child")).to_have_text(["Mon 1 Apr"])
    press(page.get_by_role("row", name="XX9"), "Assign")
    page.get_by_role("dialog").get_by_label("Account").fill("ada åsen")
    press(page.get_by_role("dialog"), "Assign")
    expect(main).to_contain_text("Accounts have charged 9.4 kWh")
    assert fits(page)
    page.get_by_label("Month").select_option("2024-03")
    expect(days.locator("td").first).to_have_text("Sun 31 Mar")
    expect(main).not_to_contain_text("to settle")
    page.get_by_role("link", name="Chargers").click()
    press(page.get_by_role("row", name="b1"), "Login")
    expect(page.get_by_role("dialog")).to_contain_text("needs none if it connects over MQTT")


def test_a_bid_that_missed_the_gate_is_not_cleared(make_site):
    site = make_site(portfolios=[{"market": "day-ahead"}])
    site.loop.run(600)
    bid = site.get("overview")["bid"]
    assert bid["fallback"] == "missed-gate" and bid["cleared_kwh"] is not None
    assert bid["state"] == "missed"


@pytest.mark.parametrize("reports", [False, True])
def test_a_charger_that_does_not_answer_is_offline_unless_it_reports(make_site, reports):
    site = make_site(simulated=False, **DEPOT)
    played = Played(site, [f"c{n}" for n in range(10)])
    played.plug_in("c0", 200, 2)
    played.run(180)
    played.heard.remove("c0")
    site.post(f"{site.path('c0')}/stop")
    for _ in range(6):
        played.run(30)
        if reports:
            site.says("c0", "telemetry", session="s", meter_kwh=None, power_kw=50)
    [charger] = site.get("chargers", state="trouble")["items"]
    expected = ("refusing", 50) if reports else ("offline", None)
    assert (charger["state"], site.session("c0")["power_kw"]) == expected
    overview = site.get("overview")
    [banner] = [each["text"] for each in overview["problems"] if "c0" in each["text"]]
    assert float(banner.split()[0]) == pytest.approx(overview["kept_kw"], abs=0.05)
    assert f"c0 ({charger['state']}" in banner and overview["kept_kw"] > 0


def test_every_tab_shows_and_a_phone_folds_the_banners(make_site, open_page):
    site = make_site(**TWO_PORTFOLIOS, shadow=True)
    site.says("a", "telemetry", power_kw="much")
    page = open_page(site, "view=grid")
    banners = page.locator("#problems .alert:visible")
    expect(banners).to_have_count(1)
    page.locator("#problems").get_by_role("button", name="more").click()
    expect(page.locator("#problems code")).to_have_text("wattherd dead-letters")
    expect(page.locator("#problems code")).to_be_visible()
    for width in (390, 1100, 1200, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        assert fits(page) and page.locator("nav").evaluate("e => e.scrollWidth <= e.clientWidth")
    expect(page.locator("#problems button")).to_be_hidden()
