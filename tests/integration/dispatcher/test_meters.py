import asyncio
import json
import threading
import time

import numpy as np
import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.loop import Loop
from tests.support.servers import Peer, free_port, wait_for
from wattherd.domain.series import Prices, Series
from wattherd.domain.sessions import Sessions
from wattherd.domain.settings import Settings
from wattherd.domain.time import DAY, HOUR, Slots, from_iso
from wattherd.files.write import write_prices, write_sessions
from wattherd.local.launcher import launch
from wattherd.messaging import topics
from wattherd.messaging.message import Message
from wattherd.storage.redis.dead_letters import RedisDeadLetterStore
from wattherd.storage.redis.meters import RedisBaseLoadStore, RedisMeterStore
from wattherd.storage.redis.plans import RedisPlanStore
from wattherd.storage.redis.prices import RedisPriceStore
from wattherd_ingest.service import Ingest

NOW = from_iso("2026-06-15T09:00:00Z")
SHELLY = {
    "topic": "shellypro3em/status/em:0",
    "current": ["a_current", "b_current", "c_current"],
    "power": ["a_act_power", "b_act_power", "c_act_power"],
}
TASMOTA = {"topic": "tele/meter/SENSOR", "current": [f"ENERGY.Current.{n}" for n in range(3)]}


def metered(**meter):
    return Settings(meters=[{"id": "main", "node": "default", **meter}])


def shown(redis):
    reading = RedisMeterStore(redis).newest("default").get("main")
    return reading and reading.kw_and_amps(230)


@pytest.mark.parametrize(
    ("source", "topic", "payload", "expected"),
    [
        ({}, topics.topic("meters", "main", "reading"), {"power_kw": 6.9}, (6.9, 10, 10, 10)),
        (
            {"mqtt": SHELLY},
            SHELLY["topic"],
            {"a_current": 10, "b_current": 4, "c_current": 1}
            | {"a_act_power": 2300, "b_act_power": -900, "c_act_power": 200},
            (1.6, 10, -4, 1),
        ),
        ({"mqtt": TASMOTA}, TASMOTA["topic"], {"ENERGY": {"Current": [1, 2, "7"]}}, (2.3, 1, 2, 7)),
    ],
)
def test_readings_arrive_as_meters_publish_them(
    make_context, redis, source, topic, payload, expected
):
    ingest = Ingest(make_context(metered(**source)))
    ingest.step(NOW, [Message(topic, json.dumps(payload).encode(), retain=True)])
    assert shown(redis) is None
    ingest.step(NOW, [Message(topic, json.dumps(payload).encode())])
    assert shown(redis) == pytest.approx(expected)


def test_other_messages_on_a_meters_topic_pass_and_broken_ones_are_kept(make_context, redis):
    payloads = [b'{"Time": 1}', b'{"ENERGY": {"Current": [1, 2]}}', b"offline"]
    received = [Message(TASMOTA["topic"], payload) for payload in payloads]
    Ingest(make_context(metered(mqtt=TASMOTA))).step(NOW, received)
    reasons = [letter.reason for letter in RedisDeadLetterStore(redis).newest()]
    assert reasons == ["malformed: not JSON", "malformed: there is no number at ENERGY.Current.2"]
    assert shown(redis) is None


