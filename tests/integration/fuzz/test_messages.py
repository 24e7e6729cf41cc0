"""Whatever arrives by MQTT, every service goes on, and a neighbour is steered and settled."""

import json
import re
from contextlib import suppress

import pytest
from pydantic import ValidationError

from tests.support.loop import Loop
from tests.support.mutation import NAMES, Findings, garbled, mutated, seeds
from wattherd.domain.ids import is_identifier
from wattherd.domain.positions import Cleared
from wattherd.domain.settings import Settings
from wattherd.domain.time import HOUR, from_iso, to_iso
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.messaging.schemas import PUBLISHED
from wattherd.storage.redis.plans import RedisPlanStore

NOW = from_iso("2026-01-15T13:00:00Z")
AT, SOON, LATER = (to_iso(NOW + hours * HOUR) for hours in (0, 1, 6))
SETTINGS = Settings.model_validate(
    {
        "servers": {"admit_any_charger": True},
        "planning": {"horizon_hours": 12},
        "nodes": [{"id": "site"}, {"id": "bay", "parent": "site", "limit_a": 32, "lends": True}],
        "chargers": [
            {"id": "good", "node": "site", "fallback_kw": 0},
            {"id": "odd", "node": "bay", "max_discharge_kw": 11},
        ],
        "meters": [
            {"id": "m", "node": "bay"},
            {"id": "n", "node": "site", "mqtt": {"topic": "tele/n", "power": ["ENERGY.Power.0"]}},
        ],
    }
)
NEED = {"energy_kwh": 12, "departure": LATER, "max_kw": 11, "min_a": 8, "charge_now": False}
BATTERY = {"battery_kwh": 60, "arrival_soc": 0.5, "target_soc": 0.8, "reserve_soc": 0.2}
BATTERY |= {"v2g": True, "strike_price_per_mwh": 50, "last_trip_kwh": 5}
SESSION = {"session": "s", "connector": 1, "at": AT, "meter_kwh": 5, "export_kwh": 0}
PERIOD = {"start": AT, "end": SOON}
STARTED = "chargers/odd/event", SESSION | {"id": "1", "type": "started", "user": "u", "need": NEED}
MESSAGES = [
    STARTED,
    ("chargers/odd/event", SESSION | {"id": "2", "type": "need", "need": BATTERY}),
    ("chargers/odd/event", SESSION | {"id": "3", "type": "need", "need": {"product": "green"}}),
    ("chargers/odd/telemetry", SESSION | {"power_kw": 7, "current_a": [10, 10, 10], "soc": 0.5}),
    ("chargers/odd/status", {"at": AT, "state": "charging", "session": "s", "asleep": False}),
    ("chargers/odd/ack", {"connector": 1, "epoch": 1, "seq": 1, "accepted": True, "waits": True}),
    ("chargers/odd/event", SESSION | {"id": "4", "type": "ended", "session": "before"}),
    ("meters/m/reading", {"at": AT, "current_a": [5, 5, 5], "phase_kw": [1, 1, 1], "power_kw": 3}),
    ("tele/n", {"ENERGY": {"Power": [3000]}}),
    ("areas/site/limit", PERIOD | {"id": "l", "node": "bay", "limit_kw": 9, "whole_load": True}),
    ("portfolios/default/prices", {"kind": "day-ahead", "prices": [PERIOD | {"price": 50}]}),
    ("portfolios/default/prices", {"kind": "short", "prices": [PERIOD | {"price": 50}]}),
    ("portfolios/default/cleared", {"unit": "MW", "volumes": [PERIOD | {"volume": 0.01}]}),
    ("portfolios/default/settle", {"day": "2026-01-15"}),
    *(
        (
            "areas/site/grid-event",
            {"id": ask, "node": "bay", "revision": 1, "priority": 1, "payment_per_mwh": 5}
            | {"periods": [PERIOD | {ask: 0.5, "baseline_kw": 9}]},
        )
        for ask in ("limit_kw", "shed_fraction", "price_per_mwh")
    ),
]
MODELS = PUBLISHED | {"cleared": Cleared}
SERVICES = "ingest", "forecaster", "grid", "optimizer", "dispatcher", "ledger"


def received(topic, payload):
    data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return Message(topic if topic == "tele/n" else topics.PREFIX + topic, data)


def play(redis, caplog, messages, settings=SETTINGS):
    """Returns what was published."""
    redis.flushall()
    caplog.clear()
    loop = Loop(redis, settings, NOW, *SERVICES)
    neighbour = STARTED[1] | {"need": {"energy_kwh": 80, "departure": LATER}}
    for each in (received("chargers/good/event", neighbour), *messages):
        loop.publish(each)
    loop.step()
    told = [each.payload for each in loop.published if each.topic.endswith("/good/command")]
    answer = {key: json.loads(told[-1])[key] for key in ("epoch", "seq")} | {"accepted": True}
    loop.publish(received("chargers/good/ack", answer))
    loop.step()
    alive = SESSION | {"at": to_iso(NOW + 1.5 * HOUR), "power_kw": 0}
    loop.publish(received("chargers/good/telemetry", alive))
    loop.step(1.5 * HOUR)
    for record in caplog.records:
        if record.exc_info:
            raise record.exc_info[1]
    last = {each.topic.removeprefix(topics.PREFIX): each.payload for each in loop.published}
    command = json.loads(last["chargers/good/command"])
    assert from_iso(command["expires_at"]) > loop.clock.now(), "the neighbour is not steered"
    plan = RedisPlanStore(redis).get("site").plan
    assert plan.made_at == loop.clock.now(), "the plan is old"
    assert plan.kw_at("good:s", loop.clock.now()) > 11, "the neighbour is not planned"
    assert json.loads(last["portfolios/default/settled"])["day"] == "2026-01-15"
    return loop.published


