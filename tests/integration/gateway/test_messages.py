"""OCPP 2's own ways, the car's needs, and an answer for every call of the standard."""

import json
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from ocpp.messages import get_validator

from tests.support.charge_point import VERSIONS
from tests.support.gateway_bench import T0
from wattherd_gateway.csms import schemas

HOUR = 3600
NOT_FROM_A_CHARGER = (
    "AFRR Adjust Cancel CertificateSigned Change Clear Cost Customer Delete Extended Get Install "
    "NotifyAllowed NotifyWebPayment PublishFirmware Remote Request Reserve Reset Send Set "
    "SignedUpdate Trigger Unlock Unpublish Update Use"
)
FROM_A_CHARGER = ("Cleared", "Get15118", "GetCertificate", "PublishFirmwareStatus")


def example(schema, definitions, junk=None):
    """An instance with every field. `junk` may swap any part for something else."""
    schema = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    if junk and (swapped := junk()):
        return swapped[0]
    if "enum" in schema:
        return schema["enum"][0]
    if schema.get("type") == "object":
        fields = schema.get("properties", {}).items()
        return {n: example(s, definitions, junk) for n, s in fields if n != "customData"}
    if schema.get("type") == "array":
        return [example(schema["items"], definitions, junk)] * schema.get("minItems", 1)
    text = "2026-01-15T10:00:00Z" if schema.get("format") else "1"
    return {"string": text, "boolean": True}.get(
        schema.get("type"), min(1, int(schema.get("maximum", 1)))
    )


def request(version, action, junk=None):
    schema = get_validator(2, action, version, parse_float=Decimal).schema
    return example(schema, schema.get("definitions", {}), junk)


def chargers_calls(version):
    actions = schemas.actions(version) - {"NotifyPeriodicEventStream"}
    ours = tuple(NOT_FROM_A_CHARGER.split())
    return sorted(a for a in actions if a.startswith(FROM_A_CHARGER) or not a.startswith(ours))


@pytest.mark.parametrize("version", VERSIONS)
def test_every_call_that_a_charger_may_make_gets_a_valid_result(bench, version):
    charger = bench.booted(version)
    answers = {a: charger.call(a, request(version, a)) for a in chargers_calls(version)}
    assert len(answers) >= 14
    assert {action: a for action, a in answers.items() if not isinstance(a, dict)} == {}
    assert not bench.flagged("schema_deviation")


JUNK = [None, -1, 10**30, 1e308, "", "x" * 3000, "\ud800\x00", "NaN", True, [], {}, [[1]], [{}]]


@pytest.mark.parametrize("version", ["1.6", "2.1"])
def test_no_field_of_any_call_can_cause_an_internal_error(bench, version):
    charger = bench.charging(version)
    busy = ("Transaction", "MeterValues", "Status", "Needs", "Boot", "Authorize", "NotifyEvent")
    calls = [a for a in chargers_calls(version) if any(word in a for word in busy)]

    @given(st.randoms(use_true_random=True), st.sampled_from(calls))
    def call_with_junk(random, action):
        for _ in range(2):
            payload = request(
                version, action, lambda: random.random() < 0.15 and [random.choice(JUNK)]
            )
            assert charger.call(action, payload) != "InternalError"
            valid = get_validator(2, action, version).is_valid(json.loads(json.dumps(payload)))
            assert (schemas.fault(version, action, payload) is None) == valid

    call_with_junk()


def test_frames_that_2_1_never_answers_are_not_answered(bench):
    charger = bench.booted("2.1")
    before = len(charger.order)
    charger.send([6, "s1", "NotifyPeriodicEventStream", {}])
    charger.send([5, "r1", "GenericError", "", {}])
    charger.call("Heartbeat", {})
    assert charger.order[before:] == ["answer to Heartbeat"]
    assert not bench.flagged("schema_deviation")


