"""What a trace hides."""

import json

import pytest

from wattherd_gateway.trace import redact


@pytest.mark.parametrize(
    "payload",
    [
        {"key": "AuthorizationKey", "value": "hunter2"},
        {"configurationKey": [{"key": "WifiPassword", "value": "hunter2"}]},
        {"variable": {"name": "BasicAuthPassword"}, "attributeValue": "hunter2"},
        {"variable": {"name": "BasicAuthPassword"}, "variableAttribute": [{"value": "hunter2"}]},
        {"key": "BackOfficeUrl", "value": "wss://CP-1:hunter2@example.org"},
        {"idToken": {"idToken": "hunter2", "type": "KeyCode"}},
        {"vendorId": "x", "data": "hunter2"},
        {"vpn": {"server": "s", "key": "hunter2", "password": "hunter2"}},
    ],
)
def test_secrets_are_hidden_wherever_they_stand(payload):
    assert "hunter2" not in json.dumps(redact([2, "1", "Any", payload]))
    plain = {"key": "HeartbeatInterval", "value": "60"}
    assert redact(plain) == plain