def test_the_samples_are_valid(redis, caplog):
    play(redis, caplog, [received(*each) for each in MESSAGES])
    assert redis.keys("*dead*") == []


def damaged(random, topic, payload):
    data = json.dumps(mutated(random, payload)).encode()
    return [received(topic, each) for each in (payload, data, garbled(random, data))]


def extreme(random, topic, payload):
    """Odd, and yet valid."""
    model = MODELS.get(topic.rpartition("/")[2])
    for _ in range(20 if model else 0):
        with suppress(ValidationError):
            model.model_validate_json(data := json.dumps(mutated(random, payload)).encode())
            return [received(topic, data)]
    return [received(topic, payload)]


@pytest.mark.parametrize(("change", "count"), [(damaged, 2), (extreme, 3)])
def test_odd_messages_harm_nobody_else(redis, caplog, change, count):
    findings, whole = Findings(), [received(*each) for each in MESSAGES]
    for random in seeds(count):
        messages = [message for each in MESSAGES for message in change(random, *each)]
        with findings.noting([each.payload for each in messages if each not in whole]):
            play(redis, caplog, messages)
    findings.check()


EDGES = {
    "energy_kwh": (0, 5e-324, 5000),
    "departure": ("1970-01-01T00:00:00Z", "2026-01-15T13:00:00.001Z", "2199-12-31T23:59:59Z"),
    "max_kw": (5e-324, 1e-9, 5000),
    "min_a": (5e-324, 80),
    "battery_kwh": (5e-324, 1e-9, 5000),
    "arrival_soc": (0, 1),
    "target_soc": (0, 1),
    "reserve_soc": (0, 1),
    "strike_price_per_mwh": (-1e308, 1e308, 1e25),
    "last_trip_kwh": (0, 5000),
    "contract": ("cpl", "msl", "psc"),
    "product": ("green", "red"),
    "at": ("2025-12-31T13:00:00Z", "2199-12-31T23:59:59Z"),
    "meter_kwh": (0, 1e12),
    "export_kwh": (1e12,),
    "power_kw": (-1e5, 1e5, 5e-324),
    "current_a": ([], [1e5], [-1e5, 0, 1e5]),
    "soc": (0, 1),
}


@pytest.mark.parametrize("v2g", [False, True])
def test_each_field_at_its_limits_harms_nobody_else(redis, caplog, v2g):
    edges = [{name: value} for name, values in EDGES.items() for value in values]
    table, messages = SETTINGS.model_dump(exclude_unset=True), []
    table["planning"] |= {"objective": "v2g" if v2g else "cost"}
    table["nodes"][1]["limit_a"] = 2000
    for number, edge in enumerate(edges):
        table["chargers"] += ({"id": f"c{number}", "node": "bay", "max_discharge_kw": 11},)
        need = NEED | BATTERY | edge | ({"departure": None} if "product" in edge else {})
        started = STARTED[1] | {"at": to_iso(NOW - HOUR), "need": need}
        started |= {"at": edge["at"]} if "at" in edge else {}
        reading = SESSION | {"meter_kwh": 8, "power_kw": 7} | edge
        for kind, payload in (("event", started), ("telemetry", reading)):
            messages.append(received(f"chargers/c{number}/{kind}", payload))
    limit = {"id": "l", "node": "bay", "start": 0, "end": "2199-12-31T23:59:59Z", "limit_kw": 1e308}
    messages.append(received("areas/site/limit", limit))
    play(redis, caplog, messages, Settings.model_validate(table))


def test_identifiers_stay_inside_their_topics_and_keys(redis, caplog):
    names = [name for name in NAMES if is_identifier(name) and name != "good"]
    messages = [
        Message(
            topics.topic("chargers", name, "event"),
            json.dumps(STARTED[1] | {"id": name, "session": name, "user": name}).encode(),
        )
        for name in names
    ]
    # What a client can put in a topic without encoding it.
    for topic, payload in MESSAGES:
        for raw in ("", "%", "%00", "%ff", "..", "{x}", "x" * 300):
            messages.append(received(re.sub("/[^/]+/", f"/{raw}/", topic), payload))
    published = play(redis, caplog, messages)[len(messages) + 1 :]
    assert all(re.fullmatch(r"wattherd/v1/\w+/[\w%~.-]+/[\w-]+", m.topic, re.A) for m in published)
    commanded = {topics.parse(m.topic).id for m in published if m.topic.endswith("command")}
    assert commanded >= set(names)
    for key in redis.scan_iter():
        assert re.fullmatch(rb"[\w:]+(\{[\w:%~.-]+\}[\w:%~.-]*)?", key), key
