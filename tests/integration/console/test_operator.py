import csv
import io
import json
from dataclasses import replace
from urllib.parse import quote

import pytest

from tests.support.console_site import LEAVES, MARKUP, START
from wattherd.domain.time import HOUR, to_iso
from wattherd.messaging.payloads import MeterReading
from wattherd.storage.redis.credentials import RedisCredentialStore
from wattherd.storage.redis.meters import RedisMeterStore


def codes(site):
    return {problem["code"] for problem in site.get("overview")["problems"]}


def test_boost_stop_and_resume_steer_the_car_and_it_says_why(site):
    path = site.path("a")
    waiting = site.get(path)
    assert waiting["why"] == "Waiting until 19:00, when power costs 83% less."
    planned_kwh = sum(step["kw"] / 4 for step in waiting["plan"])
    assert planned_kwh == pytest.approx(waiting["need"]["energy_kwh"], abs=2)
    for verb, reason, kw in (
        ("boost", "boost", 11.04),
        ("stop", "stopped", 0),
        ("resume", "waiting", 0),
    ):
        site.post(f"{path}/{verb}")
        site.loop.step()
        site.loop.run(600)
        assert (site.get(path)["reason"], site.get(path)["power_kw"]) == (reason, kw)
    assert site.get(path)["energy_kwh"] == pytest.approx(11.04 / 6, abs=0.15)


def test_a_temporary_limit_holds_cars_back_and_shows_on_the_tree_and_the_timeline(site):
    site.post(f"{site.path('a')}/boost")
    limit = site.post("limits", node="site", limit_kw=15, end=to_iso(START + HOUR))
    site.loop.run(900)
    assert (site.session("a")["reason"], site.session("a")["power_kw"]) == ("limit", 5)
    top, garage = site.get("nodes")["items"]
    assert (top["limit_kw"], top["base_kw"], top["headroom_kw"], top["used"]) == (15, 10, 0, 1)
    assert (garage["depth"], garage["cars"], garage["headroom_kw"]) == (1, 2, 7)
    line = site.get("timeline", hours_back=0, hours_ahead=1)
    assert line["limit_kw"] == [15, 15, 15, 40, 40]
    assert (line["charging_kw"][:2], line["price_per_mwh"][0]) == ([5, None], 300)
    assert line["plan_kw"][1] > 4

    assert site.api.delete(f"limits/{limit['id']}").status_code == 204
    site.loop.run(600)
    assert site.session("a")["power_kw"] == 11.04
    assert not site.get("limits")["items"]


def test_a_charger_is_admitted_and_its_troubles_are_shown(site):
    def state():
        return site.get("chargers", q="new")["items"][0]["state"]

    site.says("new/1", "status", state="idle")
    assert site.get("chargers")["items"][0]["id"] == "new/1" and state() == "waiting"
    charger = {"id": "new/1", "node": "garage"}
    unsafe = [charger | {"fallback_kw": 11, "connectors": 2}, charger | {"id": "a", "max_kw": 9}]
    assert {site.api.post("chargers", json={"charger": c}).status_code for c in unsafe} == {422}
    tried = site.post("chargers?dry_run=true", charger=charger, security_profile=2)
    assert "needs TLS" in tried["warnings"][-1] and not tried["password"]
    assert state() == "waiting"
    password = site.post("chargers", charger=charger, security_profile=1)["password"]
    assert RedisCredentialStore(site.redis).get("new/1").accepts(password.encode())
    assert state() == "never-heard"

    site.says("new/1", "status", state="idle")
    assert state() == "idle"
    site.says("new/1", "ack", epoch=1, seq=1, accepted=False, reason="no profiles")
    assert site.get("chargers", state="trouble")["items"][0]["detail"] == "no profiles"
    site.says("new/1", "status", state="offline")
    assert state() == "offline" and "chargers" in codes(site)

    link = site.driver(charger="new/1")
    assert site.api.delete(f"chargers/{quote('new/1', safe='')}").status_code == 204
    assert site.get("chargers")["total"] == 2 and link.get("me").status_code == 401


def test_a_waiting_car_is_shown_and_a_removed_charger_stays_until_it_has_left(site):
    def shown():
        site.loop.step(10)
        return [(c["state"], c["detail"]) for c in site.get("chargers", q="new")["items"]]

    def acknowledge():
        commands = (m for m in reversed(site.loop.published) if m.topic.endswith("new/command"))
        command = json.loads(next(commands).payload)
        site.says("new", "ack", epoch=command["epoch"], seq=command["seq"], accepted=True)

    site.post("chargers", charger={"id": "new", "node": "site"})
    site.says("new", "status", state="idle", car_waiting=True)
    site.loop.step(300)
    for _ in range(2):
        acknowledge()
        assert shown()[0][0] == "car-waiting"
    for how, outcome in (("shut", "It is shut"), ("handed-back", "Our profiles are gone")):
        assert site.api.delete("chargers/new", params={"how": how}).status_code == 204
        site.loop.step(60)
        site.loop.step(60)
        assert "confirm" in shown()[0][1]
        acknowledge()
        [(state, detail)] = shown()
        assert (state, detail.startswith(outcome)) == ("removed", True)
    assert site.api.delete("chargers/new", params={"how": "gone"}).status_code == 204
    assert shown() == []


