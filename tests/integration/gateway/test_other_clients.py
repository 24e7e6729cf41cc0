"""Chargers that leave out, ignore or misdate what the gateway would like to have."""

import pytest

from tests.support.charge_point import ChargePoint, soon
from wattherd.domain.time import HOUR, from_iso, to_iso
from wattherd.settlement.metering import book
from wattherd.storage.redis.fleet import RedisFleetStore
from wattherd.storage.redis.sessions import RedisSessionStore
from wattherd_gateway import connection
from wattherd_gateway.transport import peer

SETTING_UP = ("GetConfiguration", "ChangeConfiguration", "GetVariables", "SetVariables")


def silent(_):
    return ChargePoint.SILENCE


def set_clock(charger, stamp):
    charger.stamp = lambda ago_s=0: to_iso(from_iso(stamp) - ago_s)


@pytest.mark.parametrize("stamp", ["1970-01-01T06:00:03Z", "2037-01-01T00:00:00Z"])
def test_a_backlog_with_impossible_stamps_is_booked_in_full(bench, version, stamp):
    charger = bench.booted(version)
    set_clock(charger, stamp)
    charger.start(5000, ago_s=6 * HOUR)
    for hour in range(1, 6):
        charger.sample(wh=5000 + 9000 * hour, stamp=charger.stamp((6 - hour) * HOUR))
    charger.stop(59_000)
    [(record, kwh)] = bench.reader()
    assert (record.ended is not None, kwh) == (True, 54)
    [readings] = RedisSessionStore(bench.redis).readings("site", [record.id])
    assert list(readings.at) == [bench.now - 6 * HOUR, bench.now], "over the time that it took"


def test_a_backlog_that_runs_into_a_live_session_loses_nothing(bench, version):
    charger = bench.booted(version)
    set_clock(charger, "1970-01-01T04:00:00Z")
    charger.start(5000, ago_s=4 * HOUR)
    charger.sample(wh=45_000, watts=10_000)
    assert bench.live()[0].power_kw == 10
    bench.restart()
    session, charger = charger.session, bench.dial(version)
    charger.session = session
    bench.wait(36)
    set_clock(charger, "1970-01-01T04:00:36Z")
    charger.sample(wh=45_100)
    assert bench.live()[0].delivered_kwh == pytest.approx(40.1)


def test_a_live_session_with_a_stuck_clock_is_booked_as_it_goes(bench, version):
    charger = bench.booted(version)
    set_clock(charger, "2020-01-01T00:00:00Z")
    charger.start(5000)
    bench.wait(600)
    charger.sample(wh=6500)
    assert bench.live()[0].delivered_kwh == pytest.approx(1.5)


@pytest.mark.parametrize(("last_kwh", "booked_kwh"), [(12.0, 7.0), (500.0, 0.0)])
def test_a_closing_register_counts_if_a_clock_an_hour_off_explains_it(last_kwh, booked_kwh):
    assert book([0, 1], [5, last_kwh], 11, ended=True).total_kwh == booked_kwh
    assert book([0, 1], [5, last_kwh], 11).total_kwh == 0


def test_limits_do_not_wait_for_set_up_calls_that_get_no_answer(make_bench, version, monkeypatch):
    for module in (peer, connection):
        monkeypatch.setattr(module, "GIVE_WAY_S", 0.05)
    bench = make_bench(call_timeout_s=3600)
    charger = bench.dial(version, script=dict.fromkeys(SETTING_UP, silent))
    charger.boot()
    charger.start()
    for kw in (6.9, 4.14):
        bench.send(charger.session, kw)
        soon(lambda kw=kw: charger.profiles() and charger.allows_kw() == [kw])


def test_a_charger_that_answers_every_set_up_call_with_an_error_is_steered(bench, version):
    charger = bench.booted(version, script=dict.fromkeys(SETTING_UP, lambda _: "NotImplemented"))
    charger.start()
    assert bench.command(charger.session, 6.9)["accepted"]
    assert charger.allows_kw() == [6.9]


def test_a_default_that_gets_no_answer_does_not_keep_the_limit_from_the_car(make_bench):
    bench = make_bench(call_timeout_s=0.5)
    charger = bench.charging()
    charger.script = {"SetChargingProfile": lambda p: silent(p) if "TxDefault" in str(p) else None}
    bench.send(charger.session, 0)
    soon(lambda: bench.metric("commands_total", outcome="unanswered"))
    assert (charger.allows_kw(0, 1800), bench.said("ack")) == ([0, 4.14], [])


def test_a_sandbox_admits_without_reading_the_fleet_again_and_never_shrinks_a_charger(bench):
    ours, other = (RedisFleetStore(bench.redis, bench.settings) for _ in range(2))
    ours.admit_unplaced("a", 2)
    first = ours.load().area_of["a"].chargers["a"]
    ours.admit_unplaced("b")
    assert ours.load().area_of["a"].chargers["a"] is first
    other.admit_unplaced("a", 1)
    other.admit_unplaced("c")
    ours.admit_unplaced("b", 3)
    for store in (ours, other):
        chargers = store.load().areas["site"].chargers.values()
        assert {c.id: c.connectors for c in chargers} == {"CP-1": 1, "a": 2, "b": 3, "c": 1}
