"""Whatever a charger sends, its calls are answered, its link stays up, and nothing fails."""

import json

import pytest

from tests.support.charge_point import VERSIONS
from tests.support.mutation import garbled, mutated, seeds
from wattherd.messaging import topics
from wattherd.messaging.message import Message


def calls(charger):
    stamp = charger.stamp()
    spell = str if charger.version == "1.6" else float
    values = [
        {"value": spell(5010), "context": "Sample.Periodic", "unitOfMeasure": {"multiplier": 0}},
        {"value": spell(7000), "measurand": "Power.Active.Import", "unit": "W"},
        {"value": spell(10), "measurand": "Current.Import", "phase": "L1"},
        {"value": spell(50), "measurand": "SoC"},
    ]
    meter = [{"timestamp": stamp, "sampledValue": values}] * 2
    if charger.version == "1.6":
        where, stop = {"connectorId": 1, "timestamp": stamp}, charger.stop_call(5020)
        return [
            ("StatusNotification", where | {"status": "Charging", "errorCode": "NoError"}),
            ("MeterValues", where | {"transactionId": int(charger.session), "meterValue": meter}),
            ("Authorize", {"idTag": "TAG"}),
            (stop[0], stop[1] | {"transactionData": meter, "idTag": "TAG"}),
            charger.start_call(),
        ]
    needs = {
        "requestedEnergyTransfer": "AC_three_phase",
        "departureTime": charger.stamp(-9000),
        "acChargingParameters": {"energyAmount": 9000, "evMinCurrent": 6, "evMaxCurrent": 16},
        "dcChargingParameters": {"evEnergyCapacity": 60000, "stateOfCharge": 50, "fullSoC": 90},
        "v2xChargingParameters": {"maxChargePower": 3000, "maxChargePower_L2": 3000},
    }
    event = {"component": {"name": "Connector", "evse": {"id": 1, "connectorId": 1}}}
    event |= {"variable": {"name": "AvailabilityState"}, "actualValue": "Occupied"}
    return [
        ("StatusNotification", {"evseId": 1, "connectorStatus": "Occupied", "timestamp": stamp}),
        charger.event("Updated", state="Charging", meterValue=meter),
        ("MeterValues", {"evseId": 1, "meterValue": meter}),
        ("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs}),
        ("NotifyEvent", {"eventData": [event]}),
        charger.stop_call(5020),
        charger.start_call(),
    ]


@pytest.mark.parametrize("version", VERSIONS)
def test_damaged_calls_are_answered(make_bench, version):
    bench = make_bench(max_frames_per_s=1e6, charger={"connectors": 64})
    charger = bench.charging(version)
    bench.command(charger.session, 7.0)
    for random in seeds(6):
        bench.clock.instant += 40
        for action, payload in calls(charger):
            damaged = mutated(random, payload)
            answer = charger.call(action, damaged)
            assert answer != "InternalError", (action, damaged)
            if action == "StartTransaction" and isinstance(answer, dict):
                charger.session = str(answer["transactionId"])
            charger.send(garbled(random, json.dumps([3, "x", payload]).encode()))
            charger.send(json.dumps(mutated(random, [4, "x", "GenericError", "", payload])[:4]))
    assert "currentTime" in charger.call("Heartbeat", {})
    bench.settle()
    assert bench.redis.keys("*dead*") == [], "ingest refused what the gateway made of it"


@pytest.mark.parametrize("version", ["1.6", "2.1"])
def test_damaged_answers_and_commands_fail_no_task(make_bench, version):
    bench = make_bench(max_frames_per_s=1e6, charger={"max_discharge_kw": 11})
    levels = dict.fromkeys(("ChargeProfileMaxStackLevel", "ProfileStackLevel"), "3")
    levels |= dict.fromkeys(("ChargingScheduleMaxPeriods", "PeriodsPerSchedule"), "3")
    charger = bench.charging(version, settings=levels)
    for random in seeds(8):
        bench.clock.instant += 40
        charger.script = {
            action: lambda payload, a=action, r=random: mutated(r, charger._obey(a, payload))
            for action in ("GetConfiguration", "GetVariables")
        } | {"SetChargingProfile": lambda _, r=random: mutated(r, {"status": "Accepted"})}
        charger.boot()
        command = bench.send(charger.session, 7.0, -5.0).model_dump(mode="json")
        damaged = mutated(random, command | {"seq": command["seq"] + 1}) | {"epoch": 1}
        damaged["seq"] = next(bench._seq)
        topic = topics.topic("chargers", "CP-1", "command")
        bench.deliver([Message(topic, json.dumps(damaged).encode())])
        bench.settle()
    charger.script = {}
    charger.boot()
    assert bench.command(charger.session, 6.9)["accepted"]
