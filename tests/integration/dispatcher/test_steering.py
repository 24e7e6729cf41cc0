"""Simulator, ingest, optimizer and dispatcher together."""

import json
from datetime import date

import pytest

from tests.support.loop import Loop
from wattherd.app.settle import SettlementReader
from wattherd.domain.series import Prices
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, Slots, from_iso, to_iso
from wattherd.files.write import write_prices, write_sessions
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.planning import SolverError
from wattherd.simulation.demo.play import STEPPED_CONTROL
from wattherd.simulation.meters import SimulatedMeters
from wattherd.storage.redis.keys import area_key
from wattherd.storage.redis.leases import Leases
from wattherd.storage.redis.live import RedisLiveArea
from wattherd.storage.redis.prices import RedisPriceStore
from wattherd.storage.store import LiveStore

START = from_iso("2026-01-15T14:00:00Z")
PRICES = Prices.on(Slots(START, HOUR, 8), [400, 300, 20, 10, 200, 200, 200, 200])
ALL = ("simulator", "ingest", "optimizer", "dispatcher")


@pytest.fixture
def play(redis, tmp_path):
    """Two cars that come at START and leave five hours later."""

    def start(*services, charger=(), **columns):
        leaves = START + 5 * HOUR
        told = {"stated_departure": leaves, "stated_energy_kwh": 8, "station": ["a", "b"]}
        cars = Sessions.of([START + 60] * 2, leaves, 8, id=["s1", "s2"], **told | columns)
        write_sessions(tmp_path / "sessions.csv", cars)
        write_prices(tmp_path / "prices.csv", PRICES)
        RedisPriceStore(redis).put("default", PRICES)
        settings = Settings(
            servers={"state_dir": tmp_path},
            simulator={"sessions": tmp_path / "sessions.csv", "prices": tmp_path / "prices.csv"},
            clock={"kind": "stepped"},
            control=STEPPED_CONTROL,
            portfolios=[{"market": "spot"}],
            nodes=[{"id": "site", "limit_kw": 12}],
            chargers=[{"id": id, "node": "site", **dict(charger)} for id in "ab"],
        )
        loop = Loop(redis, settings, START, *services)
        loop.step()

        def settle():
            loop.stop("simulator")
            meters = SimulatedMeters.read(tmp_path)
            assert meters.exceeded_kwh == 0
            reader = SettlementReader(LiveStore(redis, settings), settings.portfolios[0])
            reader.refresh()
            return meters, reader.statement(date(2026, 1, 15), loop.clock.now()).totals

        return loop, settle

    return start


