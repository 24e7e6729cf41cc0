import hashlib
import hmac
import json
import threading
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.support.console_site import LEAVES, MARKUP, START
from wattherd.domain.time import HOUR, from_iso, to_iso
from wattherd.settlement.statement import whole_sessions
from wattherd.storage.redis.ledger import RedisLedgerStore


def offers(site, driver, charger, kwh, **more):
    found = site.get(f"me/{site.path(charger)}/offers", driver, energy_kwh=kwh, **more)
    return {offer["kind"]: offer for offer in found["items"]}


def choose(site, driver, charger, offer):
    return driver.post(f"me/{site.path(charger)}/choice", json={"offer": offer["id"]})


def test_promises_are_kept_and_billed_as_quoted(site):
    drivers = {charger: site.driver(charger=charger) for charger in ("a", MARKUP)}
    chosen, keys = {}, {}
    for charger, kind in (("a", "red"), (MARKUP, "blue")):
        chosen[charger] = offers(site, drivers[charger], charger, 8)[kind]
        assert choose(site, drivers[charger], charger, chosen[charger]).status_code == 204
        keys[charger] = site.get("me/sessions", drivers[charger])["items"][0]["key"]
    site.loop.step()
    for charger, offer in chosen.items():
        site.loop.run(from_iso(offer["ready_by"]) - site.loop.clock.now())
        assert site.session(charger)["energy_kwh"] >= 7.99
    site.loop.run(LEAVES + HOUR - site.loop.clock.now(), 1800)

    ledger = RedisLedgerStore(site.redis)
    lines = whole_sessions([ledger.statement("default", day) for day in ledger.days("default")])
    for charger, offer in chosen.items():
        ended = site.get(f"me/{site.path(charger)}", drivers[charger], key=keys[charger])
        line = lines[ended["id"]]
        assert line.quoted_per_mwh == ended["receipt"]["price_per_mwh"] == offer["price_per_mwh"]
        assert Decimal(ended["receipt"]["amount"]) == line.billed
        assert float(line.billed) == pytest.approx(float(offer["amount"]), rel=0.05)
        # The next person to scan the code does not get this receipt.
        assert not site.get("me/sessions", drivers[charger])["items"]
        assert drivers[charger].get(f"me/{site.path(charger)}").status_code == 404


def test_a_first_choice_prices_only_the_top_up(site):
    driver = site.driver(charger="a")
    site.post(f"{site.path('a')}/boost")
    site.loop.step()
    site.loop.run(1800)
    taken_kwh = site.session("a")["energy_kwh"]
    offer = offers(site, driver, "a", taken_kwh + 2)["now"]
    assert choose(site, driver, "a", offer).status_code == 204
    [mine] = site.get("me/sessions", driver)["items"]
    so_far = float(mine["receipt"]["amount"])
    assert 0 < so_far < taken_kwh * offer["price_per_mwh"] / 1000 - 0.1
    top_up = 2 * offer["price_per_mwh"] / 1000
    assert float(offer["amount"]) == pytest.approx(so_far + top_up, abs=0.011)
    site.loop.step()
    site.loop.run(LEAVES + HOUR - site.loop.clock.now())
    ended = site.get(f"me/{site.path('a')}", driver, key=mine["key"])
    top_up *= (ended["energy_kwh"] - taken_kwh) / 2
    assert float(ended["receipt"]["amount"]) == pytest.approx(so_far + top_up, abs=0.021)


def test_the_same_room_is_not_promised_twice(site):
    one, other = site.driver(charger="a"), site.driver(charger=MARKUP)
    mine, theirs = offers(site, one, "a", 20), offers(site, other, MARKUP, 20)
    assert choose(site, one, "a", theirs["green"]).status_code == 409
    assert choose(site, one, "a", mine["red"]).status_code == 204
    assert "no longer be kept" in choose(site, other, MARKUP, theirs["red"]).json()["detail"]
    soon = to_iso(START + 2.5 * HOUR)
    theirs = offers(site, other, MARKUP, 20, departure=soon)
    assert [kind for kind, offer in theirs.items() if offer["id"]] == ["green", "blue"]

    requested = {"energy_kwh": 20, "departure": soon}
    assert one.post(f"me/{site.path('a')}/need", json=requested).status_code == 409
    site.post(f"me/{site.path(MARKUP)}/need", other, **requested)
    site.loop.step()
    assert site.session("a")["risk"] is None
    assert site.get("me/sessions", other)["items"][0]["risk"]["cause"] == "limit"


def test_a_grid_operators_surcharge_is_in_the_price(site):
    site.loop.run(600)  # To a whole quarter-hour, by which prices go.
    driver = site.driver(charger="a")
    before = offers(site, driver, "a", 5)["red"]["price_per_mwh"]
    period = {"start": to_iso(START), "end": to_iso(LEAVES), "surcharge_per_mwh": 100}
    site.post("grid-events", id="peak", node="site", periods=[period])
    assert offers(site, driver, "a", 5)["red"]["price_per_mwh"] == before + 100


