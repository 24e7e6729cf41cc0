"""The driver's page on a phone, as drivers use it."""

import re

from playwright.sync_api import expect

from tests.integration.console.test_pages import PHONE, browser, fits, visit  # noqa: F401
from wattherd.domain.audit import AuditEntry
from wattherd_console.guard import DRIVER_CHANGES_AN_HOUR


def refresh(page):
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def plug_in(site, session, **more):
    site.says("home", "event", id=session, type="started", session=session, meter_kwh=0, **more)


def unplug(site, session):
    site.says("home", "event", id=f"{session}-end", type="ended", session=session, meter_kwh=0)


def test_numbers_are_read_as_typed_and_the_page_outlives_a_cut(site, visit):  # noqa: F811
    link = site.issue(charger="a")
    with visit(f"driver#{link['token']}", PHONE) as page:
        status, energy = page.locator("#status"), page.get_by_role("textbox", name="Energy")
        expect(status).to_contain_text("Nothing is promised yet")
        expect(status).not_to_contain_text(re.compile("Ready by|% less"))
        expect(page.locator("#energy-note")).to_contain_text("our estimate")
        for typed, says in (
            ("0", "must be from 0.1 to 2000 kWh"),
            ("", "needs a number"),
            ("3000", "must be from 0.1 to 2000 kWh"),
            ("lots", "must be a number"),
            ("1,500", "is unclear"),
        ):
            energy.fill(typed)
            expect(page.locator("#energy-problem")).to_contain_text(f"Energy {says}")
            expect(page.locator("#offers")).not_to_have_attribute("aria-busy", "true")
            expect(page.locator("#confirm")).to_be_disabled()

        page.context.set_offline(True)
        energy.fill("")
        energy.press_sequentially("20,5")
        expect(page.locator("#no-offer")).to_contain_text("cannot be reached")
        expect(page.locator("#alerts")).to_contain_text("What you see is from 15:05")
        page.context.set_offline(False)
        expect(page.get_by_role("radio", name=re.compile("Green.*Saves €"))).to_be_checked()
        page.get_by_role("button", name="Choose green for €1.44").click()
        expect(status).to_contain_text("of 20.5 kWh")
        expect(status).to_contain_text("Quoted total€1.44")
        expect(status).to_contain_text("less than charging at once")

        page.get_by_role("heading", name="Car and contract").click()
        save = page.locator("#car").get_by_role("button", name="Save")
        for typed in ("0", "58,5"):
            page.get_by_label("Battery").fill(typed)
            save.click()
            if typed == "0":
                expect(page.locator("#car")).to_contain_text("must be from 1 to 2000 kWh")
        expect(page.locator("#saved")).to_contain_text("58.5 kWh battery")
        assert site.session("a")["request"]["battery_kwh"] == 58.5 and fits(page)

        now = site.loop.clock.now()
        made = AuditEntry(at=now, by="a", role="driver", token_id=link["id"], action="choose")
        site.console.context.store.records.audit.put([made] * DRIVER_CHANGES_AN_HOUR)
        page.get_by_role("heading", name="Change your choice").click()
        page.get_by_role("button", name="Charge now").click()
        expect(page.locator("#refused")).to_contain_text("was not made. Try again in 60 min.")

        site.post(f"{site.path('a')}/stop")
        expect(status).to_contain_text("Wanted by")
        expect(page.locator("#no-offer")).to_contain_text("operator has stopped")

        assert site.api.delete(f"tokens/{link['id']}").is_success
        for _ in ("while it is open", "and opened anew"):
            expect(page.get_by_text("This link no longer works")).to_be_visible()
            expect(page.get_by_label("Token")).to_be_hidden()
            page.goto(link["link"])


def test_a_saved_choice_outlives_one_charge_now_and_can_be_forgotten(site, visit):  # noqa: F811
    site.post("chargers", charger={"id": "home", "node": "site"})
    site.post("drivers", id="ann", tags=["mine"])
    token = site.issue(driver="ann")["token"]
    ann, usual = site.client(token), {"choice": "departure", "leaves_at": "07:00", "energy_kwh": 9}
    assert ann.put("me/preferences", json=usual | {"battery_kwh": 64}).is_success
    before = site.get("me", ann)["preferences"]
    plug_in(site, "s", user="mine")
    with visit(f"driver#{token}", PHONE) as page:
        page.get_by_role("heading", name="Change your choice").click()
        page.get_by_role("button", name="Charge now").click()
        expect(page.locator("#toast")).to_contain_text("will be ready by")
        assert site.get("me", ann)["preferences"] == before
        unplug(site, "s")
        expect(page.get_by_text("No car is plugged in")).to_be_visible()
        expect(page.locator("#saved")).to_contain_text("9.0 kWh, by 07:00")
        page.get_by_role("button", name="Forget: Usual choice").click()
        expect(page.locator("#saved")).not_to_contain_text("07:00")
    left = site.get("me", ann)["preferences"]
    assert (left["choice"], left["energy_kwh"], left["battery_kwh"]) == (None, None, 64)


def test_a_phone_at_a_connector_keeps_to_its_own_sessions(site, visit):  # noqa: F811
    site.post("chargers", charger={"id": "home", "node": "site"})
    plug_in(site, "mine")
    with visit(f"driver#{site.issue(charger='home')['token']}", PHONE) as page:
        page.get_by_role("textbox", name="Energy").fill("9")
        page.locator("#offers [type=time]").fill("07:00")
        page.get_by_label("Make this my usual choice").check()
        page.get_by_role("button", name="Choose this time for").click()
        expect(page.locator("#saved")).to_contain_text("9.0 kWh, by 07:00")
        unplug(site, "mine")

        plug_in(site, "strangers")
        refresh(page)
        expect(page.locator("#apply")).to_contain_text("not applied to this car")
        expect(page.locator("#apply")).to_be_visible()
        page.reload()
        expect(page.get_by_role("button", name="keep its receipt")).to_be_visible()
        assert (
            site.get("sessions", state="open", q="home")["items"][0]["request"]["departure"] is None
        )
        unplug(site, "strangers")
        refresh(page)
        expect(page.get_by_text("No car is plugged in")).to_be_visible()
        expect(page.locator(".receipt")).to_have_count(1)
        expect(page.locator("#saved")).to_contain_text("by 07:00")

        plug_in(site, "mine-again")
        refresh(page)
        page.get_by_role("button", name="This is my car: apply").click()
        expect(page.locator("#status")).to_contain_text("Ready byFri 07:00")
        expect(page.locator("#apply")).to_be_hidden()
        unplug(site, "mine-again")
        refresh(page)
        expect(page.locator(".receipt")).to_have_count(2)