def by_hour(meters):
    hours = [0.0] * 6
    for minute, kwh in meters.minute_kwh.items():
        hours[int((minute * 60 - START) // HOUR)] += kwh
    return hours


def test_cars_charge_in_the_cheapest_hours_that_the_limit_allows(play):
    loop, settle = play(*ALL)
    loop.run(5.25 * HOUR)
    meters, _ = settle()
    assert list(meters.session_kwh.values()) == pytest.approx([8, 8], abs=0.01)
    hours = by_hour(meters)
    assert hours[:2] == [0, 0]
    assert hours[3] > 10.5


def test_without_an_optimizer_cars_charge_at_once_within_the_limit(play):
    loop, settle = play("simulator", "ingest", "dispatcher")
    loop.run(2 * HOUR)
    meters, _ = settle()
    assert sum(meters.session_kwh.values()) == pytest.approx(16, abs=0.01)


def test_a_failing_solver_leaves_the_last_plan_in_force(play, monkeypatch):
    def fail(*_, **__):
        raise SolverError("no plan")

    loop, settle = play(*ALL)
    loop.run(HOUR / 2)
    monkeypatch.setattr("wattherd.app.plan.planner.plan_area", fail)
    loop.run(4.75 * HOUR)
    assert loop.metric("optimizer", "wattherd_plan_failures_total") > 0
    meters, _ = settle()
    assert by_hour(meters)[:2] == [0, 0]
    assert sum(meters.session_kwh.values()) == pytest.approx(16, abs=0.05)


def test_without_a_dispatcher_cars_take_their_fallbacks(play):
    loop, settle = play(*ALL)
    loop.run(600)
    loop.stop("dispatcher")
    loop.run(3 * HOUR)
    meters, _ = settle()
    assert sum(meters.session_kwh.values()) == pytest.approx(16, abs=0.01)


def test_a_restarted_dispatcher_goes_on_from_the_store(play):
    loop, settle = play(*ALL)
    for _ in range(21):
        loop.run(900)
        loop.start("dispatcher")
    acks = [json.loads(m.payload) for m in loop.published if m.topic.endswith("/ack")]
    assert all(ack["accepted"] for ack in acks)
    assert sum(settle()[0].session_kwh.values()) == pytest.approx(16, abs=0.01)


def test_discharge_reaches_the_chargers_and_is_settled(play):
    loop, settle = play(*ALL, charger={"max_discharge_kw": 11}, battery_kwh=60, arrival_soc=0.6)
    loop.run(5.25 * HOUR)
    meters, totals = settle()
    assert by_hour(meters)[0] < -4
    assert min(meters.session_kwh.values()) >= 7.9
    assert totals.export_kwh > 4
    assert totals.metered_kwh == pytest.approx(sum(meters.session_kwh.values()), abs=0.01)
    assert totals.cost < 0


def test_a_dispatcher_that_lost_its_lease_sends_nothing(play, redis):
    loop, _ = play("simulator", "ingest", "dispatcher")
    redis.incr(area_key("site", "epoch", "dispatcher"))
    dispatcher = loop.services.pop("dispatcher")
    loop.step(300)
    loop.published.clear()
    dispatcher.step(loop.clock.now(), [])
    assert loop.published == []


def test_an_acknowledgement_read_after_a_stall_counts_from_when_it_was_read(play):
    loop, _ = play("simulator", "ingest", "dispatcher")
    dispatcher, began = loop.services.pop("dispatcher"), loop.clock.now()
    loop.step(300)
    dispatcher.step(loop.clock.now(), [])
    loop.step(60)
    dispatcher.step(began + 340, [])
    replaced = dispatcher._areas["site"].controller.states["a:1"].sent[-2]
    assert replaced.replaced_at == began + 360


def test_replicas_split_the_areas_and_fence_each_other(redis):
    names = [f"area-{n}" for n in range(40)]
    first, second = (Leases(redis, "role", area_key) for _ in range(2))
    assert len(first.hold(names)) == 40
    taken = second.hold(names)
    assert 5 < len(taken) < 35
    lost = next(iter(taken))
    assert not first.write(lost, area_key(lost, "x"), {"who": "first"})
    assert second.write(lost, area_key(lost, "x"), {"who": "second"})
    assert first.hold(names).keys() == set(names) - taken.keys()


def limits_kw(loop, charger):
    sent = (m for m in loop.published if m.topic.endswith(f"/{charger}/command"))
    commands = [json.loads(received.payload) for received in sent]
    return [command["schedule"][0]["limit_kw"] for command in commands if command["session"]]


def test_a_new_car_waits_for_its_plan_but_not_for_long(play):
    loop, _ = play("simulator", "ingest", "dispatcher", "optimizer")
    loop.step()  # The dispatcher sees that an optimizer has started.
    loop.run(120, step_s=60)
    assert set(limits_kw(loop, "a")) == {0}, "the dispatcher hears of it first"

    del loop.services["optimizer"]
    need = {"energy_kwh": 9}
    event = {"id": "e", "type": "need", "session": "s1", "at": to_iso(START + 120), "need": need}
    loop.publish(Message(topics.topic("chargers", "a", "event"), json.dumps(event).encode()))
    loop.step(1)
    assert limits_kw(loop, "a")[-1] == 0
    loop.step(60)
    assert limits_kw(loop, "a")[-1] > 0


def test_a_car_that_turns_out_slow_is_planned_anew_at_once(play):
    loop, _ = play(*ALL, max_kw=3.68, stated_departure=START + HOUR)
    loop.run(240, step_s=30)
    assert loop.metric("optimizer", "wattherd_plan_timestamp_seconds", area="site") > START + 120


def test_under_its_strike_price_a_car_takes_more_than_its_need(play):
    loop, settle = play(*ALL, battery_kwh=60, arrival_soc=0.5)
    loop.step(300)
    need = {"strike_price_per_mwh": 50}
    event = {"id": "e", "type": "need", "session": "s1", "at": to_iso(START + 300), "need": need}
    loop.publish(Message(topics.topic("chargers", "a", "event"), json.dumps(event).encode()))
    loop.run(5 * HOUR)
    meters, _ = settle()
    keen_kwh, other_kwh = meters.session_kwh.values()
    # The limit lets 24 kWh through in the two cheap hours; some is lost to the 6 A minimum.
    assert (14 < keen_kwh <= 16, other_kwh) == (True, pytest.approx(8, abs=4.14 / 12))
    assert by_hour(meters)[:2] == [0, 0]


def test_what_is_seen_of_a_car_reaches_every_reader_of_its_session(play, redis):
    loop, _ = play("simulator", "ingest", "dispatcher", max_kw=[3.68, 11])
    live = RedisLiveArea(redis, "site")

    def seen():
        live.refresh()
        return [(session.seen_phases, session.seen_kw) for session in live.sessions]

    loop.run(60, step_s=60)
    assert seen() == [(None, None), (None, None)]
    loop.run(900, step_s=60)
    assert seen() == [(1, None), (None, None)]
    assert topics.topic("areas", "site", "cars") in [each.topic for each in loop.published]
    # A store from before the fact had a field of its own holds it only in the dispatcher's state.
    redis.hdel(area_key("site", "connector", "a:1"), "observed")
    loop.start("dispatcher")
    loop.step(1)
    live = RedisLiveArea(redis, "site")
    assert seen() == [(1, None), (None, None)]
