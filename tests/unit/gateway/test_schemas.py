"""What the schemas find, and how they word it."""

import json

import pytest

from wattherd_gateway.csms import schemas


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        ({"idTag": "SECRET" * 9}, ".idTag: it is longer than 20"),
        ({"idTag": ["SECRET"]}, '.idTag: it is not of type "string"'),
        ({"idTag": "SECRET", "x" * 3000: "SECRET"}, "Additional properties"),
        ({}, "required"),
        ("SECRET", 'it is not of type "object"'),
        ({"idTag": json.loads("[" * 500 + "]" * 500)}, "nested too deeply"),
        ({"idTag": "SECRET", "\ud800": 1}, "not Unicode"),
    ],
)
def test_a_fault_is_short_and_never_quotes_a_value(payload, words):
    fault = schemas.fault("1.6", "Authorize", payload)
    assert (words in fault, "SECRET" in fault, len(fault) < 120) == (True, False, True)


@pytest.mark.parametrize(("version", "count"), [("1.6", 39), ("2.0.1", 64), ("2.1", 90)])
def test_every_action_has_a_schema_for_its_call_and_its_result(version, count):
    assert len(schemas.actions(version)) == count
    for action in schemas.actions(version):
        assert "object" in schemas.fault(version, action, [])
        assert "object" in schemas.fault(version, f"{action}Response", [])