def test_a_charger_that_overdraws_is_named_with_its_node(site):
    assert not codes(site)
    site.loop.run(600)
    site.loop.clock.instant += 60
    site.loop.services["simulator"].step = lambda now, inbox: []
    site.says("a", "telemetry", session="s1", meter_kwh=None, power_kw=13)
    assert site.get("chargers")["items"][0]["state"] == "overdrawing"
    assert site.get("overview")["problems"][0]["text"] == "Load is over a hard limit at garage."


@pytest.mark.parametrize(
    ("reading", "load_a"),
    [
        ({"power_kw": 3.68}, [16, 16, 16]),  # With no wiring stated, it may be any phase.
        ({"power_kw": 11.04}, [16, 16, 16]),
        ({"power_kw": 3.45, "current_a": [5, 5, 5]}, [5, 5, 5]),
    ],
)
def test_power_with_no_currents_is_shown_on_the_fewest_phases_that_explain_it(
    site, reading, load_a
):
    site.post(f"{site.path('a')}/boost")
    site.loop.run(600)
    site.loop.clock.instant += 60
    site.loop.services["simulator"].step = lambda now, inbox: []
    site.says("a", "telemetry", session="s1", meter_kwh=None, **reading)
    assert site.get("nodes")["items"][1]["load_a"] == pytest.approx(load_a, abs=0.1)


def test_services_that_have_stopped_are_noticed(site):
    site.loop.clock.pacing = replace(site.loop.clock.pacing, silent_after_s=15.0)
    site.loop.stop("optimizer")
    site.loop.run(3600, 900)
    texts = [problem["text"] for problem in site.get("overview")["problems"]]
    assert texts[0].startswith("No optimizer is running")
    assert "There is no recent plan for site." in texts


def test_sessions_at_risk_come_first_and_pages_cover_all(site):
    site.says(MARKUP, "event", id="n", type="need", session="s2",
              need={"energy_kwh": 30, "departure": to_iso(START + 2 * HOUR)})  # fmt: skip
    first = site.get("sessions", limit=1)
    assert (first["items"][0]["charger"], first["total"], first["next_offset"]) == (MARKUP, 2, 1)
    assert first["items"][0]["risk"]["shortfall_kwh"] == pytest.approx(
        30 - 11.04 * 115 / 60, abs=0.1
    )
    last = site.get("sessions", limit=1, offset=1)
    assert (last["items"][0]["charger"], last["next_offset"]) == ("a", None)
    assert (
        site.get("sessions", at_risk=True)["total"] == site.get("sessions", q="TAG-A")["total"] == 1
    )


def test_tomorrows_bid_and_its_gate(make_site):
    site = make_site(portfolios=[{"rules": [{"gate_closure": "16:00"}]}])
    bid = site.get("overview")["bid"]
    assert (bid["state"], bid["day"], bid["gate_closure"]) == (
        "due",
        "2026-01-16",
        to_iso(START + HOUR),
    )
    site.loop.run(1800)
    assert site.get("overview")["bid"]["state"] in ("sent", "cleared")
    assert site.get("bids/2026-01-16")["day"] == "2026-01-16"


def test_a_finished_day_shows_its_sessions_savings_and_exports(site):
    site.post("drivers", id="flat-1", name="=Formula", tags=["tag-a"])
    site.post(f"{site.path(MARKUP)}/stop")
    site.loop.run(LEAVES - START + HOUR, 1800)
    closed = site.session("a")
    assert closed["state"] == "closed" and closed["energy_kwh"] > 14
    assert site.api.post(f"{site.path('a')}/boost").status_code == 409

    def table(path):
        reply = site.api.get(path)
        assert reply.status_code == 200, reply.text
        return list(csv.DictReader(io.StringIO(reply.text)))

    line = next(row for row in table("settlement/sessions.csv") if row["session"] == closed["id"])
    assert float(line["import_kwh"]) == pytest.approx(closed["energy_kwh"], abs=1e-3)
    cost = sum(float(day["cost"]) for day in table("settlement/days.csv"))
    assert sum(float(row["cost"]) for row in table("settlement/intervals.csv")) == pytest.approx(
        cost
    )
    saved = site.get("overview")["savings"]
    assert saved["cost"] == pytest.approx(cost, abs=0.02)
    assert saved["direct_cost"] > 3 * cost

    assert site.get("statements")["items"] == [{"month": "2026-01", "closed": False}]
    assert site.get("statements/2026-01")["items"][0]["account"] == "flat-1"
    assert table("statements/2026-01.csv")[0]["name"] == "'=Formula"
    assert "=Formula" in site.api.get("statements/2026-01.html").text


def test_a_live_meter_stands_in_for_the_declared_load_until_it_goes_silent(make_site):
    site = make_site(
        meters=[{"id": "main", "node": "site", "mqtt": {"topic": "m", "power": ["w"]}}]
    )
    reading = MeterReading(at=site.loop.clock.now(), power_kw=31)
    RedisMeterStore(site.redis).put("site", {"main": reading})
    top = site.get("nodes")["items"][0]
    assert (top["metered"], top["base_kw"], top["headroom_kw"]) == (True, 31, 9)
    site.loop.step(300)
    assert site.get("nodes")["items"][0]["base_kw"] == 10 and "meter" in codes(site)