def test_a_link_opens_no_one_elses_session(site):
    site.post("drivers", id="flat-1", bays=["a", MARKUP])
    site.post("drivers", id="guest", tags=["TAG-B"])
    other = f"me/{site.path(MARKUP)}"
    for driver in (site.driver(charger="a"), site.driver(driver="flat-1")):
        [mine] = site.get("me/sessions", driver)["items"]
        assert (mine["charger"], mine["user"]) == ("a", "")
        tries = [
            driver.get(other, params={"key": mine["key"]}),
            driver.get(f"{other}/offers?energy_kwh=5"),
            driver.post(f"{other}/choice", json={"offer": "red-1"}),
            driver.post(f"{other}/need", json={"energy_kwh": 1, "departure": to_iso(LEAVES)}),
            driver.patch(f"{other}/car", json={"battery_kwh": 50}),
        ]
        assert {reply.status_code for reply in tries} == {404}

    guest = site.driver(driver="guest")
    assert site.get(other, guest)["charger"] == MARKUP
    assert guest.put("me/preferences", json={"choice": "red"}).status_code == 204
    site.says(MARKUP, "event", id="end", type="ended", session="s2")
    assert site.api.delete("drivers/guest").status_code == 204
    assert "guest" not in str(site.get("changes")), "not even in the record of the erasure"
    site.post("drivers", id="guest")
    assert guest.get("me").status_code == 401
    assert site.get("me", site.driver(driver="guest"))["preferences"] is None


def test_a_bay_that_the_api_moves_keeps_its_session_with_the_old_tenant(site):
    site.post("drivers", id="old", bays=["a"])
    site.loop.run(600)
    site.post("drivers", id="old")
    site.post("drivers", id="new", bays=["a"])
    seen = [site.get("me/sessions", site.driver(driver=id))["total"] for id in ("old", "new")]
    assert seen == [1, 0]


def test_the_car_is_described_and_an_operators_stop_stands(site):
    driver, path = site.driver(charger="a"), f"me/{site.path('a')}"
    assert "battery's size" in driver.patch(f"{path}/car", json={"v2g": True}).json()["detail"]
    car = {
        "battery_kwh": 60,
        "soc": 0.75,
        "strike_price_per_mwh": 40,
        "contract": "cpl",
        "v2g": True,
    }
    assert driver.patch(f"{path}/car", json=car).status_code == 204
    told = site.get(path, driver)
    assert told["request"].items() >= {"arrival_soc": 0.75, "contract": "cpl", "v2g": True}.items()
    assert (told["need"]["energy_kwh"], told["need"]["energy_is_stated"]) == (15, True)
    site.post(f"{site.path('a')}/stop")
    assert "operator has stopped" in driver.get(f"{path}/offers?energy_kwh=5").json()["detail"]


def test_a_remembered_choice_is_quoted_at_the_next_plug_in(site):
    site.post("chargers", charger={"id": "home", "node": "site"})
    site.post("drivers", id="flat-1", tags=["mine"])
    driver = site.driver(driver="flat-1")
    usual = {"choice": "departure", "leaves_at": "07:00", "energy_kwh": 9, "battery_kwh": 64}
    assert driver.put("me/preferences", json=usual).status_code == 204
    site.says("home", "event", id="e", type="started", session="s", user="mine", meter_kwh=0)
    [mine] = site.get("me/sessions", driver)["items"]
    assert (mine["need"]["energy_kwh"], mine["need"]["deadline"]) == (9, "2026-01-16T06:00:00Z")
    assert (mine["request"]["battery_kwh"], mine["receipt"]["price_per_mwh"]) == (64, 70)


@pytest.fixture
def hook():
    """A webhook on loopback that fails its first call."""
    calls = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            calls.append((self.headers, self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(500 if len(calls) == 1 else 204)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/missed", calls
        server.shutdown()


def test_the_webhook_is_told_of_a_missed_need_until_it_has_heard(
    make_site, hook, tmp_path, monkeypatch
):
    url, calls = hook
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "secret").write_text("shared\n")
    site = make_site(console={"webhook_url": url, "webhook_secret_file": tmp_path / "secret"})
    site.post("drivers", id="flat-1", email="flat-1@example.org", tags=["tag-a"])
    requested = {"energy_kwh": 30, "departure": to_iso(START + 2 * HOUR)}
    site.post(f"me/{site.path('a')}/need", site.driver(driver="flat-1"), **requested)

    def step():
        site.loop.step(300)
        site.loop.services["console"].close()
        return len(calls)

    assert [step(), step(), step()] == [0, 1, 1]
    assert "webhook" in {problem["code"] for problem in site.get("overview")["problems"]}
    site.redis.delete(*site.redis.keys("*told*"))  # As when the wait for the next try is over.
    assert step() == 2
    site.loop.start("console")
    assert [step(), step()] == [2, 2]

    headers, body = calls[-1]
    assert (
        headers["X-Wattherd-Signature"]
        == "sha256=" + hmac.digest(b"shared", body, hashlib.sha256).hex()
    )
    told = json.loads(body)
    assert (told["driver"]["email"], told["cause"]) == ("flat-1@example.org", "stay")
    assert told["shortfall_kwh"] > 8


def test_the_webhook_is_told_of_a_car_that_is_stopped_short(make_site, hook, monkeypatch):
    url, calls = hook
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    site = make_site(console={"webhook_url": url})
    requested = {"energy_kwh": 24, "departure": to_iso(START + 8 * HOUR)}
    site.post(f"me/{site.path('a')}/need", site.driver(charger="a"), **requested)
    site.post(f"{site.path('a')}/stop")
    site.loop.run(600)
    site.console.close()
    told = json.loads(calls[0][1])
    assert (told["cause"], told["shortfall_kwh"]) == ("stopped", 24)
