"""Baselines from history, and reports that outlive their readings."""

import numpy as np
import pytest

from wattherd.app.grid_events.intake import GridEvents
from wattherd.domain.errors import InputError
from wattherd.domain.grid_events import GridEvent
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, from_iso
from wattherd.messaging.payloads import Event
from wattherd.settlement.demand_response import NodeMeters
from wattherd.settlement.metering import book, with_pauses
from wattherd.storage.redis.intake import RedisIntakeStore
from wattherd.storage.redis.limits import RedisLimitStore
from wattherd.storage.redis.sessions import RedisSessionStore
from wattherd.storage.store import LiveStore

MONDAY = from_iso("2026-01-12T00:00:00Z")
SETTINGS = Settings(
    nodes=[{"id": "site", "base_load_kw": 5}], chargers=[{"id": "a", "node": "site", "max_kw": 22}]
)


def at(day, hour=0.0):
    return MONDAY + day * DAY + hour * HOUR


def charge(redis, day, kw):
    """From 18:00 to 20:00."""
    told = {"session": f"s{day}"}
    events = [
        Event(id=f"s{day}", type="started", at=at(day, 18), meter_kwh=0, **told),
        Event(id=f"e{day}", type="ended", at=at(day, 20), meter_kwh=2 * kw, **told),
    ]
    RedisIntakeStore(redis).put("site", "a", events, at(day, 20))


def shed(id, start, end, **terms):
    periods = [{"start": start, "end": end, "shed_kw": 3}]
    return GridEvent(id=id, node="site", periods=periods, **terms)


def test_the_history_is_of_like_days_without_events(redis):
    events = GridEvents(LiveStore(redis, SETTINGS))
    events.submit(shed("earlier", at(1, 18), at(1, 20)), "api", at(0))
    for day, kw in {-2: 20, -1: 18, 0: 8, 1: 1, 2: 12}.items():
        charge(redis, day, kw)
    now = at(3, 9)
    thursday = events.submit(shed("thursday", at(3, 19), at(3, 21)), "api", now).record
    saturday = events.submit(shed("saturday", at(5, 19), at(5, 20)), "api", now).record
    assert thursday.baseline.method == saturday.baseline.method == "history"
    limits = RedisLimitStore(redis).get("site", now)
    found = sorted((x.start, x.end, x.limit_kw, x.whole_load) for x in limits)
    assert found == [
        (at(3, 19), at(3, 20), 10 - 3, False),
        (at(3, 20), at(3, 21), 0, False),
        (at(5, 19), at(5, 20), 19 - 3, False),
    ]


def test_without_a_day_of_history_the_plan_is_the_baseline(redis):
    charge(redis, 0, 8)
    event = shed("e", at(1, 18), at(1, 20), baseline="history")
    assert (
        GridEvents(LiveStore(redis, SETTINGS)).submit(event, "api", at(1)).record.baseline.method
        == "plan"
    )


def test_a_long_profile_is_paid_as_it_runs_and_keeps_what_is_settled(redis):
    events, sessions = GridEvents(LiveStore(redis, SETTINGS)), RedisSessionStore(redis)
    evenings = [
        {"start": at(day, 18), "end": at(day, 20), "limit_kw": 15, "baseline_kw": 20}
        for day in range(4)
    ]
    event = GridEvent(id="week", node="site", periods=evenings, payment_per_mwh=1000)
    events.submit(event, "api", at(0))
    paid = {}
    for now in np.arange(at(0), at(6), 3 * HOUR).tolist():
        day, hour = divmod(round((now - MONDAY) / HOUR), 24)
        if hour == 21 and day < 4:
            charge(redis, day, 10)
        if hour == 0:
            sessions.forget("site", [f"a:s{day - 2}"], 10**15, now)
        for record in events.events.due(["site"], now):
            report = events.report(record, now)
            paid[day] = report.status, float(report.payment)
    assert paid[0] == ("running", 20)
    assert paid[4] == ("final", 80)
    assert 5 not in paid
    assert report.measured_kwh == pytest.approx(80)


@pytest.mark.parametrize("base", [{"base_load_kw": 6.9}, {"base_load_a": 10}])
def test_a_report_counts_the_base_load_that_the_cap_left_room_for(base, redis):
    nodes = [{"id": "site"}, {"id": "house", "parent": "site", **base}]
    events = GridEvents(LiveStore(redis, Settings(nodes=nodes, chargers=SETTINGS.chargers)))
    evenings = [
        {"start": at(day, 18), "end": at(day, 20), "limit_kw": 15, "baseline_kw": 20}
        for day in (0, 1)
    ]
    terms = {"payment_per_mwh": 1000, "fine_per_mwh": 1000}
    record = events.submit(GridEvent(id="e", node="site", periods=evenings, **terms), "api", at(0))
    charge(redis, 0, 8.1)
    charge(redis, 1, 12)
    report = events.report(record.record, at(1, 21))
    assert report.asked_kwh == pytest.approx(4 * (20 - 8.1))
    assert float(report.payment) == pytest.approx(2 * (20 - 8.1) + 2 * (20 - 12))
    assert float(report.fine) == pytest.approx(2 * (12 - 8.1))


@pytest.mark.parametrize(
    ("minutes", "kwh", "within"),
    [
        pytest.param([0, 5, 10, 75, 80], [0, 1, 1, 2, 3], 0, id="a pause"),
        pytest.param([0, 5, 75, 80], [0, 1, 3, 4], 0, id="a pause with no closing reading"),
        pytest.param([0, 5, 10, 75], [0, 1, 1, 2], 0, id="a pause that has just ended"),
        pytest.param([0, 5, 75, 80], [0, 1, 15, 16], 12, id="lost readings"),
        pytest.param([0, 80], [0, 8], 6, id="only a start and an end"),
    ],
)
def test_energy_in_an_hour_without_readings(minutes, kwh, within):
    register = with_pauses(book(60 * np.array(minutes), kwh, 12), 12)
    found = NodeMeters([register], []).kwh_between(np.array([600, 0]), np.array([4200, 4800]))
    assert found == pytest.approx([within, kwh[-1]])


def test_an_area_takes_only_so_many_periods(redis):
    events = GridEvents(LiveStore(redis, SETTINGS))
    months = [events.submit(shed(id, at(1), at(31)), "api", at(0)).record for id in "abc"]
    with pytest.raises(InputError, match="at most 10,000 periods"):
        events.submit(shed("d", at(1), at(31)), "api", at(0))
    events.cancel(months[0], "api", at(0))
    assert events.submit(shed("d", at(1), at(31)), "api", at(0)).changed
