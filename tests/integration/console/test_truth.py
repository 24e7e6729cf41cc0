"""The API says of cars, headroom and limits only what the dispatcher will make true."""

import pytest

from tests.integration.console.test_driver_promises import dispatcher_last_heard
from tests.support.console_site import MARKUP, START
from tests.support.played_site import DEPOT, TWO_PORTFOLIOS, Played
from wattherd.app.area.live import AreaReader
from wattherd.app.bid.pool import pool_areas
from wattherd.domain.time import HOUR, Slots, to_iso


@pytest.fixture
def depot(make_site):
    def make(heard=10, **more):
        site = make_site(simulated=False, **DEPOT | more)
        return site, Played(site, [f"c{n}" for n in range(heard)])

    return make


def state_need(site, energy_kwh=24, hours=8, charger="a", session="s1"):
    need = {"energy_kwh": energy_kwh, "departure": to_iso(START + hours * HOUR)}
    site.says(charger, "event", id="n", type="need", session=session, need=need)


def told(site, charger):
    """The status and the cause of risk, which the operator and the driver must both be told."""
    [mine] = site.get("me/sessions", site.driver(charger=charger))["items"]
    listed = site.session(charger)
    assert (mine["status"], mine["risk"]) == (listed["status"], listed["risk"])
    return mine["status"], mine["risk"] and mine["risk"]["cause"]


def test_a_stopped_car_is_not_on_track(site):
    state_need(site)
    assert (told(site, "a"), told(site, MARKUP)) == (("on-track", None), ("unstated", None))
    site.post(f"{site.path('a')}/stop")
    site.loop.step()
    assert told(site, "a") == ("stopped", "stopped")
    assert site.session("a")["risk"]["shortfall_kwh"] == pytest.approx(24, abs=1)
    overview = site.get("overview")
    assert (overview["cars_at_risk"], overview["needs"]) == (1, {"stopped": 1, "unstated": 1})


def test_a_car_that_stops_drawing_is_not_on_track_whether_or_not_its_charger_says_so(depot):
    site, played = depot()
    played.plug_in("c0", 200, 2)
    played.run(180)
    assert told(site, "c0") == ("on-track", None) and site.session("c0")["power_kw"] > 0
    played.idle.add("c0")
    played.run(180)
    assert told(site, "c0") == ("not-drawing", "not-drawing")
    assert site.session("c0")["reason"] == "not-drawing"
    site.says("c0", "status", state="suspended", session="s")
    assert told(site, "c0") == ("not-drawing", "not-drawing")
    site.says("c0", "telemetry", session="s", meter_kwh=None, power_kw=0, soc=1)
    assert told(site, "c0") == ("ready", None)


def test_a_car_that_waits_and_will_be_short_is_not_told_that_there_is_time(site):
    site.post(f"{site.path('a')}/boost")
    site.loop.run(600)
    site.post(f"{site.path('a')}/resume")
    site.post("limits", node="garage", limit_kw=0, end=to_iso(START + HOUR))
    site.loop.step()
    state_need(site, 25, hours=3)
    site.loop.step(300)
    car = site.get(site.path("a"))
    assert car["risk"]["shortfall_kwh"] == pytest.approx(2, abs=0.2)
    assert car["why"] == "Waiting until 16:00, and will then get as much as it can."


def test_chargers_that_never_connected_are_named_and_counted(depot):
    site, played = depot(heard=7)
    for id in ("c0", "c1"):
        played.plug_in(id, 200, 6)
    played.run(60)
    overview = site.get("overview")
    assert (overview["headroom_kw"], overview["kept_kw"], overview["cars_at_risk"]) == (0, 450, 2)
    first = overview["problems"][0]
    assert first["severity"] == "critical" and "450 kW" in first["text"]
    assert "c7, c8, c9" in first["text"]
    assert site.get("chargers", state="trouble")["total"] == 3
    assert told(site, "c0") == ("at-risk", "limit")
    offers = site.get(f"me/{site.path('c0')}/offers", site.driver(charger="c0"), energy_kwh=200)
    assert not any(offer["id"] for offer in offers["items"])

    played.heard |= {"c7", "c8", "c9"}
    played.run(120)
    overview = site.get("overview")
    assert (overview["kept_kw"], overview["cars_at_risk"], overview["problems"]) == (0, 0, [])


def test_with_no_optimizer_a_car_that_the_limits_starve_is_still_at_risk(depot):
    site, played = depot(heard=7)
    site.loop.stop("optimizer")
    played.plug_in("c0", 200, 6)
    played.run(60)
    assert told(site, "c0") == ("at-risk", "limit")


def test_with_no_dispatcher_a_car_is_judged_by_its_fallback(depot):
    site, played = depot()
    played.plug_in("c0", 500, 6)
    played.run(60)
    assert told(site, "c0") == ("on-track", None)
    site.loop.stop("dispatcher")
    played.run(2100, 300)
    # While a dispatcher is heard, a command that has run out only means that it wants the fallback.
    dispatcher_last_heard(site, 0)
    assert told(site, "c0") == ("on-track", None)
    dispatcher_last_heard(site, 700)
    assert told(site, "c0") == ("at-risk", "fallback")


