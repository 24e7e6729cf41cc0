"""What is asked once, and what the live services learn of a driver."""

from datetime import time

import pytest

from tests.support.console_site import LEAVES, START
from wattherd.domain.needs import Seen
from wattherd.domain.preferences import Preferences
from wattherd.domain.sessions import Sessions
from wattherd.domain.time import from_iso, local_day, to_iso
from wattherd.storage.redis.history import RedisHistoryStore
from wattherd.storage.redis.market import market_key, warning_field


@pytest.mark.parametrize(
    ("now", "leaves"),
    [
        ("2026-01-15T05:00:00Z", "2026-01-15T06:00:00Z"),
        ("2026-01-15T17:00:00Z", "2026-01-16T08:30:00Z"),
        ("2026-01-16T17:00:00Z", None),
        ("2026-01-18T09:00:00Z", None),
        ("2026-01-18T17:00:00Z", "2026-01-19T06:00:00Z"),
    ],
)
def test_the_next_ready_by_time_is_todays_or_tomorrows(now, leaves):
    week = Preferences(ready_by={"thu": time(7), "fri": time(9, 30), "mon": time(7)})
    assert week.next_departure(from_iso(now), "Europe/Berlin") == (leaves and from_iso(leaves))


def test_a_ready_by_time_is_applied_at_plug_in_and_the_energy_stays_open(make_site):
    site = make_site()
    site.post("chargers", charger={"id": "c", "node": "garage"})
    site.post("drivers", id="ann", tags=["tag-c"])
    ann = site.driver(driver="ann")
    assert ann.put("me/preferences", json={"ready_by": {"someday": "07:00"}}).status_code == 422
    week = {"thu": "07:00", "fri": "06:45"}
    assert ann.put("me/preferences", json={"ready_by": week}).is_success
    site.says("c", "event", id="1", type="started", session="s", user="tag-c", meter_kwh=0)
    site.loop.run(600)
    need = site.session("c")["need"]
    assert need["deadline"] == "2026-01-16T05:45:00Z" and not need["energy_is_stated"]


def test_the_history_learns_what_was_stated_and_who_left_short(site):
    driver = site.driver(charger="a")
    site.post(f"me/{site.path('a')}/need", driver, energy_kwh=30, departure=to_iso(LEAVES))
    site.loop.step()
    history, now = RedisHistoryStore(site.redis), site.loop.clock.now()
    history.put_seen(
        "site", {"full": Seen(now, None, None, True), "not": Seen(now, None, None, False)}
    )
    ids = [site.session("a")["id"], "full", "not", "imported"]
    history.put("site", Sessions.of([START + n for n in range(4)], LEAVES, 12, id=ids))
    past = history.get("site")
    assert (past.stated_departure[0], past.stated_energy_kwh[0]) == (LEAVES, 30)
    assert past.left_short == pytest.approx([1, 0, 1, float("nan")], nan_ok=True)


def test_the_console_shows_a_refused_report(make_site):
    site = make_site(portfolios=[{"market": "day-ahead"}])
    field = warning_field("refused", local_day(START, "Europe/Berlin"))
    site.redis.hset(market_key("default"), field, "in.csv: check the unit")
    texts = [problem["text"] for problem in site.get("overview")["problems"]]
    assert "Cleared volumes were refused: in.csv: check the unit." in texts
