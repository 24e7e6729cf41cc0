"""What keeps a large fleet's commands prompt, and that it changes no result."""

import json
from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wattherd.control.connector_state import Block
from wattherd.control.ticks import Ticks
from wattherd.domain.grid import Charger
from wattherd.domain.pacing import Pacing
from wattherd.domain.settings import Settings
from wattherd.domain.time import from_iso
from wattherd.messaging import topics
from wattherd.messaging.message import Message, announcement
from wattherd.storage.redis import leases
from wattherd.storage.redis.live import RedisLiveArea
from wattherd_dispatcher import service as dispatching
from wattherd_dispatcher.agenda import Agenda
from wattherd_dispatcher.steering import AreaSteering
from wattherd_ingest.service import Ingest

NOW = from_iso("2026-01-15T12:00:00Z")
AREAS = [f"area-{n}" for n in range(24)]
SETTINGS = Settings(
    nodes=[{"id": area, "limit_kw": 30} for area in AREAS],
    chargers=[{"id": area, "node": area} for area in AREAS],
)


@pytest.fixture
def context(make_context):
    sent = []
    pacing = Pacing(round_budget_s=0.0001)
    return make_context(SETTINGS, now=NOW, publish=sent.append, pacing=pacing), sent


def says(kind, at, session="s", **payload):
    text = json.dumps({"session": session, "at": at, "meter_kwh": 0, **payload})
    return Message(topics.topic("chargers", "area-7", kind), text.encode())


def addressees(received, kind):
    return [topics.parse(each.topic).id for each in received if each.topic.endswith(kind)]


def test_readings_are_announced_together_and_events_at_once(context):
    ingest = Ingest(context[0])

    def announced(after_s, *received):
        return addressees(ingest.step(NOW + after_s, received), "changed")

    assert announced(0, says("telemetry", NOW)) == ["area-7"]
    assert announced(0.2, says("telemetry", NOW + 0.2)) == []
    assert announced(0.3, says("status", NOW - 9, None, state="idle")) == []
    assert announced(2.9) == []
    assert announced(3.0) == ["area-7"]
    assert announced(3.1, says("event", NOW + 1, id="e", type="ended")) == ["area-7"]
    assert announced(3.2, says("status", NOW + 2, state="suspended")) == ["area-7"]
    assert announced(9) == []


def test_news_overtakes_the_routine_rounds_and_every_round_is_still_made(context):
    (context, sent), changed = context, announcement("areas", "area-7", "changed", NOW)
    dispatcher = dispatching.Dispatcher(context)

    def make_every_round(now):
        for _ in range(10 * len(AREAS)):
            dispatcher.step(now, [])
        assert not dispatcher.has_work_left
        assert set(addressees(sent, "command")) == set(AREAS)
        sent.clear()

    make_every_round(NOW)
    # Nothing has been acknowledged, so the next rounds send every command again.
    Ingest(context).step(NOW + 40, [says("event", NOW + 40, id="e", type="started")])
    dispatcher.step(NOW + 40, [changed])
    assert addressees(sent, "command")[0] == "area-7"
    assert json.loads(sent[0].payload)["session"] == "s"
    assert dispatcher.has_work_left
    make_every_round(NOW + 40)


def test_in_lockstep_a_plug_in_is_also_answered_before_the_round(depot, monkeypatch):
    decided = []

    def recording(name):
        decide = getattr(AreaSteering, name)

        def record(steering, now):
            sent = decide(steering, now)
            payloads = (json.loads(each.payload) for each in sent)
            decided.append((name, {payload.get("session") for payload in payloads}))
            return sent

        return record

    loop = depot("simulator", "ingest", "dispatcher")
    for name in ("react", "decide"):
        monkeypatch.setattr(AreaSteering, name, recording(name))
    loop.step(60)
    assert decided[0] == ("react", {"s1", "s2"})
    assert decided[1][0] == "decide"


def test_a_round_follows_a_reaction_however_much_more_news_comes():
    agenda = Agenda(round_s=10.0, gather_s=0.5)
    agenda.round_made("area", 0.0)
    for now in (3.0, 3.2, 3.4):
        agenda.reacted("area", now)
    assert [agenda.due(["area"], now) for now in (3.4, 3.5)] == [[], ["area"]]
    agenda.round_made("area", 3.5)
    assert [agenda.due(["area"], now) for now in (13.4, 13.5)] == [[], ["area"]]


def test_a_dispatcher_among_several_hears_only_of_its_own_areas(make_context, monkeypatch):
    monkeypatch.setattr(leases, "BEAT_S", 1e-9)
    first, second = (dispatching.Dispatcher(make_context(SETTINGS, now=NOW)) for _ in range(2))
    for dispatcher in (first, second, first):
        dispatcher.step(NOW, [])
    heard = [topics.parse(each) for each in (*first.subscriptions, *second.subscriptions)]
    assert sorted(each.id for each in heard if each.kind == "changed") == sorted(AREAS)
    second.close()
    first.step(NOW, [])
    assert topics.every("areas", "changed") in first.subscriptions


def test_a_late_word_of_an_old_session_does_not_hide_the_present_one(context, redis):
    received = [
        says("event", NOW, "new", id="e", type="started"),
        says("telemetry", NOW - 60, "old"),
    ]
    Ingest(context[0]).step(NOW, received)
    live = RedisLiveArea(redis, "area-7")
    live.refresh()
    assert [session.id for session in live.sessions] == ["area-7:new"]


_TIMES = st.one_of(st.floats(-50, 250), st.integers(-5, 25).map(lambda n: 10.0 * n))
_BLOCKS = st.builds(
    Block, _TIMES | st.just(-inf), _TIMES.filter(lambda t: t > 3) | st.just(inf), st.floats(1, 22)
)


@given(st.lists(st.lists(_BLOCKS, min_size=1, max_size=4), min_size=1, max_size=5))
def test_ceilings_summed_in_one_go_equal_those_drawn_one_by_one(connectors):
    ticks, charger = Ticks(3.0, 200.0, 10.0), Charger(id="box", node="area")
    one_by_one = sum(ticks.raster(charger, blocks)[0] for blocks in connectors)
    [total] = ticks.totals_kw([[ticks.steps(blocks) for blocks in connectors]])
    np.testing.assert_allclose(total, one_by_one, atol=1e-9)


@given(st.lists(_BLOCKS, min_size=1, max_size=4), st.floats(3, 300))
def test_a_ceiling_kept_from_an_earlier_decision_is_never_too_low(blocks, later):
    before, ticks = Ticks(3.0, 200.0, 10.0), Ticks(later, later + 200.0, 10.0)
    [kept] = ticks.totals_kw([[before.steps(blocks)]])
    assert (kept >= ticks.raster(Charger(id="box", node="area"), blocks)[0] - 1e-9).all()