def test_headroom_kept_for_a_car_out_of_reach_is_promised_to_nobody_else(depot):
    chargers = [DEPOT["chargers"][n] | {"fallback_kw": kw} for n, kw in enumerate((100, 50))]
    site, played = depot(heard=2, nodes=[{"id": "depot", "limit_kw": 150}], chargers=chargers)
    played.plug_in("c0", 20, 12)
    played.plug_in("c1", 400, 6)
    played.run(60)
    assert told(site, "c1") == ("on-track", None)
    played.heard.remove("c0")
    played.run(2400, 60)
    assert site.session("c1")["allowed_kw"] == pytest.approx(50, abs=0.1)
    assert (told(site, "c0"), told(site, "c1")) == (("at-risk", "charger"), ("at-risk", "limit"))
    assert site.get(site.path("c1"))["plan"][1]["kw"] == pytest.approx(50)
    assert site.get("overview")["kept_kw"] == 100
    offers = site.get(f"me/{site.path('c1')}/offers", site.driver(charger="c1"), energy_kwh=200)
    now = next(offer for offer in offers["items"] if offer["kind"] == "now")
    assert now["ready_by"] > to_iso(site.loop.clock.now() + 3 * HOUR)

    played.heard.add("c0")
    played.run(120)
    assert (told(site, "c0")[1], told(site, "c1")[1]) == (None, None)


def test_a_silent_chargers_last_power_is_neither_shown_nor_recorded(depot):
    site, played = depot()
    played.plug_in("c0", 290, 2)
    played.run(120)
    assert site.get("overview")["charging_kw"] > 100
    played.heard.remove("c0")
    played.run(360, 60)
    overview = site.get("overview")
    assert (overview["charging_kw"], overview["cars_charging"], overview["cars_unheard"]) == (
        0,
        0,
        1,
    )
    assert overview["chargers"]["offline"] == 1 and overview["kept_kw"] > 100
    assert site.session("c0")["power_kw"] is None and told(site, "c0") == ("at-risk", "charger")
    played.run(1500, 300)
    assert site.get("timeline", hours_back=0, hours_ahead=0)["charging_kw"] == [None]


def test_a_bid_counts_lasting_silence_and_not_a_passing_one(depot):
    site, played = depot(heard=8)
    played.heard.remove("c0")
    played.run(900, 300)
    now, store = site.loop.clock.now(), site.console.context.store
    snapshot = AreaReader(store, store.fleet.load().areas["depot"]).read(now)
    assert {kept.charger.id for kept in snapshot.unsteered_kw} == {"c0", "c8", "c9"}
    pool = pool_areas([snapshot], now, Slots.covering(now, now + HOUR), site.settings, v2g=False)
    assert pool.hard_kw[1] == pytest.approx(400 - 2 * 150)


def test_a_limit_says_whether_it_is_in_force_and_can_be_kept(site):
    def limit(kw, hours, **more):
        start, end = (to_iso(START + each * HOUR) for each in hours)
        made = site.post("limits", node="site", limit_kw=kw, start=start, end=end, **more)
        return made["in_force"], made["why_not_kept"]

    assert limit(20, (20, 21)) == (False, None)
    assert limit(4, (22, 23)) == (False, "the other load reaches 10 kW")
    assert not site.get("overview")["limits"]
    assert limit(4, (0, 1), whole_load=False) == (True, None)
    assert not site.get("overview")["problems"]
    assert limit(4, (0, 1)) == (True, "the other load reaches 10 kW")
    overview = site.get("overview")
    assert [each["limit_kw"] for each in overview["limits"]] == [4, 4]
    assert overview["problems"][0]["text"].startswith("The limit of 4 kW on site cannot be kept")


def test_the_charts_past_keeps_limits_for_as_long_as_they_were_in_force(site):
    site.post(
        "limits", node="site", limit_kw=15, start=to_iso(START - HOUR), end=to_iso(START + 1800)
    )
    site.loop.run(2700)
    lifted = site.post(
        "limits", node="site", limit_kw=9, whole_load=False, end=to_iso(START + 9 * HOUR)
    )
    site.loop.run(900)
    site.api.delete(f"limits/{lifted['id']}")
    site.loop.run(1800)
    line = site.get("timeline", hours_back=2, hours_ahead=0)
    assert (line["start"], line["limit_kw"]) == (
        to_iso(START - 1800),
        [40, 40, 15, 15, 40, 19, 19, 40, 40],
    )


def test_a_portfolio_scopes_sessions_chargers_and_events(make_site):
    site = make_site(**TWO_PORTFOLIOS)
    period = {"start": to_iso(START + HOUR), "end": to_iso(START + 2 * HOUR), "limit_kw": 5}
    site.post("grid-events", id="e", node="west", periods=[period])
    for path, totals in {
        "sessions": [2, 1, 1],
        "chargers": [2, 1, 1],
        "grid-events": [1, 0, 1],
    }.items():
        scopes = {}, {"portfolio": "homes"}, {"portfolio": "buses"}
        assert [site.get(path, **scope)["total"] for scope in scopes] == totals
        assert site.api.get(path, params={"portfolio": "none"}).status_code == 404
    assert site.get("sessions", portfolio="homes")["items"][0]["charger"] == "a"