def test_a_modbus_meter_is_polled_once_it_answers(make_context, mqtt_url):
    port = free_port()
    modbus = {"host": "127.0.0.1", "port": port, "current": [6, 8, 10], "power": [52]}
    settings = Settings(
        servers={"mqtt_url": mqtt_url},
        meters=[{"id": "main", "node": "default", "modbus": modbus | {"interval_s": 0.1}}],
    )
    registers = [
        SimData(6, values=[10.5, 20.0, 30.0], datatype=DataType.FLOAT32),
        SimData(52, values=13915.0, datatype=DataType.FLOAT32),
    ]

    async def serve():
        server = ModbusTcpServer(SimDevice(1, registers), address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        await asyncio.to_thread(done.wait, 60)
        await server.shutdown()

    done, ingest = threading.Event(), Ingest(make_context(settings, now=NOW))
    meter = threading.Thread(target=lambda: asyncio.run(serve()))
    with Peer(mqtt_url, "wattherd/v1/meters/+/reading") as peer:
        ingest.step(NOW, [])
        meter.start()
        try:
            reading = peer.expect("reading")
        finally:
            done.set()
            ingest.close()
            meter.join()
    assert reading["current_a"] == [10.5, 20, 30]
    assert reading["power_kw"] == pytest.approx(13.915)


class Building:
    """Six cars on a 125 A fuse that lends, and a meter that the test plays."""

    def __init__(self, redis, tmp_path, *services, node=(), tariff=(), stated_kwh=80):
        names = [f"c{n}" for n in range(6)]
        told = {"stated_departure": NOW + 9 * HOUR, "stated_energy_kwh": stated_kwh}
        cars = Sessions.of([NOW + 20] * 6, NOW + 9 * HOUR, 80, station=names, **told)
        write_sessions(tmp_path / "sessions.csv", cars)
        prices = Prices.on(Slots(NOW, HOUR, 12), [100] * 6 + [60] * 6)
        write_prices(tmp_path / "prices.csv", prices)
        RedisPriceStore(redis).put("default", prices)
        settings = Settings(
            servers={"state_dir": tmp_path},
            simulator={"sessions": tmp_path / "sessions.csv", "prices": tmp_path / "prices.csv"},
            portfolios=[{"market": "spot", "tariffs": [dict(tariff)]}],
            nodes=[{"id": "main", "limit_a": 125, "base_load_a": 100, "lends": True, **dict(node)}],
            chargers=[{"id": name, "node": "main"} for name in names],
            meters=[{"id": "main", "node": "main", "mqtt": TASMOTA}],
        )
        self.loop = Loop(redis, settings, NOW, "simulator", "ingest", "dispatcher", *services)

    @property
    def cars_a(self):
        world = self.loop.services["simulator"]._world
        return sum(bay.current_a[0] for bay in world.occupied)

    def run(self, seconds, base_a):
        for _ in range(round(seconds / 5)):
            self.loop.step(5)
            if base_a is not None:
                reading = {"ENERGY": {"Current": [base_a + self.cars_a] * 3}}
                self.loop.publish(Message(TASMOTA["topic"], json.dumps(reading).encode()))
                self.loop.step()

    def commands_sent(self):
        return sum(message.topic.endswith("/command") for message in self.loop.published)


def test_room_is_lent_taken_back_at_a_step_and_ends_with_the_meter(redis, tmp_path):
    building = Building(redis, tmp_path)
    building.run(200, base_a=30)
    assert building.cars_a == pytest.approx(94, abs=0.2)
    before = building.commands_sent()
    building.run(100, base_a=30)
    assert building.commands_sent() - before <= 6

    building.run(5, base_a=90)
    building.loop.step(5)
    assert 30 < building.cars_a <= 125 - 90

    building.run(120, base_a=30)
    assert building.cars_a > 90
    building.run(45, base_a=None)
    assert 18 <= building.cars_a <= 25
    assert building.loop.metric("dispatcher", "wattherd_area_meters_silent", area="main") == 1


def test_base_load_is_the_meter_less_our_chargers(redis, tmp_path):
    Building(redis, tmp_path).run(910, base_a=30)
    assert RedisBaseLoadStore(redis).get("main", "main").value == pytest.approx([20.7], abs=0.3)


def test_plans_use_the_forecast_solar_surplus_where_it_is_cheaper(redis, tmp_path):
    week = Slots(NOW - 7 * DAY - 9 * HOUR, HOUR, 7 * 24 + 9)
    sunny = np.isin(week.starts % DAY // HOUR, (11, 12))
    RedisBaseLoadStore(redis).put("main", "main", Series.on(week, np.where(sunny, -15.0, 10.0)))
    building = Building(
        redis, tmp_path, "forecaster", "optimizer", tariff={"export_per_mwh": 20}, stated_kwh=10
    )
    building.run(30, base_a=14)
    plan = RedisPlanStore(redis).get("main").plan
    by_hour = plan.total_kw.reshape(-1, 4).mean(axis=1)
    assert by_hour[:6] == pytest.approx([0, 0, 15, 15, 0, 0])
    assert by_hour[6:].sum() == pytest.approx(30, abs=0.2)


def test_the_running_services_answer_a_step_at_its_reading(tmp_path):
    (tmp_path / "wattherd.toml").write_text(
        'nodes = [{id = "main", limit_a = 80, base_load_a = 75, lends = true}]\n'
        'chargers = [{id = "c", node = "main", max_kw = 22.08}]\n'
        'meters = [{id = "m", node = "main", includes_chargers = false}]\n'
    )
    box = "wattherd/v1/chargers/c/"
    with launch(tmp_path / "wattherd.toml", throwaway=True) as stack:
        stack.start(["ingest", "dispatcher"])
        with Peer(stack.mqtt_url, box + "command") as peer:

            def obey_until(amps):
                command = peer.expect("command")
                ack = {"epoch": command["epoch"], "seq": command["seq"], "accepted": True}
                peer.send(box + "ack", ack)
                limits = [period["limit_kw"] for period in command["schedule"]]
                return command if limits and max(limits) == pytest.approx(amps * 0.69) else None

            peer.send("wattherd/v1/meters/m/reading", {"current_a": [10, 10, 10]})
            peer.send(
                box + "event", {"id": "e", "type": "started", "session": "s", "at": time.time()}
            )
            wait_for(lambda: obey_until(32))
            read_at = time.time()
            peer.send("wattherd/v1/meters/m/reading", {"current_a": [70, 10, 10]})
            cut = wait_for(lambda: obey_until(9))
    # The next round would come ten seconds later, so this shows that the reading set it off.
    assert from_iso(cut["schedule"][0]["start"]) - read_at < 5