@pytest.mark.parametrize(
    ("version", "needs", "expected"),
    [
        (
            "2.0.1",
            {
                "requestedEnergyTransfer": "AC_single_phase",
                "acChargingParameters": {
                    "energyAmount": 18000, "evMinCurrent": 6, "evMaxCurrent": 16,
                    "evMaxVoltage": 230,
                },
            },
            {"energy_kwh": 20, "max_kw": 3.68, "min_a": 6},
        ),
        (
            "2.0.1",
            {
                "requestedEnergyTransfer": "DC",
                "dcChargingParameters": {
                    "evMaxCurrent": 99, "evMaxVoltage": 400, "energyAmount": 0,
                    "evEnergyCapacity": 50000, "stateOfCharge": 34, "fullSoC": 80,
                },
            },
            {"battery_kwh": 50, "arrival_soc": 0.3, "target_soc": 0.8},
        ),
        (
            "2.1",
            {
                "requestedEnergyTransfer": "AC_BPT",
                "v2xChargingParameters": {"evTargetEnergyRequest": 9000, "maxChargePower": 7400},
            },
            {"energy_kwh": 11, "max_kw": 7.4, "v2g": True},
        ),
    ],
)  # fmt: skip
def test_a_car_s_needs_become_its_request_counted_from_plug_in(bench, version, needs, expected):
    charger = bench.charging(version)
    bench.wait(HOUR)
    charger.sample(wh=7000)
    said = {"evseId": 1, "chargingNeeds": needs | {"departureTime": "2026-01-15T18:00:00Z"}}
    assert charger.call("NotifyEVChargingNeeds", said) == {"status": "Processing"}
    request = bench.live()[0].request.model_dump(exclude_defaults=True)
    assert request == pytest.approx(expected | {"departure": T0 + 8 * HOUR}, abs=1e-9)


def test_needs_stated_before_the_transaction_are_kept_for_it(bench):
    charger = bench.booted("2.0.1")
    needs = {"requestedEnergyTransfer": "DC", "departureTime": "2026-01-15T18:00:00Z"}
    charger.call("NotifyEVChargingNeeds", {"evseId": 1, "chargingNeeds": needs})
    charger.start()
    assert bench.live()[0].request.departure == T0 + 8 * HOUR


def test_the_first_state_of_charge_is_the_arrival_s(bench, version):
    charger = bench.charging(version)
    for percent in (0, 40, 55):
        charger.sample({"value": percent, "measurand": "SoC", "location": "EV"})
    [car] = bench.live()
    assert (car.request.arrival_soc, car.soc) == (0.4, 0.55)


def test_a_transaction_may_name_its_place_and_its_driver_late(make_bench):
    bench = make_bench(charger={"connectors": 2})
    charger = bench.booted("2.0.1")
    charger.session = "late"
    charger.call(*charger.event("Started", wh=1000))
    assert bench.reader() == []
    bench.wait(60)
    charger.call(*charger.event("Updated", evse={"id": 2}, state="Charging"))
    charger.call(*charger.event("Updated", idToken={"idToken": "TAG-B", "type": "ISO14443"}))
    bench.wait(HOUR)
    charger.stop(4000)
    [(session, kwh)] = bench.reader()
    assert (session.connector, session.arrival, session.user, kwh) == (2, T0, "TAG-B", 3)


def test_a_start_s_reading_may_come_only_with_the_end(bench):
    charger = bench.booted("2.0.1")
    charger.start(wh=None)
    begin = {
        "timestamp": charger.stamp(),
        "sampledValue": [{"value": 1000, "context": "Transaction.Begin"}],
    }
    bench.wait(HOUR)
    charger.sample(wh=2000)
    bench.wait(HOUR)
    action, end = charger.stop_call(4000)
    charger.call(action, end | {"meterValue": [*end["meterValue"], begin]})
    assert bench.reader()[0][1] == 3


def test_a_transaction_id_that_comes_again_after_a_reboot_is_a_new_session(bench):
    charger = bench.booted("2.0.1")
    charger.session = "1"
    for wh in (1000, 3000):
        charger.call(*charger.event("Started", wh=wh))
        bench.command(bench.live()[0].id.partition(":")[2], 7.0)
        bench.wait(HOUR)
        charger.stop(wh + 2000)
    assert [kwh for _, kwh in bench.reader()] == [2, 2]
    assert [profile["transactionId"] for profile in charger.profiles()] == ["1", "1"]


def test_an_evse_s_other_plug_does_not_hide_its_car(bench):
    charger = bench.booted("2.0.1")
    charger.state("Occupied", connectorId=2)
    charger.start()
    charger.state("Charging")
    charger.state("Available", connectorId=1)
    assert bench.last("status")["state"] == "charging"
